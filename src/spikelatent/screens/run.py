"""From recordings to a screen's result."""

import contextlib
import dataclasses
import warnings
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_choice, check_count, check_number
from ..core.estimator import given_or_new, shipped_name
from ..core.model_files import PathLike
from ..core.threads import one_thread
from ..core.types import Json
from ..io.plates import PlateMap
from ..wells.estimator import RollAE
from ..wells.metrics import Thresholds, metric_columns
from ..wells.plates import embed_wells, stack_plates, well_bin_ms
from .design import Design, NoComparison, describe_recordings, read_design
from .findings import METRIC_NAMES, state_findings
from .observations import Observations
from .quality import plate_quality, reasons_to_leave_out
from .result import ScreenResult
from .resuming import survey_all
from .samples import Plates, Recording, list_recordings
from .survey import Measuring, Survey, open_recording
from .tables import CORRECTIONS, Tables, empty_tables, tabulate, treatments, warn_if_powerless


@dataclasses.dataclass(frozen=True)
class Question:
    group_by: str
    control: str | None
    positive_control: str | None
    metrics: list[str]
    min_active_electrodes: int | None
    alpha: float
    correction: str
    hits_by_plate: bool


@one_thread
def screen(
    plates: Plates | None,
    plate_map: PlateMap = None,
    samples: PathLike | pd.DataFrame | None = None,
    group_by: str = "treatment",
    control: str | None = None,
    model: RollAE | PathLike | None = None,
    seed: int = 0,
    *,
    metrics: Sequence[str] | None = None,
    positive_control: str | None = None,
    min_active_electrodes: int | None = None,
    alpha: float = 0.05,
    correction: str = "holm",
    hits_by_plate: bool = False,
    bin_ms: float | None = None,
    duration_s: float | None = None,
    n_wells: int | None = None,
    n_jobs: int | None = None,
    resume_folder: PathLike | None = None,
    **thresholds: Any,
) -> ScreenResult:
    """Find which treatments change a culture's activity, what they change, by how much, and at what dose.

    Parameters
    ----------
    plates : paths, or a dict of paths or analyzers by name
        Files are read by :func:`read_plate`. One that cannot be used is left out with a warning. With None, the files are
        those of `samples`.
    plate_map : path or DataFrame, optional
        As for :func:`read_plate_map`. A map of several plates is matched to the files by name or serial number.
    samples : path or DataFrame, optional
        A row for each recording: its ``file``, and any of ``plate``, ``time``, ``baseline``, ``plate_map``, ``culture``
        or ``batch``, ``switched_off``, and columns to group by.
    group_by : str, default: "treatment"
        The column whose values are compared with the controls.
    control : str, optional
        The controls' value in that column. By default they are the wells marked as such, named like "DMSO" or "wt", or at
        a dose of 0.
    model : RollAE or path, optional
        Embeds the wells; by default the pretrained one.
    seed : int, default: 0
        For training a model, which happens only if `bin_ms` is given without `model`. The tests need no seed.
    metrics : sequence of str, optional
        The columns of ``well_metrics`` to test. The first weighs most. By default eleven, with the firing rate first.
    positive_control : str, optional
        The group that Z' is computed for; by default each plate's strongest.
    min_active_electrodes : int, optional
        By default 4, or a quarter of a small well's.
    alpha : float, default: 0.05
    correction : {"holm", "fdr"}, default: "holm"
        Whether `alpha` is the chance of any false hit, or the expected share of false ones among the hits.
    hits_by_plate : bool, default: False
        Test each recording apart.
    bin_ms, duration_s, n_wells, n_jobs : optional
        As for :func:`embed_wells` and :func:`read_plate`.
    resume_folder : path, optional
        Keep each file's measurements here. The same call, after an interruption or with more files, reads only the rest.
    **thresholds
        Arguments of :func:`compute_well_metrics`.

    Returns
    -------
    ScreenResult

    Examples
    --------
    >>> import spikelatent as sl
    >>> result = sl.screen({"plate": sl.simulate_plate(48, duration_s=60.0, seed=0)})
    >>> sorted(result.hits.index[result.hits["hit"]])
    ['blocker', 'stimulant']
    """
    check_choice("correction", correction, CORRECTIONS)
    check_number("alpha", alpha, above=0, at_most=0.5)
    if min_active_electrodes is not None:
        check_count("min_active_electrodes", min_active_electrodes, at_least=0)
    if unknown := sorted(set(thresholds) - set(vars(Thresholds()))):
        raise TypeError(f"Unknown argument {', '.join(unknown)}. The thresholds are {', '.join(vars(Thresholds()))}.")
    names = [metrics] if isinstance(metrics, str) else list(dict.fromkeys(metrics or METRIC_NAMES))
    for name in names:
        check_choice("metrics", name, metric_columns())
    question = Question(
        group_by, control, positive_control, names, min_active_electrodes, alpha, correction, hits_by_plate
    )
    model = "pretrained" if model is None and bin_ms is None else model
    fitted = None if model is None else given_or_new(RollAE, model, None, {})
    bin_ms = well_bin_ms(bin_ms, fitted or RollAE())
    measuring = Measuring({"duration_s": duration_s, "n_wells": n_wells}, Thresholds(**thresholds), fitted, bin_ms)
    recordings = list_recordings(plates, plate_map, samples)
    said = _foreseen_warnings(recordings, question)
    for text in said:
        warnings.warn(text, stacklevel=2)

    # An analyzer may not travel to another process.
    n_jobs = 1 if any(isinstance(each.source, SortingAnalyzer) for each in recordings) else n_jobs
    surveys = survey_all(recordings, measuring, n_jobs, resume_folder)
    good = [each for each in recordings if not surveys[each.name].problem]
    if not good:
        first, problem = recordings[0], surveys[recordings[0].name].problem
        raise ValueError(f"No plate could be used. {f'{first.path}: ' * (first.path not in problem)}{problem}")
    if fitted is None:
        sources = {each.name: partial(_open_quietly, each, measuring.reading) for each in good}
        embeddings, fitted = embed_wells(sources, bin_ms=bin_ms, seed=seed, n_jobs=n_jobs, return_model=True)
        for place, each in enumerate(good):
            surveys[each.name].embeddings = embeddings[
                embeddings.index.get_level_values(0).factorize()[0] == place
            ].droplevel(0)
    settings = dataclasses.asdict(question) | vars(measuring.thresholds) | {"bin_ms": bin_ms, "seed": seed}
    settings |= {"model": shipped_name(model) or model, "plate_map": plate_map, "samples": samples}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = analyze(recordings, surveys, question, fitted, settings)
    from_files = [text for each in good for text in surveys[each.name].warnings]
    skipped = [f"Skipped {text}" for text in result.skipped]
    result.warnings = list(dict.fromkeys([*skipped, *from_files, *(str(each.message) for each in caught)]))
    for text in (text for text in result.warnings if text not in said):
        warnings.warn(text, stacklevel=2)
    return result


