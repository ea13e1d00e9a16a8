"""Aligning several analyzers."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_number
from ..core.estimator import given_or_new
from ..core.extension import require_extension
from ..core.model_files import PathLike
from ..core.threads import one_thread
from ..core.types import Name
from .estimator import RAVE, AlignmentWarning, as_read, known_labels
from .evaluation import before_and_after, fit_without, hold_out
from .extension import ComputeAlignedResponses, check_protocol, usable_units

_MAX_ACCURACY_LOSS = 0.05


@dataclass(frozen=True, repr=False)
class Alignment:
    """The result of :func:`align_sessions`. All but `scores` and `model` are indexed by session and unit id."""

    embeddings: pd.DataFrame
    responses: pd.DataFrame
    labels: pd.Series | None
    probabilities: pd.DataFrame | None
    inputs: pd.DataFrame
    units: pd.DataFrame
    scores: pd.DataFrame | None
    model: RAVE
    confident_labels: pd.Series | None = None

    @property
    def corrections(self) -> pd.DataFrame:
        """What was done to each session, why, and any doubts."""
        return self.model.corrections_


@one_thread
def align_sessions(
    analyzers: Mapping[Name, SortingAnalyzer],
    *,
    label_property: str | None = None,
    model: RAVE | PathLike | None = None,
    min_quality: float = 0.0,
    test_share: float = 0.2,
    expected: Mapping[Name, float] | None = None,
    seed: int | None = None,
    **settings: Any,
) -> Alignment:
    """Align the ``stimulus_responses`` of several analyzers with RAVE, and store each one's ``aligned_responses``.

    Nothing is written to any analyzer until all results are ready.

    Parameters
    ----------
    analyzers : dict of SortingAnalyzer
        By the name of the session.
    label_property : str, optional
        A unit property with cell types. An analyzer may lack it, and -1 or "" is unknown.
    model : RAVE or path, optional
        A fitted model to apply, instead of training. Sessions that it does not know are mapped onto it.
    min_quality : float, default: 0.0
        Units of lower quality, and silent ones, are aligned but neither trained on nor scored.
    test_share : float, default: 0.2
        The share of units kept out of training, to score on. With 0, or with `model`, there are no scores.
    expected : dict, optional
        As for :func:`score_alignment`.
    seed : int, optional
    **settings
        Arguments of :class:`RAVE`. Here ``zscore`` is True by default.

    Returns
    -------
    Alignment
        ``embeddings``; corrected ``responses``; predicted ``labels`` and their ``probabilities`` (None without labels),
        and ``confident_labels``, which abstain where the type is unclear; the ``corrections`` that were chosen;
        the ``inputs``; ``units``, with each one's ``given_label`` and ``role``; the ``model``; and ``scores`` "before",
        with the "linear" baseline, and "after".
    """
    if not isinstance(analyzers, Mapping) or not analyzers:
        raise TypeError(f"analyzers must be a non-empty dict of analyzers by session, got {type(analyzers).__name__}.")
    names = [str(name) for name in analyzers]
    if len(set(names)) < len(names) or len(set(map(id, analyzers.values()))) < len(names):
        raise ValueError(f"Each session needs a name and an analyzer of its own; got {names}.")
    estimator = given_or_new(RAVE, model, seed, settings if model is not None else {"zscore": True} | settings)
    check_number("test_share", test_share, at_least=0, at_most=0.5)
    check_number("min_quality", min_quality, at_least=0, at_most=1)
    responses = [require_extension(analyzer, "stimulus_responses") for analyzer in analyzers.values()]
    for name, extension in zip(names, responses, strict=True):
        check_protocol(f"Session {name!r}", extension.protocol, f"session {names[0]!r}", responses[0].protocol)

    x = np.concatenate([extension.get_data() for extension in responses])
    sessions = np.repeat(names, [analyzer.get_num_units() for analyzer in analyzers.values()])
    y, scores, roles = _given_labels(analyzers, label_property), None, np.full(len(x), "unused", object)
    if model is None:
        usable = np.concatenate([usable_units(extension, min_quality) for extension in responses])
        if bare := sorted(set(names) - set(sessions[usable])):
            raise ValueError(
                f"No unit of {bare} responds with a quality of at least {min_quality:g}. Lower min_quality, or "
                "check onsets_s."
            )
        seed = estimator.random_state or 0
        cells = x[usable], None if y is None else y[usable], sessions[usable]
        test = hold_out(sessions[usable], test_share, seed)
        fit_without(estimator, *cells, test)
        estimator.assumptions_ |= {"protocol": responses[0].protocol, "min_quality": min_quality}
        roles[usable] = np.where(test, "test", "training")
        if test.any():
            scores = before_and_after(estimator, *cells, test, expected, seed)
            doubt = _warn_of_lost_types(scores)
            _qualify(scores, estimator)
            for report in estimator.assumptions_.get("reports", ()):
                report["doubts"] = report["doubts"] or doubt * (report["correction"] != "reference")

    shares = []
    for name, analyzer in zip(names, analyzers.values(), strict=True):
        shares.append(ComputeAlignedResponses(analyzer))
        shares[-1].set_params(model=estimator, session=name)
        shares[-1].run(save=False)
        estimator = estimator if name in estimator.sessions_ else shares[-1].get_model()
    for share in shares:
        share.commit()

    index = pd.MultiIndex.from_tuples(
        [(name, unit) for name, analyzer in analyzers.items() for unit in analyzer.unit_ids.tolist()],
        names=["session", "unit_id"],
    )

    def gathered(outputs: str) -> np.ndarray:
        return np.concatenate([share.get_data(outputs=outputs) for share in shares])

    labelled = len(estimator.classes_) > 0
    return Alignment(
        embeddings=pd.DataFrame(gathered("embeddings"), index).add_prefix("z"),
        responses=pd.DataFrame(gathered("responses"), index),
        labels=pd.Series(gathered("labels"), index, name="label") if labelled else None,
        probabilities=pd.DataFrame(gathered("probabilities"), index, estimator.classes_) if labelled else None,
        inputs=pd.DataFrame(as_read(estimator, x), index),
        units=pd.DataFrame({"given_label": y, "role": roles}, index),
        scores=scores,
        model=estimator,
        confident_labels=pd.Series(
            np.concatenate([share.get_labels(abstain=True) for share in shares]), index, name="label"
        )
        if labelled
        else None,
    )


def _given_labels(analyzers: Mapping[Name, SortingAnalyzer], name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    columns = [analyzer.sorting.get_property(name) for analyzer in analyzers.values()]
    if all(column is None for column in columns):
        raise ValueError(f"No analyzer has the unit property {name!r}. Set it with analyzer.set_sorting_property().")
    sizes = [analyzer.get_num_units() for analyzer in analyzers.values()]
    return np.concatenate([known_labels(column, size)[0] for column, size in zip(columns, sizes, strict=True)])


def _qualify(scores: pd.DataFrame, model: RAVE) -> None:
    """The labelled cells can be told apart perfectly while every other cell is typed wrongly."""
    if "type_accuracy" in scores.index:
        scores.loc["labelled_session_accuracy"] = scores.loc["type_accuracy"]
    if any(report["doubts"] for report in model.assumptions_.get("reports", ())):
        scores.loc[scores.index.isin(["type_accuracy", "type_ari"]), "after"] = np.nan


def _warn_of_lost_types(scores: pd.DataFrame) -> str:
    """Returns the doubt, for the model to keep."""
    before, after = scores.reindex(["type_accuracy"]).iloc[0][["before", "after"]]
    if not after < before - _MAX_ACCURACY_LOSS:
        return ""
    loss = f"lowered the accuracy of held-out types from {before:.2f} to {after:.2f}"
    warnings.warn(
        f"Alignment {loss}. Check that the responses tell the types apart. After a 'full' correction, lower adversary_weight.",
        AlignmentWarning,
        stacklevel=4,
    )
    return f"alignment {loss}"
