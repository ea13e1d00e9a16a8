"""Modules whose labels mean the same in every window."""

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import silhouette_score

from ..core.threads import one_thread

_MOST_POINTS, _MOST_MODULES = 2000, 12


@one_thread
def lasting_modules(embeddings: np.ndarray, n_modules: int | None = None) -> np.ndarray:
    """(windows, units): k-means on all windows together, with the number that has the best silhouette."""
    points = embeddings.reshape(-1, embeddings.shape[2]).astype("float64")
    sample = np.random.default_rng(0).permutation(points)[:_MOST_POINTS]
    n_axes, n_distinct = int(np.sum(sample.std(axis=0) > 1e-9)), len(np.unique(sample.round(6), axis=0))
    most = min(n_axes + 2, _MOST_MODULES, embeddings.shape[1] - 1, n_distinct - 1)
    candidates = range(2, most + 1) if n_modules is None else [min(n_modules, n_distinct)]
    fits = [KMeans(n, n_init=4, random_state=0).fit(sample) for n in candidates]
    if not fits:
        return np.zeros(embeddings.shape[:2], "int64")
    best = fits[0] if len(fits) == 1 else max(fits, key=lambda fit: silhouette_score(sample, fit.labels_))
    return pd.factorize(best.predict(points))[0].reshape(embeddings.shape[:2])
