"""The paper's analyses, on any table with a row for each well: embeddings, metrics or your own features."""

import warnings
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
from joblib import delayed
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupShuffleSplit, ParameterGrid, train_test_split

from ..core.checks import check_count, check_labels
from ..core.decoding import Decoding, decode, feature_matrix, fit_classifier, standardizer
from ..core.progress import in_parallel
from ..core.threads import one_thread
from ..core.types import Features, Labels
from .estimator import Counts, RollAE, StandardAutoencoder

WellModel = TypeVar("WellModel", RollAE, StandardAutoencoder)


def labels_for(features: Features, name: str, labels: Labels) -> np.ndarray:
    """Labels in the order of the rows. A Series is matched by its index, and a string names a level of the index."""
    if isinstance(labels, str):
        if not isinstance(features, pd.DataFrame) or labels not in features.index.names:
            raise ValueError(
                f"{name}={labels!r} is not a level of the table's index. Pass an array with a value for each row."
            )
        labels = features.index.get_level_values(labels)
    elif (
        isinstance(labels, pd.Series) and isinstance(features, pd.DataFrame) and not labels.index.equals(features.index)
    ):
        if not labels.index.is_unique or not features.index.isin(labels.index).all():
            raise ValueError(
                f"The index of {name} does not cover the table's. To match by position, pass {name}.to_numpy()."
            )
        labels = labels.reindex(features.index)
    return check_labels(name, labels, len(features))


def named_wells(treatments: np.ndarray, is_control: np.ndarray | bool = False) -> np.ndarray:
    """Which wells have a treatment. A plate map leaves unused wells blank, and they must not pass for one."""
    named = (np.char.strip(treatments.astype(str)) != "") | is_control
    if not named.all():
        warnings.warn(f"{np.sum(~named)} wells have a blank treatment, and are left out.", stacklevel=3)
    return named


@one_thread
def classify_wells(
    features: Features, labels: Labels, groups: Labels | None = None, *, n_jobs: int | None = None, seed: int = 0
) -> Decoding:
    """Predict each well's label by logistic regression trained without its group.

    Parameters
    ----------
    features : DataFrame or array of shape (wells, features)
        Undefined metrics are filled with the median of the training wells.
    labels : array-like
    groups : array-like or str, optional
        What to leave out in turn: each row's well, plate or culture, or the name of an index level. By default, five
        random folds, which flatter the result when wells share a plate or a culture.
    n_jobs : int, optional
    seed : int, default: 0

    Returns
    -------
    Decoding
        With ``accuracy``, ``balanced_accuracy``, ``chance``, ``predictions`` and ``confusion``.
    """
    groups = None if groups is None else labels_for(features, "groups", groups)
    labels = labels_for(features, "labels", labels)
    if n_blank := np.sum(labels.astype(str) == ""):
        warnings.warn(
            f"{n_blank} wells have a blank label, and count as a class. Drop unused wells first.", stacklevel=2
        )
    return decode(features, labels, groups, n_jobs=n_jobs, seed=seed)


@dataclass(frozen=True)
class TreatmentTree:
    """The `distances` between treatments, and their `linkage` in SciPy's form."""

    distances: pd.DataFrame
    linkage: np.ndarray


def cluster_treatments(features: Features, treatments: Labels, *, n_components: int = 10) -> TreatmentTree:
    """Cluster treatments by the distances between their centroids, in the leading principal components.

    Returns
    -------
    TreatmentTree
        With ``distances`` and the average ``linkage``, for :func:`plot_treatment_tree`.
    """
    treatments = labels_for(features, "treatments", treatments)
    named = named_wells(treatments)
    if len(set(treatments := treatments[named])) < 2:
        raise ValueError(f"treatments must hold at least two different values, got {sorted(set(treatments.tolist()))}.")
    values = standardizer().fit_transform(feature_matrix(features)[named])
    components = PCA(min(check_count("n_components", n_components), *values.shape), svd_solver="full").fit_transform(
        values
    )
    centroids = pd.DataFrame(components).groupby(treatments).mean()
    distances = pdist(centroids)
    return TreatmentTree(
        pd.DataFrame(squareform(distances), centroids.index, centroids.index), hierarchy.linkage(distances, "average")
    )


