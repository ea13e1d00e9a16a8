"""Quality control: which wells are left out and why, and how sound each plate is."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from .design import Design

_OUTLYING_SD, _LEAST_SD, _EDGE_P = 4.0, 0.4, 0.01
DEAD_CONTROL, OUTLYING_CONTROL = "a control with too few active electrodes", "a control far from the others"


def at_baseline(wells: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """For each row, the mean of `table` over the baselines of the same well; NaN without any."""
    keys = pd.MultiIndex.from_arrays([wells["physical_plate"], wells.index.get_level_values("well")])
    means = table.set_axis(keys)[wells["baseline"].to_numpy()].groupby(level=[0, 1]).mean()
    return means.reindex(keys).set_axis(wells.index)


def reasons_to_leave_out(
    wells: pd.DataFrame, metrics: pd.DataFrame, design: Design | None, min_active: int | None
) -> pd.Series:
    """ "" for a well that is used. Only a control can fail by what it does after dosing; a drug may silence the others."""
    reasons = pd.Series("", wells.index, dtype=object)

    def note(reason: str, failed: pd.Series) -> None:
        reasons[failed & (reasons == "")] = reason

    least = np.ceil(wells["n_electrodes"].clip(upper=16) / 4) if min_active is None else min_active
    before = at_baseline(wells, metrics[["n_active_electrodes", "firing_rate_hz"]])
    note("excluded by the map or the file", wells.reindex(columns=["active"])["active"].eq(False))
    note("all its electrodes are switched off", wells["n_electrodes"] == 0)
    note("too few active electrodes at baseline", before["n_active_electrodes"] < least)
    if design is None:
        return reasons
    is_control, after = design.wells["is_control"], ~wells["baseline"]
    note(f"it has no {design.group_by}", (design.wells["group"] == "") & ~is_control & after)
    dead = is_control & after & (metrics["n_active_electrodes"] < least) & (reasons == "")
    # In a young culture most controls are quiet, and then that is no fault.
    rare = dead.groupby("plate").transform("sum") < (is_control & (reasons == "")).groupby("plate").transform("sum") / 2
    note(DEAD_CONTROL, dead & rare)
    if (quiet := dead & ~rare).any() and design.plates_have_controls:
        names = list(map(str, quiet.index[quiet].unique("plate")))
        warnings.warn(
            f"Half or more of the controls are all but silent in {', '.join(names[:5])}. A hit there may "
            "only mean a living culture.",
            stacklevel=2,
        )
    logs = np.log((metrics["firing_rate_hz"] + 0.01) / (before["firing_rate_hz"] + 0.01).fillna(1)).where(
        is_control & after & (reasons == "")
    )
    off = (logs - logs.groupby("plate").transform("median")).abs()
    spread = (1.4826 * off.groupby("plate").transform("median")).clip(lower=_LEAST_SD)
    note(OUTLYING_CONTROL, (off > _OUTLYING_SD * spread) & (logs.groupby("plate").transform("count") >= 5))
    if design.plates_have_controls:
        note(
            "its recording has no usable control",
            after & ~(is_control & (reasons == "")).groupby("plate").transform("any"),
        )
    return reasons


def on_edge(names: pd.Index) -> np.ndarray:
    parts = names.astype(str).str.extract(r"^([A-Z])(\d+)$")
    if parts.isna().any(axis=None):
        return np.ones(len(names), bool)
    rows, columns = parts[0], parts[1].astype(int)
    return (rows.isin([rows.min(), rows.max()]) | columns.isin([columns.min(), columns.max()])).to_numpy()


def plate_quality(
    wells: pd.DataFrame, metrics: pd.DataFrame, design: Design, positive_control: str | None
) -> pd.DataFrame:
    """For each recording, on the firing rate: the controls' variation, Z', and the outer wells against the inner."""
    table = design.wells.assign(rate=metrics["firing_rate_hz"], used=wells["used"], baseline=wells["baseline"])
    if positive_control is not None and not table["group"].eq(positive_control).any():
        raise ValueError(
            f"positive_control is {positive_control!r}, and there are {sorted(set(table['group']) - {''})}."
        )
    rows, lopsided = {}, []
    for name, plate in table.groupby("plate", sort=False):
        plate = plate.assign(edge=on_edge(plate.index.get_level_values("well")))[plate["used"]]
        controls, others = plate[plate["is_control"]], plate[~plate["is_control"]]
        row = {
            "n_used": len(plate),
            "n_controls": len(controls),
            "control_cv": controls["rate"].std() / (controls["rate"].mean() or np.nan),
        }
        if positive_control is not None:
            others = others[others["group"] == positive_control]
        cells = others.groupby(["group", "dose"], dropna=False)["rate"].agg(["mean", "std"]).dropna()
        gaps = (cells["mean"] - controls["rate"].mean()).abs()
        row |= {"z_prime": np.nan, "z_prime_of": "", "edge_percent": np.nan, "edge_p": np.nan}
        if gaps.max() > 0 and not plate["baseline"].any():
            row |= {
                "z_prime": 1 - 3 * (cells["std"].iloc[gaps.argmax()] + controls["rate"].std()) / gaps.max(),
                "z_prime_of": gaps.idxmax()[0],
            }
        outer, inner = (plate["rate"][side] for side in (plate["edge"], ~plate["edge"]))
        if min(len(outer), len(inner)) >= 4 and inner.median() > 0:
            row |= {
                "edge_percent": 100 * outer.median() / inner.median(),
                "edge_p": stats.mannwhitneyu(outer, inner).pvalue,
            }
        if len(controls) > 1 and controls["edge"].all() and others["edge"].mean() < 0.5:
            lopsided.append(str(name))
        rows[name] = row
    quality = pd.DataFrame(list(rows.values()), pd.Index(list(rows), tupleize_cols=False, name="plate"))
    for name, row in quality[quality["edge_p"] < _EDGE_P / np.sqrt(len(quality))].head(5).iterrows():
        warnings.warn(
            f"In {name}, the outer wells fire at {row['edge_percent']:.0f}% of the inner ones' rate. If "
            "the treatments do not explain that, it is an edge effect.",
            stacklevel=2,
        )
    if lopsided:
        warnings.warn(
            f"In {', '.join(lopsided[:3])}{' and others' * (len(lopsided) > 3)}, all controls lie on the edge "
            "and most other wells inside, so an edge effect would pass for a hit.",
            stacklevel=2,
        )
    return quality
