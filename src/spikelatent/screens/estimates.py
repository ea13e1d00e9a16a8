"""How large an effect is: percent of control with its interval, and Hill curves."""

import warnings

import numpy as np
from scipy import stats

_LEVEL, _BEYOND_DOSES, _SLOPES = 0.95, 100.0, np.geomspace(0.5, 4, 10)
CURVE_COLUMNS = ("ec50", "ec50_low", "ec50_high", "top", "slope")


def percent_of_control(treated: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """(columns, 3): the ratio of two means of independent units, and its interval by Welch's t."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # undefined metrics stay undefined
        (n, mean, variance), (m, usual, usual_variance) = (
            (np.isfinite(values).sum(axis=0), np.nanmean(values, axis=0), np.nanvar(values, axis=0, ddof=1))
            for values in (treated, controls)
        )
        ratio = mean / usual
        theirs = ratio**2 * usual_variance / m
        # A single well is taken to vary as a control does, and a few to vary no less than half as much.
        own = np.where(n > 1, np.fmax(variance, ratio**2 * usual_variance / 4), usual_variance) / n
        freedom = (own + theirs) ** 2 / (own**2 / np.where(n > 1, n - 1, m - 1) + theirs**2 / (m - 1))
        half = np.where(own + theirs == 0, 0, stats.t.ppf((1 + _LEVEL) / 2, freedom) * np.sqrt(own + theirs) / usual)
    return 100 * np.column_stack([ratio, np.maximum(ratio - half, np.minimum(ratio, 0)), ratio + half])


def fit_hill(doses: np.ndarray, percent: np.ndarray, controls: np.ndarray) -> dict[str, float]:
    """A curve from 100 to `top` by least squares. The interval holds every EC50 that an F test does not reject."""
    doses, change = doses[np.isfinite(percent)], percent[np.isfinite(percent)] - 100
    controls = controls[np.isfinite(controls)]
    levels, index, counts = np.unique(doses, return_inverse=True, return_counts=True)
    if len(levels) < 3:
        return dict.fromkeys(CURVE_COLUMNS, np.nan)
    midpoints = np.geomspace(levels[0] / _BEYOND_DOSES, levels[-1] * _BEYOND_DOSES, 600)
    shapes = 1 / (1 + (midpoints[:, None, None] / levels) ** _SLOPES[:, None])
    overlaps, sizes = shapes @ np.bincount(index, change), shapes**2 @ counts
    # A metric cannot fall below zero. Its rise is bounded too, or a straight line would have no best fit.
    heights = np.clip(overlaps / sizes, min(-100, change.min()), 10 * max(change.max(), 10))
    errors = change @ change - 2 * heights * overlaps + heights**2 * sizes
    best = np.unravel_index(errors.argmin(), errors.shape)
    freedom = max(len(doses) - 3 + max(len(controls) - 1, 0), 1)
    variance = (max(errors[best], 0) + (controls.var() * len(controls) if len(controls) else 0)) / freedom
    likely = midpoints[errors.min(axis=1) <= errors[best] + variance * stats.f.ppf(_LEVEL, 1, freedom)]
    low, high = 0.0 if likely[0] == midpoints[0] else likely[0], np.inf if likely[-1] == midpoints[-1] else likely[-1]
    return dict(
        zip(CURVE_COLUMNS, np.r_[midpoints[best[0]], low, high, 100 + heights[best], _SLOPES[best[1]]], strict=True)
    )
