"""From plate files to embeddings, metrics, hits, a model and a report."""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import delayed
from spikeinterface.core import SortingAnalyzer

from ..core.estimator import given_or_new, resolve_bin_ms
from ..core.progress import in_parallel
from ..core.types import Json
from ..io.detect import read_plate
from ..io.plate_maps import read_plate_map
from ..wells import widgets
from ..wells.estimator import RollAE, check_counts
from ..wells.evaluation import cluster_treatments
from ..wells.extension import compute_well_metrics
from ..wells.hits import dose_response, find_hits
from ..wells.plates import DEFAULT_BIN_MS, Plate, embed_wells, site_order, stack_plates, well_table
from .page import PAGE_NAME, Page, refuse_to_overwrite

MODEL_NAME = "model.safetensors"
_OUTPUTS = [
    PAGE_NAME,
    MODEL_NAME,
    *(f"{name}.csv" for name in ("plates", "wells", "embeddings", "metrics", "hits", "dose_response")),
]
_CONTROL_NAMES = ("control", "vehicle", "dmso", "untreated")
_MAX_DRAWN_TREATMENTS = 60


@dataclass
class _Survey:
    """What one file holds, or its `problem`."""

    wells: pd.DataFrame = field(default_factory=pd.DataFrame)
    metrics: pd.DataFrame = field(default_factory=pd.DataFrame)
    positions_um: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    problem: str = ""
    warnings: list[str] = field(default_factory=list)


def _survey(path: Path, reading: Json, bin_ms: float) -> _Survey:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            analyzer = read_plate(path, **reading)
        plate = Plate.from_analyzer(analyzer, str(path))
        check_counts(plate.counts(bin_ms, None))
        return _Survey(
            well_table(analyzer),
            compute_well_metrics(analyzer),
            plate.positions_um,
            warnings=[str(each.message) for each in caught],
        )
    except Exception as error:  # whatever is wrong with one file, the others go on
        return _Survey(problem=" ".join(str(error).split()) or type(error).__name__)


def run_screen(
    files: list[Path],
    output: Path,
    *,
    plate_map: Path | None,
    model: Path | None,
    control: str | None,
    hits_by_plate: bool,
    bin_ms: float | None,
    duration_s: float | None,
    n_wells: int | None,
    seed: int,
    n_jobs: int,
    overwrite: bool,
) -> tuple[Path, list[str]]:
    """Returns the report's path, and what was wrong with each file that was left out."""
    refuse_to_overwrite(output, [] if overwrite else _OUTPUTS, "pass --overwrite")
    reading = {"plate_map": plate_map and read_plate_map(plate_map), "duration_s": duration_s, "n_wells": n_wells}
    given = None if model is None else given_or_new(RollAE, model, None, {})
    bin_ms = resolve_bin_ms(bin_ms, given, DEFAULT_BIN_MS)
    output.mkdir(parents=True, exist_ok=True)
    files = list({path.resolve(): path for path in files}.values())
    stems = [path.name.removesuffix(".gz").rpartition(".")[0] or path.name for path in files]
    paths = dict(zip(stems if len(set(stems)) == len(stems) else map(str, files), files, strict=True))
    surveys = dict(
        zip(
            paths,
            in_parallel((delayed(_survey)(path, reading, bin_ms) for path in files), n_jobs, "read plates", len(files)),
            strict=True,
        )
    )
    _leave_out_other_layouts(surveys, given)
    good = {name: survey for name, survey in surveys.items() if not survey.problem}
    problems = {paths[name]: survey.problem for name, survey in surveys.items() if survey.problem}
    skipped = [problem if str(path) in problem else f"{path}: {problem}" for path, problem in problems.items()]
    if not good:
        raise ValueError(f"No plate could be used. {skipped[0]}")
    for message in (message for survey in good.values() for message in survey.warnings):
        warnings.warn(message, stacklevel=2)

    wells, metrics = (
        stack_plates(list(good), [getattr(survey, part) for survey in good.values()]) for part in ("wells", "metrics")
    )
    treatments, controls = _treatments_and_controls(wells, control)
    if control is not None and not controls.any():
        raise ValueError(f"No well is treated with {control!r}. The treatments are {sorted(set(treatments) - {''})}.")
    sources = {name: partial(_read_quietly, paths[name], reading) for name in good}
    embeddings, fitted = embed_wells(sources, model=given, bin_ms=bin_ms, seed=seed, n_jobs=n_jobs, return_model=True)

    page = Page("spikelatent screen")
    page.section("Plates")
    page.text(
        f"{len(good)} of {len(files)} plates were used, with {len(wells)} wells; {wells['empty'].sum()} of these "
        "have no spikes."
    )
    rows = {
        name: (str(paths[name]), not survey.problem, survey.problem or " ".join(survey.warnings))
        for name, survey in surveys.items()
    }
    page.table(
        "plates", pd.DataFrame.from_dict(rows, orient="index", columns=["file", "used", "note"]).rename_axis("plate")
    )
    page.table("wells", wells)
    page.section("Hits")
    try:
        _add_hits(page, embeddings, wells, treatments, controls, hits_by_plate)
    except ValueError as error:
        page.text(f"No test was made. {error}")
        warnings.warn(f"No hits were tested. {error}", stacklevel=2)
    page.section("Embeddings")
    labels = treatments.mask(controls, "(controls)").replace("", "(not given)")
    page.figure("embeddings", widgets.plot_well_embeddings, embeddings, labels if labels.nunique() > 1 else None)
    page.table("embeddings", embeddings)
    page.settings(
        "parameters", fitted.get_params() | {"bin_ms": bin_ms, "model": model, "plate_map": plate_map, "seed": seed}
    )
    page.section("Metrics")
    page.figure(
        "metrics",
        widgets.plot_plate,
        metrics["firing_rate_hz"].groupby("well", sort=False).mean().rename("mean firing rate (Hz)"),
    )
    page.table("metrics", metrics)
    fitted.save(output / MODEL_NAME)
    for name in {"hits.csv", "dose_response.csv"} - set(page.tables):  # an earlier run's would pass for this one's
        (output / name).unlink(missing_ok=True)
    return page.write(output, overwrite), skipped


