"""Measures of synchrony between a well's active electrodes, beside their correlation."""

import numpy as np

from ..core.compiled import compiled

_LAG_S, _N_LAGS = 0.001, 250
_MOST_ELECTRODES, _MOST_FOR_DISTANCE = 64, 16
_NAMES = ("correlogram_area_hz", "normalized_correlogram_area", "correlogram_width_ms", "normalized_correlogram_width_ms",
          "synchrony_index", "spike_distance")  # fmt: skip


def measure_synchrony(
    times: np.ndarray, electrodes: np.ndarray, active: np.ndarray, duration_s: float, window_ms: float
) -> dict[str, float]:
    """From spikes in order of time. On a large array, the busiest electrodes stand for all."""
    busiest = np.argsort(-np.bincount(electrodes, minlength=len(active)) * active, kind="stable")[
        : min(active.sum(), _MOST_ELECTRODES)
    ]
    if (n := len(busiest)) < 2:
        return dict.fromkeys(_NAMES, np.nan)
    ranks = np.full(len(active), -1, "int8")
    ranks[busiest] = np.arange(n)
    times, ranks = times[ranks[electrodes] >= 0], ranks[electrodes][ranks[electrodes] >= 0]
    ticks, n_within = (times / _LAG_S + 1e-6).astype("int64"), round(window_ms / 1000 / _LAG_S)
    n_lags, own = max(_N_LAGS, n_within + 1), [ranks == rank for rank in range(n)]

    def area(correlogram: np.ndarray) -> np.ndarray:
        return 2 * correlogram[..., : n_within + 1].sum(axis=-1) - correlogram[..., 0]

    autos = np.array([_autocorrelogram(ticks[spikes], np.ones(spikes.sum()), n_lags) for spikes in own])
    # All pairs together are the pooled train with itself, less each train with itself.
    plain, normalized = (
        (_autocorrelogram(ticks, weights[ranks], n_lags) - weights**2 @ autos) / (n * (n - 1))
        for weights in (np.ones(n), area(autos) ** -0.5)
    )
    products = _kernel_products(times, ranks, n, window_ms / 1000)
    index = (products / np.sqrt(np.outer(products.diagonal(), products.diagonal())))[np.triu_indices(n, 1)].mean()
    trains = [np.unique(np.r_[0, times[spikes], duration_s]) for spikes in own[:_MOST_FOR_DISTANCE]]
    distance = np.mean([_spike_distance(one, other) for place, one in enumerate(trains) for other in trains[:place]])
    values = area(plain) / duration_s, area(normalized), _width_ms(plain), _width_ms(normalized), index, distance
    return dict(zip(_NAMES, map(float, values), strict=True))


def _width_ms(correlogram: np.ndarray) -> float:
    high = np.flatnonzero(correlogram >= correlogram.max() / 2)
    return (
        (2 * high[-1] + 1) * 1000 * _LAG_S if correlogram.max() > 1e-12 and high[-1] < len(correlogram) - 1 else np.nan
    )


@compiled()
def _autocorrelogram(ticks: np.ndarray, weights: np.ndarray, n_lags: int) -> np.ndarray:
    places, totals, n = np.empty_like(ticks), np.zeros(len(ticks)), 0
    for spike in range(len(ticks)):
        n += spike == 0 or ticks[spike] != ticks[spike - 1]
        places[n - 1] = ticks[spike]
        totals[n - 1] += weights[spike]
    sums = np.zeros(n_lags)
    for first in range(n):
        for second in range(first, n):
            if places[second] - places[first] >= n_lags:
                break
            sums[places[second] - places[first]] += totals[first] * totals[second]
    return sums


@compiled()
def _kernel_products(times: np.ndarray, trains: np.ndarray, n: int, tau_s: float) -> np.ndarray:
    """For two trains, the sum of exp(-|lag| / tau) over all pairs of their spikes (Paiva et al. 2010)."""
    products, traces = np.zeros((n, n)), np.zeros(n)
    for spike in range(len(times)):
        decay = np.exp((times[max(spike - 1, 0)] - times[spike]) / tau_s)
        for train in range(n):
            traces[train] = traces[train] * decay if traces[train] > 1e-30 else 0.0
            products[trains[spike], train] += traces[train]
        traces[trains[spike]] += 1
        products[trains[spike], trains[spike]] += 0.5
    return products + products.T


@compiled()
def _to_nearest(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    distances, after = np.empty(len(one)), 1
    for spike in range(len(one)):
        while after < len(other) - 1 and other[after] < one[spike]:
            after += 1
        distances[spike] = min(abs(other[after] - one[spike]), abs(one[spike] - other[after - 1]))
    return distances


@compiled()
def _spike_distance(a: np.ndarray, b: np.ndarray) -> float:
    """Kreuz et al. 2013, for trains with a spike at each end. It is linear between spikes, so midpoints integrate it."""
    near_a, near_b, i, j, total = _to_nearest(a, b), _to_nearest(b, a), 1, 1, 0.0
    while i < len(a) and j < len(b):
        start, stop = max(a[i - 1], b[j - 1]), min(a[i], b[j])
        middle, gap_a, gap_b = (start + stop) / 2, a[i] - a[i - 1], b[j] - b[j - 1]
        of_a = (near_a[i - 1] * (a[i] - middle) + near_a[i] * (middle - a[i - 1])) / gap_a
        of_b = (near_b[j - 1] * (b[j] - middle) + near_b[j] * (middle - b[j - 1])) / gap_b
        total += (stop - start) * 2 * (of_a * gap_b + of_b * gap_a) / (gap_a + gap_b) ** 2
        i, j = i + (a[i] == stop), j + (b[j] == stop)
    return total / a[-1]