@one_thread
def score_metric_prediction(
    embeddings: Features, metrics: pd.DataFrame, groups: Labels | None = None, *, seed: int = 0
) -> pd.Series:
    """How well ridge regression on the embeddings predicts each metric, in a held-out fifth of the wells or `groups`.

    Returns
    -------
    Series
        Pearson's r for each metric, best first. NaN where a metric is constant, or defined in too few wells.
    """
    values = feature_matrix(embeddings)
    if (
        isinstance(embeddings, pd.DataFrame)
        and embeddings.index.is_unique
        and embeddings.index.isin(metrics.index).all()
    ):
        metrics = metrics.loc[embeddings.index]
    if len(metrics) != len(values):
        raise ValueError(f"metrics needs a row for each of the {len(values)} embeddings, got {len(metrics)}.")
    groups = np.arange(len(values)) if groups is None else labels_for(embeddings, "groups", groups)
    train, test = next(GroupShuffleSplit(test_size=0.2, random_state=seed).split(values, groups=groups))
    values = standardizer().fit(values[train]).transform(values)
    scores = dict.fromkeys(metrics, np.nan)
    for name, column in metrics.items():
        target = column.to_numpy("float64")
        fitting, testing = (rows[np.isfinite(target[rows])] for rows in (train, test))
        if min(len(fitting), len(testing)) >= 3 and np.ptp(target[testing]) > 0:
            predicted = Ridge(alpha=1.0).fit(values[fitting], target[fitting]).predict(values[testing])
            scores[name] = np.corrcoef(predicted, target[testing])[0, 1] if np.ptp(predicted) > 0 else 0.0
    return pd.Series(scores, name="r").sort_values(ascending=False)


@one_thread
def select_well_model(
    estimator: WellModel,
    grid: dict[str, list[object]],
    counts: Counts,
    labels: Labels,
    *,
    positions: np.ndarray | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
) -> tuple[WellModel, pd.DataFrame]:
    """Choose settings by the paper's two levels of splits (appendix D.1).

    Each candidate trains on 70% of the wells and embeds the others. A classifier learns from 70% of those and is scored
    on the rest. Keep any wells that you will report on out of `counts`.

    Parameters
    ----------
    estimator : RollAE or StandardAutoencoder
    grid : dict of lists
        Values to try, in all combinations.
    counts, positions
        As for ``fit``.
    labels : array-like
    n_jobs : int, optional
    seed : int, default: 0

    Returns
    -------
    model
        The best candidate, fitted on all wells.
    trials : DataFrame
        The settings and their accuracy, best first.
    """
    labels = check_labels("labels", labels, len(counts))
    unseen = train_test_split(np.arange(len(labels)), test_size=0.3, stratify=labels, random_state=seed)
    candidates = [clone(estimator).set_params(**settings) for settings in ParameterGrid(grid)]
    for candidate in candidates:
        candidate.check_parameters()
    wells = [[counts[index] for index in part] for part in unseen]
    scores = list(
        in_parallel(
            (
                delayed(_score_candidate)(candidate, *wells, labels[unseen[1]], positions, seed)
                for candidate in candidates
            ),
            n_jobs,
            "search",
            len(candidates),
        )
    )
    trials = (
        pd.DataFrame(list(ParameterGrid(grid)))
        .assign(accuracy=scores)
        .sort_values("accuracy", ascending=False, kind="stable")
    )
    return candidates[trials.index[0]].fit(counts, positions=positions), trials


def _score_candidate(
    candidate: WellModel,
    training: list[np.ndarray],
    unseen: list[np.ndarray],
    labels: np.ndarray,
    positions: np.ndarray | None,
    seed: int,
) -> float:
    embeddings = clone(candidate).fit(training, positions=positions).transform(unseen)
    train, test = train_test_split(np.arange(len(labels)), test_size=0.3, stratify=labels, random_state=seed)
    return float(fit_classifier(embeddings[train], labels[train]).score(embeddings[test], labels[test]))