def _read_quietly(path: Path, reading: Json) -> SortingAnalyzer:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the survey has given them
        return read_plate(path, **reading)


def _leave_out_other_layouts(surveys: dict[str, _Survey], model: RollAE | None) -> None:
    """One model embeds one kind of well: the given model's, or else the commonest."""
    readable = [survey for survey in surveys.values() if not survey.problem]
    layouts = Counter(tuple(map(tuple, survey.positions_um)) for survey in readable)
    for survey in readable:
        try:
            site_order(
                "The plate",
                survey.positions_um,
                model.assumptions_["positions_um"] if model else np.array(layouts.most_common(1)[0][0]),
            )
        except ValueError as error:
            survey.problem = str(error)


def _treatments_and_controls(wells: pd.DataFrame, control: str | None) -> tuple[pd.Series, pd.Series]:
    wells = wells.reindex(columns=["treatment", "control"]).astype(object)
    treatments = wells["treatment"].fillna("").astype(str)
    if control is not None:
        return treatments, treatments.str.lower() == control.lower()
    return treatments, treatments.str.lower().isin(_CONTROL_NAMES) | wells["control"].eq(True)


def _add_hits(
    page: Page,
    embeddings: pd.DataFrame,
    wells: pd.DataFrame,
    treatments: pd.Series,
    controls: pd.Series,
    by_plate: bool,
) -> None:
    wells = wells.reindex(columns=["dose", "active", "empty"])
    used = ((treatments != "") | controls) & wells["active"].ne(False) & controls.groupby("plate").transform("any")
    if not (used & ~controls).any():
        raise ValueError(
            "No plate has both treated wells and controls. Give --plate-map, and name the controls with --control."
        )
    embeddings, treatments, controls, doses = embeddings[used], treatments[used], controls[used], wells["dose"][used]
    if by_plate:
        parts = {
            name: part.index for name, part in controls.groupby("plate", sort=False) if 2 <= part.sum() < len(part)
        }
        hits = pd.concat(
            {name: find_hits(embeddings.loc[rows], treatments, controls) for name, rows in parts.items()},
            names=["plate"],
        )
    else:
        hits = find_hits(embeddings, treatments, controls)
    page.text(
        f"{hits['hit'].sum()} of {len(hits)} tests differ from the controls, at a 5% chance of any false hit"
        + (
            " on each plate."
            if by_plate
            else ". Plates count as independent; for repeated recordings of a plate, use --hits-by-plate."
        )
    )
    if n_silent := wells["empty"][used][controls].sum():
        page.text(f"{n_silent} of {controls.sum()} controls have no spikes, so a hit may only mean a living culture.")
    page.table("hits", hits, opened=True)
    if treatments.nunique() <= _MAX_DRAWN_TREATMENTS:
        page.figure(
            "treatments",
            widgets.plot_treatment_tree,
            cluster_treatments(embeddings, treatments.mask(controls, "(controls)")),
        )
    dosed = controls | (doses > 0)
    if (dosed & ~controls).any() and not by_plate:
        curves, distances = dose_response(embeddings[dosed], treatments, doses, controls)
        page.figure("dose_response", widgets.plot_dose_response, curves, distances)
        page.table("dose_response", curves)
