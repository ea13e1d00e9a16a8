"""Which wells are compared with which, and what counts as a replicate."""

import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..io.tables import column_key
from ..io.well_columns import MICROMOLAR, one_spelling
from .samples import Recording
from .survey import Survey

_CONTROL_NAMES = (
    "control",
    "controls",
    "ctrl",
    "ctl",
    "vehicle",
    "veh",
    "dmso",
    "untreated",
    "wt",
    "wild_type",
    "wildtype",
)
_OTHER_GROUPS, _REPLICATE_KEYS = (
    ("genotype", "condition", "group", "plate_group", "cell_line"),
    ("culture", "batch", "div0"),
)
_AGE = re.compile(r"(?<![a-z])(?:div|day)[ _-]?(\d+)", re.IGNORECASE)
_SERIAL = re.compile(r"^.*?(?<![\d-])(?:[A-Za-z]+\d{3,4}-\d{2,4}|\d{2,3}-\d{4})(?![\d-])")
_LEAST_LIKENESS, _LIKENESS_SD = 0.25, 6.0


class NoComparison(ValueError):
    """The design leaves nothing to test."""


@dataclass(frozen=True)
class Design:
    """For each well of each recording: `group`, `dose`, `dose_unit`, `is_control`, and `replicate`, which is "" for a well."""

    group_by: str
    wells: pd.DataFrame
    replicate_name: str
    plates_have_controls: bool


def describe_recordings(recordings: list[Recording], surveys: Mapping[Hashable, Survey]) -> pd.DataFrame:
    """Each recording's `physical_plate`, `time` and whether it is a `baseline`."""
    plates = [each.plate for each in recordings]
    unnamed = [index for index, plate in enumerate(plates) if not plate]
    for index, plate in zip(unnamed, _evident_plates([recordings[index] for index in unnamed], surveys), strict=True):
        plates[index] = plate
    ages = [_AGE.search(str(each.name)) for each in recordings]
    times = [
        float(age[1]) if age and np.isnan(each.time) else each.time for each, age in zip(recordings, ages, strict=True)
    ]
    index = pd.Index([each.name for each in recordings], tupleize_cols=False, name="plate")
    return pd.DataFrame(
        {"physical_plate": plates, "time": times, "baseline": [each.baseline for each in recordings]}, index
    )


def _evident_plates(recordings: list[Recording], surveys: Mapping[Hashable, Survey]) -> list[str]:
    """Recordings are one plate if they share a serial number, a name but for the age, or their busy electrodes."""
    names, alike, links = [str(each.name) for each in recordings], dict[object, list[int]](), list[tuple[int, int]]()
    found = [surveys[each.name] for each in recordings]
    for index, (name, each) in enumerate(zip(names, found, strict=True)):
        serial = _SERIAL.match(name)
        key = each.serial or (
            serial[0] if serial else re.sub(r"\(\d{3}\)", "", _AGE.sub("", name)) if len(each.wells) > 1 else index
        )
        alike.setdefault(key, []).append(index)
    links += [pair for members in alike.values() for pair in pairwise(members)]
    for size in {len(each.fingerprint) for each in found}:
        members = np.flatnonzero([len(each.fingerprint) == size for each in found])
        prints = np.array([found[index].fingerprint for index in members])
        prints /= np.linalg.norm(prints, axis=1, keepdims=True) + 1e-9
        by_chance = np.sqrt(prints**2 @ (prints**2).T)
        links += members[
            np.argwhere(prints @ prints.T > np.maximum(_LEAST_LIKENESS, _LIKENESS_SD * by_chance))
        ].tolist()
    if not names:
        return []
    pairs = np.array(links, int).reshape(-1, 2).T
    parts = connected_components(coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(names),) * 2), directed=False)[
        1
    ]
    plates = pd.Series(names).groupby(parts).transform("first")
    if repeated := [", ".join(own[:4]) for own in pd.Series(names).groupby(parts).agg(list) if len(own) > 1]:
        warnings.warn(
            f"These recordings are evidently of one plate, so each of its wells counts once: {'; '.join(repeated[:3])}"
            f"{'; and others' * (len(repeated) > 3)}. A sample sheet with a column 'plate' can say otherwise.",
            stacklevel=2,
        )
    return plates.tolist()