def _open_quietly(recording: Recording, reading: Json) -> SortingAnalyzer:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the survey has given them
        return open_recording(recording, reading)[0]


def _stacked_wells(described: pd.DataFrame, tables: list[pd.DataFrame]) -> pd.DataFrame:
    wells = stack_plates(list(described.index), tables)
    return wells.assign(
        **{name: np.repeat(column.to_numpy(), list(map(len, tables))) for name, column in described.items()}
    )


def _foreseen_warnings(recordings: list[Recording], question: Question) -> list[str]:
    """What the maps alone tell of a design that cannot give a hit, before any file is read."""
    if any(each.map_rows is None for each in recordings):
        return []
    with warnings.catch_warnings(record=True) as caught, contextlib.suppress(ValueError):  # the files may yet settle it
        warnings.simplefilter("always", UserWarning)
        maps = [
            pd.DataFrame(each.plate_map()).drop(columns="plate", errors="ignore").assign(**each.columns)
            for each in recordings
        ]
        described = describe_recordings(
            recordings, {each.name: Survey(own) for each, own in zip(recordings, maps, strict=True)}
        )
        wells = _stacked_wells(described, maps).assign(reason="", used=True)
        blank = pd.DataFrame({"blank": 1.0}, wells.index)
        seen = Observations(wells, read_design(wells, question.group_by, question.control), blank, blank)
        members = {name: tested for name, tested in treatments(seen, seen.is_treated).items() if name}
        least_p = {name: seen.least_p(seen.sample(tested)) for name, tested in members.items()}
        warn_if_powerless(least_p, question.alpha, question.correction, seen.design.replicate_name)
    return [str(each.message) for each in caught if "however large the effect" in str(each.message)]


