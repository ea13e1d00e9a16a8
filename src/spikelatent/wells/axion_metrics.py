"""The further metrics of Axion's exports, and its way to average: within each electrode, and then over electrodes."""

import numpy as np

from ..core.compiled import compiled

_PEAK_BINS, _PEAK_BIN_S = 100, 0.001
_BY_ELECTRODE = {
    "Burst Duration - {} (sec)": "burst_duration_s",
    "Number of Spikes per Burst - {}": "burst_spikes",
    "Mean ISI within Burst - {} (sec)": "burst_isi_s",
    "Median ISI within Burst - {} (sec)": "burst_median_isi_s",
    "Median/Mean ISI within Burst - {}": "burst_isi_ratio",
    "Inter-Burst Interval - {} (sec)": "burst_interval_s",
    "Burst Frequency - {} (Hz)": "burst_rate_hz",
    "IBI Coefficient of Variation - {}": "burst_interval_cv",
    "Normalized Duration IQR - {}": "burst_duration_iqr",
    "Burst Percentage - {}": "burst_percent",
}
_BY_NETWORK_BURST = {
    "Network Burst Duration - {} (sec)": "duration_s",
    "Number of Spikes per Network Burst - {}": "spikes",
    "Mean ISI within Network Burst - {} (sec)": "isi_s",
    "Median ISI within Network Burst - {} (sec)": "median_isi_s",
    "Median/Mean ISI within Network Burst - {}": "isi_ratio",
    "Number of Elecs Participating in Burst - {}": "electrodes",
    "Number of Spikes per Network Burst per Channel - {}": "spikes_per_electrode",
}
_SUMMARIES = {"Avg": "", "Std": "_std"}

AXION_METRICS = {
    "Number of Spikes": "n_spikes",
    "Mean Firing Rate (Hz)": "firing_rate_hz",
    "ISI Coefficient of Variation - Avg": "electrode_isi_cv",
    "Number of Active Electrodes": "n_active_electrodes",
    "Weighted Mean Firing Rate (Hz)": "active_firing_rate_hz",
    "Number of Bursts": "burst_count",
    "Number of Bursting Electrodes": "n_bursting_electrodes",
    **{
        name.format(kind): f"electrode_{ours}{end}"
        for name, ours in _BY_ELECTRODE.items()
        for kind, end in _SUMMARIES.items()
    },
    "Number of Network Bursts": "network_burst_count",
    "Network Burst Frequency": "network_burst_rate_hz",
    **{
        name.format(kind): f"network_burst_{ours}{end}"
        for name, ours in _BY_NETWORK_BURST.items()
        for kind, end in _SUMMARIES.items()
    },
    "Network Burst Percentage": "network_burst_percent",
    "Network IBI Coefficient of Variation": "network_burst_interval_sample_cv",
    "Network Normalized Duration IQR": "network_burst_duration_iqr",
    "Area Under Normalized Cross-Correlation": "normalized_correlogram_area",
    "Area Under Cross-Correlation": "correlogram_area_hz",
    "Full Width at Half Height of Normalized Cross-Correlation": "normalized_correlogram_width_ms",
    "Full Width at Half Height of Cross-Correlation": "correlogram_width_ms",
    "Synchrony Index": "synchrony_index",
    "Kreuz SPIKE Distance": "spike_distance",
    "Start Electrode": "network_burst_start_electrode",
    "Percent Bursts with Start Electrode": "network_burst_start_percent",
    "Burst Peak (Max Spikes per sec)": "network_burst_peak_hz",
    "Time to Burst Peak (ms)": "network_burst_peak_ms",
}


def mean_and_std(name: str, values: np.ndarray) -> dict[str, float]:
    defined = values[np.isfinite(values)]
    return {
        name: defined.mean() if len(defined) else np.nan,
        f"{name}_std": defined.std(ddof=1) if len(defined) > 1 else np.nan,
    }


