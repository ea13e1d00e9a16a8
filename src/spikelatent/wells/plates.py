"""From analyzers to counts and embeddings, for one plate or for a screen."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from joblib import delayed
from scipy.spatial.distance import cdist
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_bins, check_memory
from ..core.estimator import given_or_new, resolve_bin_ms
from ..core.model_files import PathLike
from ..core.progress import in_parallel
from ..core.spikes import Spikes, check_analyzer, count_bins, main_channels
from ..core.types import Name
from ..io.detect import PlateSource, is_deferred, open_plate
from ..probes.wells import WellSites, channel_wells
from .estimator import RollAE

Result = TypeVar("Result")
DEFAULT_BIN_MS = 50.0
_MAX_TRAINING_WELLS, _MAX_TRAINING_BINS = 2000, 4096
_SAME_SITE_UM = 2.0


@dataclass(frozen=True)
class Plate:
    """What a worker needs of an analyzer. The rows of `spikes` run over the sites of one well after another."""

    name: str
    spikes: Spikes
    wells: list[str]
    positions_um: np.ndarray

    @classmethod
    def from_analyzer(cls, analyzer: SortingAnalyzer, name: str = "The analyzer") -> Self:
        sites = WellSites.from_analyzer(analyzer)
        n_sites = len(sites.positions_um)
        rows = (sites.well_of_channel * n_sites + sites.site_of_channel)[main_channels(analyzer)]
        return cls(
            name,
            Spikes.from_analyzer(analyzer).regrouped(rows, len(sites.names) * n_sites),
            sites.names,
            sites.positions_um,
        )

    def counts(self, bin_ms: float, positions_um: np.ndarray | None) -> np.ndarray:
        """(wells, sites, bins), with the sites in the order of `positions_um` and the segments joined."""
        order, bin_s = site_order(self.name, self.positions_um, positions_um), self.spikes.bin_seconds(bin_ms)
        lengths = [count_bins(duration, bin_s) for duration in self.spikes.durations_s]
        check_bins(sum(lengths), self.name)
        check_memory(
            (6 * self.spikes.n_rows + 8 * len(order)) * sum(lengths),
            f"{self.name}, in {sum(lengths):,} bins,",
            "Raise bin_ms.",
        )
        segments = [self.spikes.counts(index, 0.0, bin_s, n_bins, "uint16") for index, n_bins in enumerate(lengths)]
        return np.concatenate(segments, axis=1).reshape(len(self.wells), len(order), -1)[:, order]


def site_order(name: str, own_um: np.ndarray, wanted_um: np.ndarray | None) -> np.ndarray:
    """Which of a plate's sites lies at each wanted position. A model without positions takes them as they are."""
    if wanted_um is None:
        return np.arange(len(own_um))
    distances = cdist(wanted_um - np.min(wanted_um, axis=0), own_um - own_um.min(axis=0))
    if len(own_um) != len(wanted_um) or distances.min(axis=1).max() > _SAME_SITE_UM:
        raise ValueError(
            f"{name} has wells of {_describe(own_um)}, and the model is for {_describe(wanted_um)}. "
            "Embed each layout with a model of its own."
        )
    return distances.argmin(axis=1)


def _describe(positions_um: np.ndarray) -> str:
    width, height = np.ptp(positions_um, axis=0)
    return f"{len(positions_um)} electrodes over {width:g} by {height:g} um"


