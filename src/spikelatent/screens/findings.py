"""A screen's results in sentences: what changed, by how much, and how sure that is."""

import numpy as np
import pandas as pd

from .tables import Tables

METRIC_NAMES = {
    "firing_rate_hz": "firing rate",
    "n_active_electrodes": "number of active electrodes",
    "isi_cv": "irregularity of firing",
    "burst_rate_hz": "burst rate",
    "burst_duration_s": "burst duration",
    "burst_spikes": "number of spikes in a burst",
    "burst_spike_share": "share of spikes in bursts",
    "network_burst_rate_hz": "network burst rate",
    "network_burst_duration_s": "network burst duration",
    "network_burst_spikes": "number of spikes in a network burst",
    "synchrony": "synchrony",
}
_MOST_METRICS, _MOST_NAMES = 3, 12


def state_findings(tables: Tables, group_by: str, replicate: str, alpha: float, correction: str) -> list[str]:
    hits = tables.hits
    promise = (
        f"a {alpha:.0%} chance of any false hit" if correction == "holm" else f"a false discovery rate of {alpha:.0%}"
    )
    found, others = hits[hits["hit"]], [_title(key) for key in hits.index[~hits["hit"]]]
    each = " for each file" * (hits.index.nlevels > 1)
    sentences = [f"{len(found)} of {len(hits)} comparisons by {group_by} differ from the controls, at {promise}{each}."]
    for key, hit in found.iterrows():
        labels = dict(zip(hits.index.names, key if hits.index.nlevels > 1 else [key], strict=True))
        effects, curves, doses = (
            rows_of(table, labels) for table in (tables.effects, tables.curves, tables.dose_effects)
        )
        sentences.append(
            f"{_title(key)} differs from the controls (adjusted p = {hit['p_adjusted']:.2g}, {hit['n_replicates']} {replicate} "
            f"replicates). {_what_changed(effects, doses)}{_potency(curves)}"
        )
    if others:
        more = f" and {len(others) - _MOST_NAMES} more" * (len(others) > _MOST_NAMES)
        sentences.append(
            f"No difference was shown for {', '.join(others[:_MOST_NAMES])}{more}. That does not rule one out; see the "
            "intervals of the effects."
        )
    return sentences


def rows_of(table: pd.DataFrame, labels: dict[str, object]) -> pd.DataFrame:
    return (
        table[np.all([[cell == value for cell in table[name]] for name, value in labels.items()], axis=0)]
        if len(table)
        else table
    )


def _title(key: object) -> str:
    return f"{key[1]} in {key[0]}" if isinstance(key, tuple) else str(key)


def _what_changed(effects: pd.DataFrame, by_dose: pd.DataFrame) -> str:
    named, start = effects["metric"][effects["significant"]], "Against the controls, "
    if by_dose["dose"].nunique() > 1:
        effects = by_dose[by_dose["dose"] == by_dose["dose"].max()]
        start = f"At {effects['dose'].iloc[0]:g} {effects['dose_unit'].iloc[0]}".rstrip() + ", "
    shown = effects[effects["metric"].isin(named) & effects["percent_of_control"].notna()].head(_MOST_METRICS)
    if shown.empty:
        return "Its pattern of activity differs as a whole, and no single metric shows that by itself."
    parts = [
        f"the {METRIC_NAMES.get(row.metric, row.metric)} is {row.percent_of_control:.0f}%"
        + " of control" * start.startswith("At")
        + f" (95% interval {row.low:.0f} to {row.high:.0f})" * bool(np.isfinite(row.high))
        for row in shown.itertuples()
    ]
    return start + "; ".join(parts) + "."


def _potency(curves: pd.DataFrame) -> str:
    if (fitted := curves[curves["ec50"].notna()]).empty:
        return ""
    curve = fitted.iloc[0]
    metric, dose = (
        METRIC_NAMES.get(curve["metric"], curve["metric"]),
        f"{curve['ec50']:.2g} {curve['dose_unit']}".rstrip(),
    )
    if curve["outside_doses"]:
        return f" The EC50 for the {metric} lies outside the doses tested, so its value of {dose} is a guess."
    high = f"{curve['ec50_high']:.2g}" if np.isfinite(curve["ec50_high"]) else "beyond the highest dose"
    return f" The EC50 for the {metric} is {dose} (95% interval {curve['ec50_low']:.2g} to {high})."