def by_electrode(
    times: np.ndarray,
    trains: np.ndarray,
    electrodes: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    duration_s: float,
) -> dict[str, float]:
    """From spikes in order of electrode and time, and the first and last index of each burst."""
    n, owners, each = electrodes.max(initial=0) + 1, electrodes[first], _each_burst(times, first, last)
    follows = trains[first[1:]] == trains[last[:-1]]
    gaps, gap_owners, n_bursts = (
        (times[first[1:]] - times[last[:-1]])[follows],
        owners[1:][follows],
        np.bincount(owners, minlength=n),
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {name: np.bincount(owners, values, n) / n_bursts for name, values in each.items()} | {
            "interval_s": np.bincount(gap_owners, gaps, n) / np.bincount(gap_owners, minlength=n),
            "rate_hz": n_bursts[n_bursts > 0] / duration_s,
            "interval_cv": cvs(gaps, gap_owners, n, ddof=1),
            "duration_iqr": np.array(
                [_iqr(own) for own in np.split(each["duration_s"], np.flatnonzero(np.diff(owners)) + 1)]
            ),
            "percent": 100 * np.bincount(owners, each["spikes"], n) / np.bincount(electrodes, minlength=n),
        }
    return {
        key: value
        for name, values in columns.items()
        for key, value in mean_and_std(f"electrode_burst_{name}", values).items()
    }


def by_network_burst(
    times: np.ndarray, segments: np.ndarray, labels: np.ndarray, first: np.ndarray, last: np.ndarray, spread: np.ndarray
) -> dict[str, float]:
    """From all of a well's spikes in order of time, the number in each one's electrode's name, and each burst's electrodes."""
    each = _each_burst(times, first, last)
    each |= {"electrodes": spread, "spikes_per_electrode": each["spikes"] / spread}
    gaps = (times[first[1:]] - times[last[:-1]])[segments[first[1:]] == segments[last[:-1]]]
    values = {key: value for name, column in each.items() for key, value in mean_and_std(name, column).items()} | {
        "percent": 100 * each["spikes"].sum() / max(len(times), 1),
        "interval_sample_cv": cvs(gaps, np.zeros(len(gaps), int), 1, ddof=1)[0],
        "duration_iqr": _iqr(each["duration_s"]),
    }
    values |= dict.fromkeys(("start_electrode", "start_percent", "peak_hz", "peak_ms"), np.nan)
    if len(first):
        starters, counts = np.unique(labels[first], return_counts=True)
        lags = np.concatenate([times[a : b + 1] - times[a] for a, b in zip(first, last, strict=True)])
        rates_hz = np.bincount((lags / _PEAK_BIN_S + 1e-6).astype(int))[:_PEAK_BINS] / (len(first) * _PEAK_BIN_S)
        values |= {"start_electrode": starters[counts.argmax()], "start_percent": 100 * counts.max() / len(first)}
        values |= {"peak_hz": rates_hz.max(), "peak_ms": (rates_hz.argmax() + 0.5) * 1000 * _PEAK_BIN_S}
    return {f"network_burst_{name}": value for name, value in values.items()}


def cvs(values: np.ndarray, groups: np.ndarray, n_groups: int, ddof: int = 0) -> np.ndarray:
    counts = np.bincount(groups, minlength=n_groups)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = np.bincount(groups, values, n_groups) / counts
        deviations = np.sqrt(np.bincount(groups, (values - means[groups]) ** 2, n_groups) / (counts - ddof))
        return np.where(counts >= 2, deviations / means, np.nan)


def _iqr(values: np.ndarray) -> float:
    """The interquartile range over the median."""
    if len(values) < 3:
        return np.nan
    low, middle, high = np.interp(
        np.array([0.25, 0.5, 0.75]) * len(values) - 0.5, np.arange(len(values)), np.sort(values)
    )
    return (high - low) / middle if middle > 0 else np.nan


def _each_burst(times: np.ndarray, first: np.ndarray, last: np.ndarray) -> dict[str, np.ndarray]:
    lengths, medians = times[last] - times[first], _median_intervals(np.diff(times), first, last)
    means = lengths / (last - first)
    return {
        "duration_s": lengths,
        "spikes": last - first + 1,
        "isi_s": means,
        "median_isi_s": medians,
        "isi_ratio": np.divide(medians, means, out=np.ones(len(first)), where=means > 0),
    }


@compiled()
def _median_intervals(intervals: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    medians = np.empty(len(first))
    for burst in range(len(first)):
        medians[burst] = np.median(intervals[first[burst] : last[burst]])
    return medians
