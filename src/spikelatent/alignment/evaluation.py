"""The paper's scores and its linear baseline, and its random search."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from joblib import delayed
from numpy.typing import ArrayLike
from scipy import stats
from scipy.spatial.distance import jensenshannon
from sklearn import metrics
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import ParameterSampler

from ..core.checks import check_array, check_choice, check_count, check_labels
from ..core.decoding import Decoding
from ..core.progress import in_parallel
from ..core.threads import one_thread
from ..core.types import Name
from .estimator import MIN_CELLS, RAVE, as_read, known_labels, zscore_rows

_MAX_FOREST_CELLS, _N_TREES, _LEAF_SIZES, _N_SEEDS = 3000, 60, (1, 10), 3
_SEARCH_SPACE = {
    "learning_rate": stats.loguniform(3e-4, 1e-2),
    "adversary_learning_rate": stats.loguniform(3e-4, 1e-2),
    "adversary_weight": stats.loguniform(0.3, 30),
    "adversary_steps": [1, 3, 5],
    "hidden_sizes": [(64,), (128, 64), (256, 128, 64)],
    "dropout": [0.0, 0.1, 0.2],
}


def hold_out(sessions: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A mask of about `share` of each session's cells, which leaves enough of each to fit."""
    rng, held_out = np.random.default_rng(seed), np.zeros(len(sessions), bool)
    for session in np.unique(sessions):
        cells = rng.permutation(np.flatnonzero(sessions == session))
        held_out[cells[: max(min(round(share * len(cells)), len(cells) - MIN_CELLS), 0)]] = True
    return held_out


def tuned_forest(features: np.ndarray, labels: np.ndarray, seed: int) -> RandomForestClassifier:
    """The forest whose leaf size gives the best balanced accuracy out of bag."""
    forests = [
        RandomForestClassifier(
            _N_TREES,
            min_samples_leaf=size,
            class_weight="balanced",
            oob_score=metrics.balanced_accuracy_score,
            random_state=seed,
        ).fit(features, labels)
        for size in _LEAF_SIZES
    ]
    return max(forests, key=lambda forest: forest.oob_score_)


@one_thread
def score_alignment(
    features: ArrayLike,
    sessions: ArrayLike,
    y: ArrayLike | None = None,
    *,
    test: ArrayLike | None = None,
    expected: Mapping[Name, float] | None = None,
    seed: int = 0,
) -> dict[str, float]:
    """Score one representation of the cells, such as their responses before alignment or their embeddings after.

    Parameters
    ----------
    features : array of shape (cells, features)
    sessions, y : array-like
        As for :meth:`RAVE.fit`.
    test : array of bool, optional
        The cells to score on; by default a random fifth. They should be cells that the model was not fitted on.
    expected : dict, optional
        The share of each type that is expected among the cells without labels.
    seed : int, default: 0

    Returns
    -------
    dict
        ``domain_accuracy`` (balanced, so that chance is ``domain_chance``) and ``domain_ari`` of a random forest that
        predicts the session. With labels, ``type_accuracy`` (balanced) on labelled cells; and for cells without labels,
        ``type_ari`` between the predictions of forests with different seeds, and the ``js_distance`` from `expected`.
    """
    features = check_array("features", features, ("cells", "features"))
    sessions, (labels, known) = check_labels("sessions", sessions, len(features)), known_labels(y, len(features))
    test = hold_out(sessions, 0.2, seed) if test is None else check_labels("test", test, len(features))
    if test.dtype != bool or not 0 < test.sum() < len(test):
        raise ValueError(
            "test must be true for some cells and false for others. Small sessions leave none to hold out."
        )

    # The forest's class weights mistake names like "01" for numbers.
    sessions = np.unique(sessions, return_inverse=True)[1]

    def sample(mask: np.ndarray) -> np.ndarray:
        return np.random.default_rng(seed).permutation(np.flatnonzero(mask))[:_MAX_FOREST_CELLS]

    guessed = tuned_forest(features[sample(~test)], sessions[sample(~test)], seed).predict(features[test])
    scores = {
        "domain_accuracy": Decoding(sessions[test], guessed).balanced_accuracy,
        "domain_chance": 1 / len(set(sessions[test])),
        "domain_ari": metrics.adjusted_rand_score(sessions[test], guessed),
    }
    if (known & ~test).any():
        (names, types), training = np.unique(labels.astype(str), return_inverse=True), sample(known & ~test)
        forest = tuned_forest(features[training], types[training], seed)
        if (known & test).any():
            scores["type_accuracy"] = Decoding(
                types[known & test], forest.predict(features[known & test])
            ).balanced_accuracy
        if (~known & test).any():
            forests = [
                forest,
                *(
                    clone(forest)
                    .set_params(random_state=seed + n, oob_score=False)
                    .fit(features[training], types[training])
                    for n in range(1, _N_SEEDS)
                ),
            ]
            predictions = [each.predict(features[~known & test]) for each in forests]
            scores["type_ari"] = np.mean([metrics.adjusted_rand_score(*pair) for pair in combinations(predictions, 2)])
            if expected is not None:
                shares = pd.DataFrame(
                    {
                        "found": pd.Series(names[predictions[0]]).value_counts(),
                        "expected": pd.Series(expected).rename(str),
                    }
                ).fillna(0)
                scores["js_distance"] = jensenshannon(shares["found"], shares["expected"], base=2)
    return {name: float(value) for name, value in scores.items()}


