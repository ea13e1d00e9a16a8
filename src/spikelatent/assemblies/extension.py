"""The extension ``cell_assemblies``."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from spikeinterface.core import SortingAnalyzer
from spikeinterface.core.sortinganalyzer import register_result_extension

from ..core.checks import check_number
from ..core.estimator import check_same_units, resolve_bin_ms
from ..core.extension import Extension
from ..core.model_files import PathLike
from ..core.spikes import Spikes, count_bins
from ..core.types import Json
from .estimator import MAX_WINDOW_BINS, MIN_WINDOW_BINS, AssemblyDetector

_DEFAULT_BIN_MS, _DEFAULT_WINDOW_BINS = 50.0, 200


class ComputeCellAssemblies(Extension[AssemblyDetector]):
    """Find repeating patterns of spikes, and when they occur. After curation, the stored templates are matched again.

    Parameters
    ----------
    bin_ms : float, optional
        By default the model's, or 50.
    window_s : float, optional
        About twice the length of the longest pattern. By default 200 bins.
    model : AssemblyDetector or path, optional
        A model fitted on another stretch of the same units, to apply without training.
    seed : int, optional
    **settings
        Arguments of :class:`AssemblyDetector`, such as ``n_assemblies`` and ``n_jobs``.

    Returns
    -------
    DataFrame
        A row for each event: ``segment_index``, ``start_s``, ``stop_s``, ``assembly``, ``consistency``.
        The extension also has ``get_assemblies()``, with their p-values; ``get_members()``, the units of each in order;
        and ``get_strength()`` and ``get_agreement()``, indexed by segment and time with a column for each assembly.
    """

    extension_name = "cell_assemblies"
    estimator_class = AssemblyDetector
    output_names = ("events", "assemblies", "members", "strength", "agreement")
    need_job_kwargs = True

    def _set_params(
        self,
        bin_ms: float | None = None,
        window_s: float | None = None,
        model: AssemblyDetector | PathLike | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> Json:
        params = self._model_params(model, seed, settings)
        given = getattr(params["model"], "estimator", None)
        bin_ms = resolve_bin_ms(bin_ms, given, _DEFAULT_BIN_MS)
        window_bins = given.window_bins if given else settings.get("window_bins")
        if window_s is not None:
            asked = round(1000 * check_number("window_s", window_s, above=0) / bin_ms)
            if not MIN_WINDOW_BINS <= asked <= MAX_WINDOW_BINS:
                raise ValueError(
                    f"window_s={window_s:g} is {asked} bins of {bin_ms:g} ms; it must be {MIN_WINDOW_BINS} to "
                    f"{MAX_WINDOW_BINS}. Change bin_ms."
                )
            if window_bins not in (None, asked):
                raise ValueError(
                    f"window_s={window_s:g} is {asked} bins, and the model's window is {window_bins}. Leave "
                    "window_s out."
                )
            window_bins = asked
        return {"bin_ms": bin_ms, "window_s": (window_bins or _DEFAULT_WINDOW_BINS) * bin_ms / 1000, **params}

    def _run(self, verbose: bool = False, **job_kwargs: Any) -> None:
        model = self._model_to_run()
        if self.params["model"] is None:
            model.set_params(
                window_bins=round(1000 * self.params["window_s"] / self.params["bin_ms"]),
                n_jobs=job_kwargs.get("n_jobs"),
            )
        self.data = self._compute(self.sorting_analyzer, model)

    def _compute(self, analyzer: SortingAnalyzer, model: AssemblyDetector) -> Json:
        spikes, unit_ids, counts = Spikes.from_analyzer(analyzer), [str(unit) for unit in analyzer.unit_ids], []
        bin_s = spikes.bin_seconds(self.params["bin_ms"])
        for segment, duration_s in enumerate(spikes.durations_s):
            n_bins = count_bins(duration_s, bin_s)
            units, bins = spikes.binned_indices(segment, 0.0, bin_s, n_bins)
            counts.append(sparse.coo_array((np.ones(len(bins), bool), (units, bins)), shape=(spikes.n_rows, n_bins)))
        if not model.__sklearn_is_fitted__():
            model.fit(counts, bin_ms=self.params["bin_ms"], unit_ids=unit_ids)
        check_same_units(len(unit_ids), unit_ids, model.assumptions_)
        found = model.detect(counts)
        events = found.events.astype("float64")
        events["start_bin"] *= bin_s
        events["stop_bin"] = np.minimum(
            events["stop_bin"] * bin_s, np.take(spikes.durations_s, found.events["segment_index"])
        )
        arrays = {
            "events": events.to_numpy(),
            "strength": np.concatenate(found.strength),
            "agreement": np.concatenate(found.agreement),
        }
        return self.pack(arrays, model, unit_ids=analyzer.unit_ids, segment_bins=[len(part) for part in found.strength])

    def _curated(self, analyzer: SortingAnalyzer, parents: list[list[int]], is_new: np.ndarray) -> Json:
        return self._compute(analyzer, self.get_model().for_units([str(unit) for unit in analyzer.unit_ids], parents))

    def _get_data(self, outputs: str = "events") -> pd.DataFrame:
        return self._output(outputs)

    def get_events(self) -> pd.DataFrame:
        """A row for each event."""
        events = pd.DataFrame(
            self.array("events"), columns=["segment_index", "start_s", "stop_s", "assembly", "consistency"]
        )
        return events.astype({"segment_index": "int64", "assembly": "int64"})

    def get_assemblies(self) -> pd.DataFrame:
        """A row for each assembly, with its p-value."""
        table = self.get_model().assemblies_.rename(columns={"jitter_bins": "jitter_s"})
        return table.assign(
            jitter_s=table["jitter_s"] * self._bin_s,
            n_events=np.bincount(self.get_events()["assembly"], minlength=len(table)),
        )

    def get_members(self) -> pd.DataFrame:
        """The units of each assembly."""
        table = self.get_model().members_.rename(columns={"unit_index": "unit_id", "delay_bins": "delay_s"})
        return table.assign(
            unit_id=np.array(self.details["unit_ids"])[table["unit_id"]], delay_s=table["delay_s"] * self._bin_s
        )

    def get_strength(self) -> pd.DataFrame:
        """The log likelihood ratio of an event of each assembly, by segment and time."""
        return self._by_time("strength")

    def get_agreement(self) -> pd.DataFrame:
        """The share of the networks that find an event of each assembly, by segment and time."""
        return self._by_time("agreement")

    @property
    def _bin_s(self) -> float:
        return self.params["bin_ms"] / 1000

    def _by_time(self, name: str) -> pd.DataFrame:
        lengths = self.details["segment_bins"]
        times_s = (np.concatenate([np.arange(length) for length in lengths]) + 0.5) * self._bin_s
        index = pd.MultiIndex.from_arrays(
            [np.repeat(np.arange(len(lengths)), lengths), times_s], names=["segment_index", "time_s"]
        )
        return pd.DataFrame(self.array(name), index).rename_axis(columns="assembly")


register_result_extension(ComputeCellAssemblies)
compute_cell_assemblies = ComputeCellAssemblies.function_factory()
