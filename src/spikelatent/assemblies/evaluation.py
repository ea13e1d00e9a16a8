"""Scores against known events, and the simplest baseline."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import maximum_bipartite_matching
from sklearn.cluster import KMeans

from ..core.checks import check_count
from .agreement import agreed_times
from .raster import Counts, Raster, Windows


def score_events(found: pd.DataFrame, truth: pd.DataFrame, tolerance_bins: float = 100) -> dict[str, float]:
    """Compare events with the true ones, in one segment.

    An event counts when its assembly is right, under the best one-to-one naming, and its middle lies within
    `tolerance_bins` of a true event that no other has claimed.

    Parameters
    ----------
    found : DataFrame
        From :meth:`AssemblyDetector.predict`.
    truth : DataFrame
        With ``middle_bin`` and ``assembly``.
    tolerance_bins : float, default: 100

    Returns
    -------
    dict
        ``precision``, ``recall`` and ``f1``.
    """
    middles = [((part["start_bin"] + part["stop_bin"]) / 2).to_numpy() for _, part in found.groupby("assembly")]
    true_middles = [part["middle_bin"].to_numpy() for _, part in truth.groupby("assembly")]
    hits = np.zeros((len(middles), len(true_middles)))
    for row, column in np.ndindex(hits.shape):
        near = sparse.csr_array(np.abs(middles[row][:, None] - true_middles[column]) <= tolerance_bins)
        hits[row, column] = np.sum(maximum_bipartite_matching(near) >= 0)
    n_right = float(hits[linear_sum_assignment(hits, maximize=True)].sum())
    return {
        "precision": n_right / max(len(found), 1),
        "recall": n_right / max(len(truth), 1),
        "f1": 2 * n_right / max(len(found) + len(truth), 1),
    }


def cluster_active_units(counts: Counts, n_assemblies: int, window_bins: int = 200, *, seed: int = 0) -> pd.DataFrame:
    """The baseline: k-means on which units fire in each window, blind to their order. The largest cluster is background.

    Returns
    -------
    DataFrame
        Events with ``start_bin``, ``stop_bin`` and ``assembly``. It always finds some.
    """
    windows = Windows(
        Raster.from_counts(counts, 0), check_count("window_bins", window_bins), max(window_bins // 12, 1), 1.0
    )
    active = np.zeros((len(windows.starts), windows.raster.n_units), "float32")
    for row, (first, last) in zip(active, windows.spike_ranges.T, strict=True):
        row[windows.raster.units[first:last]] = 1
    labels = KMeans(check_count("n_assemblies", n_assemblies) + 1, n_init=5, random_state=seed).fit_predict(active)
    rows = [
        (time - window_bins // 2, time + window_bins // 2, assembly)
        for assembly, label in enumerate(np.argsort(np.bincount(labels))[:-1])
        for time in agreed_times(windows, labels == label, 1.0)
    ]
    return pd.DataFrame(rows, columns=["start_bin", "stop_bin", "assembly"])