def rank_correlation(responses: np.ndarray, corrected: np.ndarray) -> float:
    """Spearman's correlation between each cell's response and its corrected one, averaged over the cells that vary."""
    varying = np.ptp(responses, axis=1) > 0
    first, second = (zscore_rows(stats.rankdata(rows[varying], axis=1)) for rows in (responses, corrected))
    return float(np.mean(first * second)) if varying.any() else np.nan


def before_and_after(
    model: RAVE,
    x: np.ndarray,
    y: ArrayLike | None,
    sessions: np.ndarray,
    test: np.ndarray,
    expected: Mapping[Name, float] | None,
    seed: int,
) -> pd.DataFrame:
    """The scores of the responses as the model reads them, of the linear baseline, and of the model's embeddings."""
    x = as_read(model, x)
    linear = correct_linearly(x, sessions, fit_on=~test)
    versions = {
        "before": (x, x),
        "linear": (linear, linear),
        "after": (model.transform(x, sessions=sessions), model.reconstruct(x, sessions=sessions)),
    }
    return pd.DataFrame(
        {
            name: score_alignment(features, sessions, y, test=test, expected=expected, seed=seed)
            | {"rank_correlation": rank_correlation(x[test], responses[test])}
            for name, (features, responses) in versions.items()
        }
    )


@one_thread
def cells_to_label(model: RAVE, x: ArrayLike, session: Name, n_cells: int = 20) -> np.ndarray:
    """The cells of one session whose labels would help most: a typical one from each cluster, the least sure first.

    Parameters
    ----------
    model : RAVE
        Fitted with labels.
    x : array of shape (cells, features)
        The session's cells.
    session : str
    n_cells : int, default: 20

    Returns
    -------
    ndarray of int
        Rows of `x`. Label them, and fit again.
    """
    x = check_array("x", x, ("cells", "features"))
    doubts = 1 - model.predict_proba(x, sessions=str(session)).max(axis=1)
    # Clustered as recorded, since a wrong correction would mix the very types that the labels are to tell apart.
    points = as_read(model, x) / (1 if model.assumptions_["temporal"] else x.std(axis=0) + 1e-9)
    clusters = KMeans(
        min(check_count("n_cells", n_cells), len(np.unique(points, axis=0))), n_init=3, random_state=0
    ).fit(points)
    order = np.argsort(-np.bincount(clusters.labels_, doubts), kind="stable")
    return clusters.transform(points).argmin(axis=0)[order]


