"""The standard neural metrics of a well. docs/metrics.md defines each column."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_count, check_number
from ..core.spikes import Spikes, count_bins, main_channels
from ..probes.wells import channel_wells, working_channels
from .axion_metrics import by_electrode, by_network_burst, cvs
from .synchrony import measure_synchrony

_SLACK_S = 1e-9  # so that a gap of exactly the limit is within it


@dataclass(frozen=True)
class Thresholds:
    active_rate_hz: float = 5 / 60
    burst_min_spikes: int = 5
    burst_max_gap_ms: float = 100.0
    network_min_spikes: int = 50
    network_max_gap_ms: float = 100.0
    network_min_share: float = 0.35
    synchrony_ms: float = 20.0

    def __post_init__(self) -> None:
        check_number("active_rate_hz", self.active_rate_hz, above=0)
        check_number("network_min_share", self.network_min_share, at_least=0, at_most=1)
        for name in ("burst_min_spikes", "network_min_spikes"):
            check_count(name, getattr(self, name), at_least=2)
        for name in ("burst_max_gap_ms", "network_max_gap_ms", "synchrony_ms"):
            check_number(name, getattr(self, name), at_least=0.01)


def measure_analyzer(analyzer: SortingAnalyzer, thresholds: Thresholds) -> pd.DataFrame:
    """A row for each well. An electrode that is switched off counts nowhere."""
    names, well_of_channel = channel_wells(analyzer)
    spikes = Spikes.from_analyzer(analyzer).regrouped(main_channels(analyzer), len(well_of_channel))
    well_of_channel = np.where(working_channels(analyzer), well_of_channel, len(names)).astype(
        np.min_scalar_type(len(names))
    )
    numbers = np.array([(re.findall(r"\d+", str(name)) or [np.nan])[-1] for name in analyzer.channel_ids], float)
    segments = np.repeat(np.arange(len(spikes.rows)), [len(rows) for rows in spikes.rows])
    times, electrodes = np.concatenate(spikes.times_s), np.concatenate(spikes.rows)
    wells = well_of_channel[electrodes]
    groups = np.split(np.argsort(wells, kind="stable"), np.cumsum(np.bincount(wells, minlength=len(names))))
    results = []
    for well, members in enumerate(groups[: len(names)]):
        own = np.flatnonzero(well_of_channel == well)
        local, labels = np.searchsorted(own, electrodes[members]), numbers[own] if len(own) else np.array([np.nan])
        results.append(_measure_well(times[members], segments[members], local, labels, spikes.durations_s, thresholds))
    return pd.DataFrame(results, pd.Index(names, name="well"), dtype="float64")


def metric_columns() -> list[str]:
    nothing = np.zeros(0, int)
    return list(_measure_well(np.zeros(0), nothing, nothing, np.zeros(1), [1.0], Thresholds()))


def _measure_well(
    times: np.ndarray,
    segments: np.ndarray,
    electrodes: np.ndarray,
    labels: np.ndarray,
    durations_s: list[float],
    thresholds: Thresholds,
) -> dict[str, float]:
    duration_s, n_electrodes = sum(durations_s), len(labels)
    rates = np.bincount(electrodes, minlength=n_electrodes) / duration_s
    active = rates >= thresholds.active_rate_hz - _SLACK_S

    order = np.argsort(electrodes.astype(np.min_scalar_type(n_electrodes)), kind="stable")
    train_times, train_electrodes = times[order], electrodes[order]
    trains = train_electrodes * len(durations_s) + segments[order]
    within = np.diff(trains) == 0
    intervals = np.diff(train_times)[within], train_electrodes[1:][within], n_electrodes
    first, last = _runs(train_times, trains, thresholds.burst_max_gap_ms, thresholds.burst_min_spikes)
    bursts = _describe_bursts(train_times, trains, first, last)

    start, end = _runs(times, segments, thresholds.network_max_gap_ms, thresholds.network_min_spikes)
    spread = np.array([np.count_nonzero(np.bincount(electrodes[a : b + 1])) for a, b in zip(start, end, strict=True)])
    wide = spread >= thresholds.network_min_share * n_electrodes
    network = _describe_bursts(times, segments, start[wide], end[wide])
    basic = {
        "n_spikes": len(times),
        "firing_rate_hz": rates.mean(),
        "n_active_electrodes": active.sum(),
        "active_firing_rate_hz": _mean(rates[active]),
        "isi_cv": _mean(cvs(*intervals)[active]),
        "n_bursting_electrodes": len(np.unique(train_electrodes[first])),
        "burst_rate_hz": len(first) / duration_s / n_electrodes,
        **{f"burst_{name}": value for name, value in bursts.items()},
        "network_burst_rate_hz": wide.sum() / duration_s,
        "network_burst_electrodes": _mean(spread[wide]),
        **{f"network_burst_{name}": value for name, value in network.items()},
        "synchrony": _synchrony(times, segments, electrodes, active, durations_s, thresholds.synchrony_ms / 1000),
    }
    joined = times + np.cumsum([0, *durations_s])[segments]
    further = {
        "electrode_isi_cv": _mean(cvs(*intervals, ddof=1)[active]),
        **by_electrode(train_times, trains, train_electrodes, first, last, duration_s),
        **by_network_burst(times, segments, labels[electrodes], start[wide], end[wide], spread[wide]),
        **measure_synchrony(joined, electrodes, active, duration_s, thresholds.synchrony_ms),
    }
    return basic | further


def _runs(times: np.ndarray, trains: np.ndarray, max_gap_ms: float, min_spikes: int) -> tuple[np.ndarray, np.ndarray]:
    """First and last index of each long enough run of close spikes within one train."""
    breaks = np.flatnonzero((np.diff(times) > max_gap_ms / 1000 + _SLACK_S) | (np.diff(trains) != 0))
    first, last = np.r_[0, breaks + 1], np.r_[breaks, len(times) - 1]
    long = last - first + 1 >= min_spikes
    return first[long], last[long]


def _describe_bursts(times: np.ndarray, trains: np.ndarray, first: np.ndarray, last: np.ndarray) -> dict[str, float]:
    sizes, lengths = last - first + 1, times[last] - times[first]
    gaps = (times[first[1:]] - times[last[:-1]])[trains[first[1:]] == trains[last[:-1]]]
    return {
        "count": len(first),
        "spike_share": sizes.sum() / max(len(times), 1),
        "duration_s": _mean(lengths),
        "spikes": _mean(sizes),
        "isi_s": _mean(lengths / (sizes - 1)),
        "interval_s": _mean(gaps),
        "interval_cv": cvs(gaps, np.zeros(len(gaps), int), 1)[0],
    }


def _mean(values: np.ndarray) -> float:
    defined = values[np.isfinite(values)]
    return float(defined.mean()) if len(defined) else np.nan


def _synchrony(
    times: np.ndarray,
    segments: np.ndarray,
    electrodes: np.ndarray,
    active: np.ndarray,
    durations_s: list[float],
    bin_s: float,
) -> float:
    if active.sum() < 2:
        return np.nan
    edges = np.cumsum([0, *(count_bins(duration, bin_s) for duration in durations_s)])
    bins = np.unique(edges[segments] + (times / bin_s + _SLACK_S).astype("int64"), return_inverse=True)[1]
    counts = sparse.csr_array((np.ones(len(times)), (electrodes, bins)), shape=(len(active), bins.max() + 1))[
        np.flatnonzero(active)
    ]
    means = counts.sum(axis=1) / edges[-1]
    covariances = (counts @ counts.T).toarray() / edges[-1] - np.outer(means, means)
    with np.errstate(invalid="ignore", divide="ignore"):
        scales = np.sqrt(np.diag(covariances))
        return _mean((covariances / np.outer(scales, scales))[np.triu_indices(len(means), 1)])