def analyze(
    recordings: list[Recording], surveys: dict[Hashable, Survey], question: Question, model: RollAE, settings: Json
) -> ScreenResult:
    good = {each.name: surveys[each.name] for each in recordings if not surveys[each.name].problem}
    described = describe_recordings([each for each in recordings if each.name in good], good)
    wells = _stacked_wells(described, [each.wells for each in good.values()])
    metrics, embeddings = (
        stack_plates(list(good), [getattr(each, part) for each in good.values()]) for part in ("metrics", "embeddings")
    )
    embeddings.attrs["empty"] = wells.index[wells["empty"]].tolist()
    notes = [
        (each.path, each.name in good, surveys[each.name].problem or " ".join(surveys[each.name].warnings))
        for each in recordings
    ]
    names = pd.Index([each.name for each in recordings], tupleize_cols=False, name="plate")
    plates = pd.DataFrame(notes, names, ["file", "used", "note"]).join(described)
    design: Design | None = None
    try:
        design = read_design(wells, question.group_by, question.control)
        wells["reason"] = reasons_to_leave_out(wells, metrics, design, question.min_active_electrodes)
        wells["used"] = wells["reason"] == ""
        plates = plates.join(plate_quality(wells, metrics, design, question.positive_control))
        seen = Observations(wells, design, metrics[question.metrics], embeddings)
        if not seen.is_treated.any() or not seen.is_control.any():
            raise NoComparison(
                "Quality control leaves no wells to compare. See the reasons, and min_active_electrodes."
            )
        tables = (
            _by_recording(seen, question)
            if question.hits_by_plate
            else tabulate(seen, seen.is_treated, question.alpha, question.correction)
        )
        findings = state_findings(tables, design.group_by, design.replicate_name, question.alpha, question.correction)
        percent = seen.table[["group", "dose", "is_control", "time"]].join(
            pd.DataFrame(seen.percent, seen.table.index, question.metrics)
        )
        percent = percent[seen.is_treated | seen.is_control]
    except NoComparison as error:
        warnings.warn(f"No hits were tested. {error}", stacklevel=2)
        wells["reason"] = reasons_to_leave_out(wells, metrics, design, question.min_active_electrodes)
        wells["used"] = wells["reason"] == ""
        tables, findings, percent = empty_tables(question.group_by), [f"No test was made. {error}"], pd.DataFrame()
    if n_left := (~wells["used"]).sum():
        counts = "; ".join(
            f"{reason} ({count})" for reason, count in wells["reason"][~wells["used"]].value_counts().items()
        )
        findings.append(f"{n_left} of {len(wells)} recorded wells were left out: {counts}.")
    rasters = {name: (each.rasters, each.raster_s) for name, each in good.items()}
    return ScreenResult(
        plates,
        wells,
        metrics,
        embeddings,
        **vars(tables),
        percent=percent,
        findings=findings,
        model=model,
        settings=settings | {"replicate": design and design.replicate_name},
        rasters=rasters,
    )


def _by_recording(seen: Observations, question: Question) -> Tables:
    parts = {
        seen.table.index[own.argmax()][0]: tabulate(seen, own, question.alpha, question.correction)
        for own in (seen.recordings == index for index in np.unique(seen.recordings[seen.is_treated]))
    }
    joined = {
        name: stack_plates(list(parts), [getattr(part, name) for part in parts.values()]) for name in vars(Tables())
    }
    hits = joined.pop("hits").rename_axis(["plate", seen.design.group_by])
    return Tables(hits, **{name: table.droplevel(1).reset_index() for name, table in joined.items()})
