"""A `model=` argument among an extension's parameters, which a merge or split uses again."""

from typing import Self

import numpy as np
from spikeinterface.core import BaseSorting

from .estimator import Estimator, UnitEstimator, shipped_name
from .model_files import PathLike


class GivenModel(str):
    """Text on disk; in memory also the estimator, and the sorting that it was applied to."""

    estimator: Estimator
    sorting: BaseSorting | None

    @classmethod
    def of(cls, model: Estimator | PathLike, estimator: Estimator, sorting: BaseSorting | None = None) -> Self:
        given = cls(
            f"<fitted {type(model).__name__}>" if isinstance(model, Estimator) else shipped_name(model) or str(model)
        )
        given.estimator, given.sorting = estimator, sorting
        return given

    def for_sorting(self, sorting: BaseSorting) -> Estimator:
        """A hard merge or split does not say where its units come from, but their spikes do."""
        if not isinstance(self.estimator, UnitEstimator) or self.sorting is None or self.sorting is sorting:
            return self.estimator
        parents = _parents(self.sorting, sorting)
        return self.estimator.for_units(list(map(str, sorting.unit_ids)), parents) if all(parents) else self.estimator


def _parents(old: BaseSorting, new: BaseSorting) -> list[list[int]]:
    """For each new unit, the rows of the old units that are it, hold it, or lie within it; none in another recording."""
    old_keys, new_keys = _spike_keys(old), _spike_keys(new)
    row_of, parents = {unit: row for row, unit in enumerate(map(str, old.unit_ids))}, []
    unchanged = {
        unit: row_of[unit]
        for unit, keys in zip(map(str, new.unit_ids), new_keys, strict=True)
        if unit in row_of and np.array_equal(keys, old_keys[row_of[unit]])
    }
    gone = sorted(set(row_of.values()) - set(unchanged.values()))
    for unit, keys in zip(map(str, new.unit_ids), new_keys, strict=True):
        parents.append(
            [unchanged[unit]]
            if unit in unchanged
            else [row for row in gone if 2 * np.isin(keys, old_keys[row]).sum() > min(len(keys), len(old_keys[row]))]
            or [row for row in gone if len(keys) == len(old_keys[row]) == 0]
        )
    return parents


def _spike_keys(sorting: BaseSorting) -> list[np.ndarray]:
    spikes = np.asarray(sorting.to_spike_vector())
    keys = (spikes["segment_index"].astype("int64") << 48) + spikes["sample_index"]
    counts = np.bincount(spikes["unit_index"], minlength=sorting.get_num_units())
    return np.split(keys[np.argsort(spikes["unit_index"], kind="stable")], np.cumsum(counts))[:-1]
