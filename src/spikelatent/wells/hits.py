"""Which treatments differ from the controls, and from what dose."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from ..core.checks import check_count, check_memory, check_number
from ..core.decoding import feature_matrix, standardizer
from ..core.types import Features, Labels
from .evaluation import labels_for, named_wells

_MIN_DOSES = 3


def holm(p_values: np.ndarray) -> np.ndarray:
    """P-values adjusted so that the chance of any false hit stays at the level that they are compared with."""
    from statsmodels.stats.multitest import multipletests

    return multipletests(p_values, method="holm")[1] if len(p_values) else np.empty(0)


def _screen(features: Features, treatments: Labels, controls: Labels, plates: Labels | None) -> tuple[np.ndarray, ...]:
    """Which rows are tested; and of those, the standardized features, treatments, mask of the controls, and plates."""
    treatments = labels_for(features, "treatments", treatments)
    is_control = treatments == controls if np.isscalar(controls) else labels_for(features, "controls", controls)
    if is_control.dtype != bool or not 2 <= is_control.sum() < (used := named_wells(treatments, is_control)).sum():
        raise ValueError(
            "controls must be the name of a treatment, or true or false for each well, and must leave at least "
            f"two controls and one treated well. The treatments are {sorted(set(treatments.tolist()))}."
        )
    if plates is None and "plate" in getattr(getattr(features, "index", None), "names", ()):
        plates = "plate"
    plates = np.zeros(len(treatments)) if plates is None else labels_for(features, "plates", plates)
    if bare := set(plates[used].tolist()) - set(plates[is_control].tolist()):
        raise ValueError(
            f"The plates {sorted(bare)} have no controls. Drop them, or pass plates= to group them with others."
        )
    empty = getattr(features, "attrs", {}).get("empty")
    if empty and isinstance(features, pd.DataFrame) and (n_silent := features.index[is_control].isin(empty).sum()):
        warnings.warn(
            f"{n_silent} of {is_control.sum()} controls have no spikes, so a hit may only mean a living culture. Drop them, "
            "or mark them as not active in the plate map.",
            stacklevel=3,
        )
    values = standardizer().fit_transform(feature_matrix(features)[used])
    return used, values / np.sqrt(values.shape[1]), treatments[used], is_control[used], plates[used]


def find_hits(
    features: Features,
    treatments: Labels,
    controls: Labels,
    *,
    plates: Labels | None = None,
    n_permutations: int = 9999,
    alpha: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Test each treatment against the controls of its own plates.

    The statistic is the energy distance between the two sets of wells, in standardized features. Labels are permuted
    within plates. Rows must be different wells: test repeated recordings of one plate a day at a time.

    Parameters
    ----------
    features : DataFrame or array of shape (wells, features)
    treatments : array-like
    controls : str or array-like of bool
        The controls' treatment, or which wells they are.
    plates : array-like or str, optional
        By default the index level ``plate``, if there is one.
    n_permutations : int, default: 9999
    alpha : float, default: 0.05
        The accepted chance of any false hit.
    seed : int, default: 0

    Returns
    -------
    DataFrame
        For each treatment ``n_wells``, ``n_controls``, ``distance``, ``p_value``, ``p_adjusted`` (Holm) and ``hit``.
    """
    _, values, treatments, is_control, plates = _screen(features, treatments, controls, plates)
    check_count("n_permutations", n_permutations)
    check_number("alpha", alpha, above=0, at_most=1)
    rng, rows = np.random.default_rng(seed), {}
    names = np.unique(treatments[~is_control])
    if len(names) / (n_permutations + 1) > alpha:
        warnings.warn(
            f"No hit is possible among {len(names)} treatments. Raise n_permutations to {10 * len(names) / alpha:.0f}.",
            stacklevel=2,
        )
    for name in names:
        treated = (treatments == name) & ~is_control
        wells = np.flatnonzero(treated | is_control & np.isin(plates, plates[treated]))
        check_memory(
            8.0 * len(wells) * (len(wells) + 3 * n_permutations),
            f"Testing {name} on {len(wells):,} wells",
            "Test fewer plates at a time.",
        )
        # With these weights the energy distance is a quadratic form. The first row is the true labelling.
        weights = np.tile(
            np.where(treated[wells], 1 / treated.sum(), -1 / is_control[wells].sum()), (n_permutations + 1, 1)
        )
        for plate in np.unique(plates[wells]):
            weights[1:, plates[wells] == plate] = rng.permuted(weights[1:, plates[wells] == plate], axis=1)
        energies = -np.einsum("pw,pw->p", weights @ cdist(values[wells], values[wells]), weights)
        rows[name] = {
            "n_wells": treated.sum(),
            "n_controls": is_control[wells].sum(),
            "distance": energies[0],
            "p_value": np.mean(energies >= energies[0] - 1e-9),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("treatment")
    table["p_adjusted"] = holm(table["p_value"].to_numpy())
    return table.assign(hit=table["p_adjusted"] <= alpha).sort_values(["p_value", "distance"], ascending=[True, False])


def dose_response(
    features: Features,
    treatments: Labels,
    doses: Labels,
    controls: Labels,
    *,
    plates: Labels | None = None,
    n_permutations: int = 9999,
    alpha: float = 0.05,
    seed: int = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Relate each treatment's dose to its wells' distance from the mean of their plate's controls.

    Takes the arguments of :func:`find_hits`, and each well's dose, which may be NaN for a control.

    Returns
    -------
    curves : DataFrame
        For each treatment with three or more doses: Spearman's ``correlation`` between dose and distance, its one-sided
        permutation ``p_value``, ``p_adjusted`` (Holm), and a Hill curve that rises from the controls' distance ``bottom``
        to ``top``, with its ``ec50`` and ``slope``. The curve is NaN where ``p_adjusted`` exceeds `alpha`, and an ``ec50``
        at the highest dose is only a lower bound.
    wells : DataFrame
        Each well's ``treatment``, ``dose``, ``control`` and ``distance``.
    """
    used, values, treatments, is_control, plates = _screen(features, treatments, controls, plates)
    doses = doses.fillna(-1) if isinstance(doses, pd.Series) else np.nan_to_num(doses, nan=-1)
    doses = labels_for(features, "doses", doses)[used]
    if doses.dtype.kind not in "iuf" or np.any(doses[~is_control] < 0):
        raise ValueError("doses must be a number of at least 0 for every treated well.")
    distances = np.empty(len(values))
    for plate in np.unique(plates):
        wells, n_controls = plates == plate, np.sum(is_control & (plates == plate))
        # A control is measured from the mean of the others.
        stretch = np.where(is_control[wells], n_controls / max(n_controls - 1, 1), 1)
        distances[wells] = stretch * np.linalg.norm(values[wells] - values[wells & is_control].mean(axis=0), axis=1)
    rng, bottom, rows = np.random.default_rng(seed), float(distances[is_control].mean()), {}
    for name in np.unique(treatments[~is_control]):
        wells = (treatments == name) & ~is_control & (doses > 0)
        if len(set(doses[wells])) < _MIN_DOSES:
            continue
        dose_ranks, distance_ranks = (
            stats.rankdata(column[wells]) - (wells.sum() + 1) / 2 for column in (doses, distances)
        )
        shuffled = rng.permuted(np.tile(dose_ranks, (check_count("n_permutations", n_permutations), 1)), axis=1)
        overlap = dose_ranks @ distance_ranks
        p_value = (1 + np.sum(shuffled @ distance_ranks >= overlap)) / (n_permutations + 1)
        curve = _fit_hill(doses[wells], distances[wells], bottom) if p_value <= alpha else [np.nan] * 3
        rows[name] = [
            overlap / (np.linalg.norm(dose_ranks) * np.linalg.norm(distance_ranks) or 1),
            p_value,
            bottom,
            *curve,
        ]
    curves = pd.DataFrame.from_dict(
        rows, orient="index", columns=["correlation", "p_value", "bottom", "top", "ec50", "slope"]
    )
    curves.insert(2, "p_adjusted", holm(curves["p_value"].to_numpy()))
    curves.loc[curves["p_adjusted"] > alpha, ["top", "ec50", "slope"]] = np.nan
    columns = {
        "treatment": treatments,
        "dose": np.where(is_control, 0, doses),
        "control": is_control,
        "distance": distances,
    }
    return curves.rename_axis("treatment"), pd.DataFrame(
        columns, index=features.index[used] if isinstance(features, pd.DataFrame) else None
    )


def hill(doses: np.ndarray, bottom: float, top: float, ec50: float, slope: float) -> np.ndarray:
    return bottom + (top - bottom) / (1 + (ec50 / doses) ** slope)


def _fit_hill(doses: np.ndarray, distances: np.ndarray, bottom: float) -> list[float]:
    logs = np.log(doses)
    top, log_ec50, slope = optimize.least_squares(
        lambda p: hill(doses, bottom, p[0], np.exp(p[1]), p[2]) - distances,
        [distances.max(), logs.mean(), 1.0],
        bounds=([0, logs.min(), 0.3], [2 * distances.max(), logs.max(), 5.0]),
    ).x
    return [top, np.exp(log_ec50), slope]