def embedding_table(embeddings: np.ndarray, wells: list[str], empty: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(
        embeddings, pd.Index(wells, name="well"), [f"z{index}" for index in range(embeddings.shape[1])]
    )
    table.attrs["empty"] = table.index[empty].tolist()
    return table


def embed_wells(
    plates: Mapping[Name, PlateSource],
    *,
    model: RollAE | PathLike | None = None,
    bin_ms: float | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    return_model: bool = False,
    **settings: Any,
) -> pd.DataFrame | tuple[pd.DataFrame, RollAE]:
    """Embed the wells of many plates with one model, so that their rows are comparable.

    Training draws on at most 2,000 wells, and plates are binned one at a time in each job.

    Parameters
    ----------
    plates : dict of SortingAnalyzer, path or function
        By name. They may differ in duration and in their number of wells, but not in the layout of a well. Files are read
        by :func:`read_plate`, and functions called for an analyzer, only when their turn comes; so a screen of any size
        needs the memory of a few plates.
    model : RollAE or path, optional
        A fitted model to apply. Without it, one is trained.
    bin_ms : float, optional
        By default the model's, or 50.
    seed : int, optional
    n_jobs : int, optional
        Plates at a time, through joblib.
    return_model : bool, default: False
    **settings
        Arguments of :class:`RollAE`.

    Returns
    -------
    embeddings : DataFrame
        Indexed by plate and well. A well without spikes gets the embedding of silence and is listed in
        ``embeddings.attrs["empty"]``.
    model : RollAE
        If `return_model` is set.
    """
    _check_plates(plates)
    estimator = given_or_new(RollAE, model, seed, settings)
    bin_ms = resolve_bin_ms(bin_ms, estimator, DEFAULT_BIN_MS)

    def over_plates(
        description: str, job: Callable[..., Result], names: list[Name], *arguments: object
    ) -> Iterator[Result]:
        # A file is read by the worker; an analyzer, which may not travel, is reduced to its spikes here.
        sources = (
            (name, plates[name] if is_deferred(plates[name]) else _as_plate(name, plates[name])) for name in names
        )
        return in_parallel(
            (delayed(_on_plate)(job, *source, *arguments) for source in sources), n_jobs, description, len(names)
        )

    names = list(plates)
    if model is None:
        positions_um = _as_plate(names[0], plates[names[0]]).positions_um
        for name in (name for name in names if not is_deferred(plates[name])):
            site_order(f"Plate {name!r}", WellSites.from_analyzer(plates[name]).positions_um, positions_um)
        sampled = [
            names[index] for index in np.unique(np.linspace(0, len(names) - 1, _MAX_TRAINING_WELLS // 8).astype(int))
        ]
        quota = _MAX_TRAINING_WELLS // len(sampled)
        samples = over_plates(
            "sample plates", training_sample, sampled, bin_ms, positions_um, quota, estimator.random_state
        )
        estimator.fit(
            require_spikes([well for sample in samples for well in sample]), positions=positions_um, bin_ms=bin_ms
        )
    tables = list(over_plates("embed plates", embed_plate, names, estimator, bin_ms))
    embeddings = stack_plates(names, tables)
    embeddings.attrs["empty"] = [
        (name, well) for name, table in zip(names, tables, strict=True) for well in table.attrs["empty"]
    ]
    return (embeddings, estimator) if return_model else embeddings


def _as_plate(name: object, source: Plate | PlateSource) -> Plate:
    return source if isinstance(source, Plate) else Plate.from_analyzer(open_plate(source), f"Plate {name!r}")


def _on_plate(job: Callable[..., Result], name: object, source: Plate | PlateSource, *arguments: object) -> Result:
    return job(_as_plate(name, source), *arguments)


def training_sample(
    plate: Plate, bin_ms: float, positions_um: np.ndarray, max_wells: int, seed: int
) -> list[np.ndarray]:
    """Pieces of bounded length from the plate's wells that have spikes. A long recording gives several."""
    counts, rng = plate.counts(bin_ms, positions_um), np.random.default_rng(seed)
    n_pieces = max(counts.shape[2] // _MAX_TRAINING_BINS, 1)
    pieces = [piece for well in counts for piece in np.array_split(well, n_pieces, axis=1) if piece.any()]
    return [
        pieces[index].astype(np.min_scalar_type(pieces[index].max()))
        for index in rng.permutation(len(pieces))[:max_wells]
    ]


def require_spikes(sample: list[np.ndarray]) -> list[np.ndarray]:
    if not sample:
        raise ValueError("No well has any spikes to train on. Pass a model fitted on other plates.")
    return sample


def fit_on_plate(plate: Plate, model: RollAE, bin_ms: float) -> None:
    sample = training_sample(plate, bin_ms, plate.positions_um, _MAX_TRAINING_WELLS, model.random_state or 0)
    model.fit(require_spikes(sample), positions=plate.positions_um, bin_ms=bin_ms)


def embed_plate(plate: Plate, model: RollAE, bin_ms: float) -> pd.DataFrame:
    counts = plate.counts(bin_ms, model.assumptions_["positions_um"])
    return embedding_table(model.transform(counts), plate.wells, counts.max(axis=(1, 2)) == 0)


def well_table(plates: SortingAnalyzer | Mapping[Name, PlateSource]) -> pd.DataFrame:
    """Describe the wells of an analyzer, or of a dict of them, with the index that their embeddings have.

    Returns
    -------
    DataFrame
        ``n_spikes``, ``empty``, and the well information from the file and the plate map, such as ``treatment``.
    """
    if isinstance(plates, Mapping):
        _check_plates(plates)
        return stack_plates(list(plates), [well_table(open_plate(plate)) for plate in plates.values()])
    names, wells = channel_wells(plates)
    unit_wells = wells[main_channels(plates)]
    n_spikes = np.bincount(unit_wells[plates.sorting.to_spike_vector()["unit_index"]], minlength=len(names))
    table = pd.DataFrame({"n_spikes": n_spikes, "empty": n_spikes == 0}, pd.Index(names, name="well"))
    first_channels = np.unique(wells, return_index=True)[1]
    for name, values in plates.rec_attributes["properties"].items():
        column = np.asarray(values)
        per_well = column.ndim == 1 and pd.Series(column).equals(pd.Series(column[first_channels][wells]))
        if per_well and name not in ("well", "group", "gain_to_uV", "offset_to_uV"):
            table[name] = column[first_channels]
    return table


def stack_plates(names: list[Name], tables: list[pd.DataFrame]) -> pd.DataFrame:
    # Not pd.concat's keys, which would spread a tuple such as (culture, day) over several levels.
    stacked = pd.concat(tables)
    plates = pd.Index(names, tupleize_cols=False).repeat([len(table) for table in tables])
    return stacked.set_axis(pd.MultiIndex.from_arrays([plates, stacked.index], names=["plate", "well"]))


def _check_plates(plates: Mapping[Name, PlateSource]) -> None:
    if not isinstance(plates, Mapping) or not plates:
        raise TypeError(f"plates must be a non-empty dict of analyzers or files by name, got {type(plates).__name__}.")
    for name, plate in plates.items():
        if not is_deferred(plate):
            check_analyzer(plate, f"plates[{name!r}]")
        elif not callable(plate) and not os.path.exists(plate):
            raise FileNotFoundError(f"plates[{name!r}] is {plate}, which does not exist.")