@one_thread
def correct_linearly(x: ArrayLike, sessions: ArrayLike, *, fit_on: np.ndarray | None = None) -> np.ndarray:
    """The baseline: regress out the session, which moves each session's mean response to the mean of all.

    `fit_on` is a mask of the cells that the means are taken from; by default all.
    """
    x = check_array("x", x, ("cells", "features"))
    sessions, fit_on = check_labels("sessions", sessions, len(x)), np.ones(len(x), bool) if fit_on is None else fit_on
    means = pd.DataFrame(x[fit_on]).groupby(sessions[fit_on]).mean()
    return x - means.loc[sessions].to_numpy() + x[fit_on].mean(axis=0)


def search_rave(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    sessions: ArrayLike,
    target_session: object = None,
    estimator: RAVE | None = None,
    n_trials: int = 20,
    n_jobs: int | None = None,
    seed: int = 0,
) -> tuple[RAVE, pd.DataFrame]:
    """Choose RAVE's rates, sizes, dropout and trade-off by random search, on a validation fifth of the cells.

    A trial's score is its type accuracy (without labels, its rank correlation) less its domain accuracy above chance.

    Parameters
    ----------
    x, y, sessions
        As for :meth:`RAVE.fit`.
    target_session : optional
        A session whose labels are hidden from the search and from the final fit, so that they can test the result.
    estimator : RAVE, optional
        Gives the other settings, and is the first trial.
    n_trials : int, default: 20
    n_jobs : int, optional
    seed : int, default: 0

    Returns
    -------
    model : RAVE
        The best trial, fitted on all cells.
    trials : DataFrame
        Settings and scores, best first.
    """
    x = check_array("x", x, ("cells", "features"))
    sessions = check_labels("sessions", sessions, len(x)).astype(str)
    if target_session is not None:
        check_choice("target_session", str(target_session), np.unique(sessions).tolist())
        y = None if y is None else np.where(sessions == str(target_session), -1, known_labels(y, len(x))[0])
    base = RAVE(random_state=seed) if estimator is None else estimator
    trials = [
        {name: base.get_params()[name] for name in _SEARCH_SPACE},
        *ParameterSampler(_SEARCH_SPACE, check_count("n_trials", n_trials), random_state=seed),
    ][:n_trials]
    candidates, validation = [clone(base).set_params(**trial) for trial in trials], hold_out(sessions, 0.2, seed)
    scores = list(
        in_parallel(
            (delayed(_score_trial)(candidate, x, y, sessions, validation, seed) for candidate in candidates),
            n_jobs,
            "search",
            n_trials,
        )
    )
    table = pd.DataFrame(trials).join(pd.DataFrame(scores)).sort_values("score", ascending=False, kind="stable")
    return candidates[table.index[0]].fit(x, y, sessions=sessions), table


def fit_without(model: RAVE, x: np.ndarray, y: ArrayLike | None, sessions: np.ndarray, held_out: np.ndarray) -> RAVE:
    return model.fit(
        x[~held_out], None if y is None else np.asarray(y, dtype=object)[~held_out], sessions=sessions[~held_out]
    )


def _score_trial(
    candidate: RAVE, x: np.ndarray, y: ArrayLike | None, sessions: np.ndarray, validation: np.ndarray, seed: int
) -> dict[str, float]:
    model = fit_without(clone(candidate), x, y, sessions, validation)
    scores = score_alignment(model.transform(x, sessions=sessions), sessions, y, test=validation, seed=seed)
    scores["rank_correlation"] = rank_correlation(
        x[validation], model.reconstruct(x[validation], sessions=sessions[validation])
    )
    kept = scores.get("type_accuracy", scores["rank_correlation"])
    return scores | {"score": kept - max(scores["domain_accuracy"] - scores["domain_chance"], 0)}