def _text(wells: pd.DataFrame, column: str) -> pd.Series:
    cells = wells[column].astype(object).fillna("") if column in wells else pd.Series("", wells.index)
    return cells.map(lambda cell: f"{cell:g}" if isinstance(cell, float) else str(cell)).astype(str)


def read_design(wells: pd.DataFrame, group_by: str, control: str | None) -> Design:
    """`wells` has the columns of `describe_recordings`, and whatever the files and maps say."""
    group_by = _grouping(wells, group_by)
    groups = one_spelling(_text(wells, group_by), "The screen")
    doses, units = _doses(wells, groups) if group_by == "treatment" else (pd.Series(np.nan, wells.index), "")
    is_control = (
        groups.map(column_key).isin(_CONTROL_NAMES) if control is None else groups.str.lower() == str(control).lower()
    )
    if control is not None and not is_control.any():
        raise ValueError(f"No well has the {group_by} {control!r}. There are {sorted(set(groups) - {''})}.")
    if control is None and "control" in wells and (group_by == "treatment" or not is_control.any()):
        is_control |= wells["control"].eq(True)
    if (undosed := (doses == 0) & ~is_control & (doses > 0).any()).any():
        is_control |= undosed
        warnings.warn(f"{undosed.sum()} wells with a dose of 0 count as controls.", stacklevel=2)
    design = pd.DataFrame(
        {"group": groups, "dose": doses.mask(is_control), "dose_unit": units, "is_control": is_control}
    )
    after = ~wells["baseline"]
    if not (is_control & after).any() or not ((groups != "") & ~is_control & after).any():
        raise NoComparison(
            f"There are not both controls and other wells with a {group_by}. Give a plate_map, and name the controls with "
            f"control={'' if groups.eq('').all() else f' out of {sorted(set(groups) - {str()})}'}."
        )
    by_recording = (
        pd.DataFrame({"control": is_control, "other": (groups != "") & ~is_control})[after].groupby("plate").any()
    )
    have_controls = bool(by_recording.all(axis=1).any())
    name, replicates = next(
        ((key, _text(wells, key)) for key in _REPLICATE_KEYS if key in wells and _text(wells, key).ne("").any()),
        ("", None),
    )
    if replicates is not None and replicates[after].replace("", None).nunique() < 2:
        warnings.warn(f"All wells are of one {name}, so the findings hold for that {name} alone.", stacklevel=2)
        replicates = None
    if replicates is not None:
        return Design(
            group_by,
            design.assign(replicate=replicates.mask(replicates == "", wells["physical_plate"])),
            name.replace("div0", "culture"),
            have_controls,
        )
    if not have_controls:
        warnings.warn(
            "No plate has both controls and other wells, so whole plates are compared, each as one replicate.",
            stacklevel=2,
        )
        return Design(group_by, design.assign(replicate=wells["physical_plate"]), "plate", False)
    return Design(group_by, design.assign(replicate=""), "well", True)


def _grouping(wells: pd.DataFrame, group_by: str) -> str:
    key = column_key(group_by)
    if key != "treatment":
        if found := next((name for name in (group_by, key, f"plate_{key}") if name in wells), None):
            return found
        raise ValueError(f"group_by is {group_by!r}, and the wells have only the columns {', '.join(wells.columns)}.")
    if _text(wells, key).eq("").all() and (
        other := next((name for name in _OTHER_GROUPS if _text(wells, name).nunique() > 1), None)
    ):
        warnings.warn(f"No well has a treatment, so they are compared by {other}.", stacklevel=2)
        return other
    return key


def _doses(wells: pd.DataFrame, groups: pd.Series) -> tuple[pd.Series, pd.Series]:
    """In one unit for each treatment, since plates' maps may differ."""
    doses = pd.to_numeric(wells["dose"], errors="coerce") if "dose" in wells else pd.Series(np.nan, wells.index)
    units = _text(wells, "dose_unit").mask(~(doses > 0)).replace("", None)
    mixed = units.groupby(groups).transform("nunique") > 1
    if (odd := mixed & units.notna() & ~units.isin(MICROMOLAR)).any():
        raise ValueError(
            f"The doses of {groups[odd].iloc[0]!r} are in {units[odd].iloc[0]} and in another unit. Use one."
        )
    doses = doses.mask(mixed, (doses * units.map(MICROMOLAR).fillna(1.0).astype(float)).round(12))
    return doses, units.mask(mixed, "uM").groupby(groups).transform("first").fillna("")
