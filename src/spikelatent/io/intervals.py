"""Trials, laps and stimuli, from arrays, tables, files, Neo or SpikeInterface, as one kind of table."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from spikeinterface.core import BaseEvent

from ..core.checks import check_labels
from ..core.clock import Clock
from ..core.model_files import PathLike
from ..core.types import Json, Labels
from .neo_blocks import seconds
from .tables import Table, column_key, parse_numbers, read_utf8, split_rows

if TYPE_CHECKING:
    import neo

Intervals: TypeAlias = (
    "ArrayLike | PathLike | pd.DataFrame | Json | BaseEvent | neo.Epoch | neo.Event | Sequence[Intervals]"
)
_COLUMNS = {
    "start_s": ("start_s", "start", "start_time", "onset_s", "onsets_s", "onset", "time_s", "time", "times"),
    "stop_s": ("stop_s", "stop", "stop_time", "end_s", "end"),
    "duration_s": ("duration_s", "duration"),
    "label": ("label", "labels", "condition", "stimulus"),
    "segment_index": ("segment_index", "segment"),
}


def read_intervals(
    name: str, given: Intervals, clock: Clock, labels: Labels | None = None, *, need_stops: bool
) -> Json:
    """Lists ``segment_index``, ``start_s``, ``label`` and, if needed, ``stop_s``: a form that this function reads too.

    A list of arrays, tables or Neo objects has an entry for each segment.
    """
    n_segments = len(clock.segments)
    given = list(map(_opened, given)) if isinstance(given, list | tuple) else _opened(given)
    if isinstance(given, BaseEvent):
        parts = [_from_event(given, segment) for segment in range(given.get_num_segments())]
    elif isinstance(given, list | tuple) and _is_by_segment(given, need_stops):
        parts = list(given)
    else:
        parts = [given]
    if len(parts) not in (1, n_segments):
        raise ValueError(
            f"{name} has {len(parts)} parts for {n_segments} segments. Give one for each, or one table with "
            "segment_index."
        )
    tables = [_table(name, part, need_stops) for part in parts]
    if len(parts) < n_segments and "segment_index" not in tables[0]:
        raise ValueError(
            f"The analyzer has {n_segments} segments. Give {name} as a list with an entry for each, or with a "
            "column segment_index."
        )
    table = pd.concat(
        [part.assign(segment_index=part.get("segment_index", index)) for index, part in enumerate(tables)]
    )
    if len(table) == 0:
        raise ValueError(f"{name} is empty.")
    if need_stops and "stop_s" not in table:
        raise ValueError(f"{name} needs a stop or a duration for each start.")
    times = {column: table[column].to_numpy("float64") for column in ("start_s", "stop_s")[: 1 + need_stops]}
    if not np.isfinite(list(times.values())).all():
        raise ValueError(f"{name} holds a time that is NaN or infinite. Drop that row.")
    if not table["segment_index"].isin(range(n_segments)).all():
        raise ValueError(f"{name} has a segment_index outside 0 to {n_segments - 1}.")
    # A few trials may lie outside a recording, and are left out. No window may.
    edges = clock.given(
        name, table["segment_index"].astype(int), np.column_stack(list(times.values())), 0 if need_stops else 0.5
    )
    labels = table.get("label", [""] * len(table)) if labels is None else labels
    return {
        "segment_index": table["segment_index"].astype(int).tolist(),
        **dict(zip(times, edges.T.tolist(), strict=True)),
        "label": check_labels("labels", labels, len(table)).tolist(),
    }


def _opened(given: Any) -> Any:
    if isinstance(given, str | os.PathLike):
        return _read_file(given)
    return given.to_dataframe() if hasattr(given, "to_dataframe") else given  # an NWB table, such as the trials


def _read_file(path: PathLike) -> pd.DataFrame:
    content = read_utf8(path)
    table = Table.find(path, content, lambda keys: not set(keys).isdisjoint(_COLUMNS["start_s"]))
    if table is None:
        raise ValueError(f"{path} needs a column start_s or onset_s, in seconds.")
    delimiter = table.delimiter if len(table.keys) > 1 else "\t"  # in a single column, a comma marks decimals
    rows = dict(list(enumerate(split_rows(content, delimiter), 1))[table.header_row + 1 :])
    rows = {number: row for number, row in rows.items() if any(row)}
    if long := [number for number, row in rows.items() if any(row[len(table.keys) :])]:
        raise ValueError(f"{path}, row {long[0]}, has more cells than the header. Save it with decimal points.")
    cells = pd.DataFrame(list(rows.values()), list(rows)).reindex(columns=range(len(table.keys)))
    numeric = {key for column, keys in _COLUMNS.items() if column != "label" for key in keys}
    return pd.DataFrame(
        {
            key: parse_numbers(cells[at], path) if key in numeric else cells[at].fillna("")
            for at, key in enumerate(table.keys)
        }
    )


def _is_neo(given: object) -> bool:
    return hasattr(given, "times") and hasattr(given, "annotations")


def _is_table(given: object) -> bool:
    return isinstance(given, pd.DataFrame | dict) or bool(getattr(getattr(given, "dtype", None), "names", None))


def _without_units(given: Any) -> Any:
    """Quantities as seconds, also inside lists and dicts, where numpy and pandas would drop their unit."""
    if isinstance(given, dict):
        return {key: _without_units(value) for key, value in given.items()}
    if isinstance(given, list | tuple):
        return list(map(_without_units, given))
    return seconds(given)[()] if hasattr(given, "rescale") else given


def _is_by_segment(given: Sequence[ArrayLike], need_stops: bool) -> bool:
    if len(given) == 0:
        return False
    first = given[0]
    if _is_table(first) or _is_neo(first):
        return True
    return np.ndim(first) == 1 + need_stops or (np.ndim(first) == 1 and np.size(first) == 0)


def _from_event(event: BaseEvent, segment: int) -> pd.DataFrame:
    """Events of all channels, in order of time. Those without a label of their own get their channel's name."""
    tables = []
    for channel in event.channel_ids:
        marks = event.get_events(channel_id=channel, segment_index=segment)
        table = pd.DataFrame(marks if marks.dtype.names else {"time": marks}).rename(columns={"timestamp": "time"})
        tables.append(
            table.assign(label=table["label"].replace("", str(channel)) if "label" in table else str(channel))
        )
    return pd.concat(tables).sort_values("time", kind="stable")


def _table(name: str, given: Any, need_stops: bool) -> pd.DataFrame:
    if _is_neo(given):
        table = pd.DataFrame(
            {"start_s": seconds(given.times), "label": given.labels.astype(str) if len(given.labels) else ""}
        )
        return (
            table.assign(stop_s=table["start_s"] + seconds(given.durations)) if hasattr(given, "durations") else table
        )
    given = _without_units(given)
    if _is_table(given):
        source = pd.DataFrame(given).rename(columns=column_key)
        found = {column: next((key for key in keys if key in source), None) for column, keys in _COLUMNS.items()}
        if found["start_s"] is None:
            raise ValueError(f"{name} needs a column start_s; it has {list(source)}.")
        table = pd.DataFrame({column: source[key] for column, key in found.items() if key})
        return (
            table.assign(stop_s=table["start_s"] + table["duration_s"])
            if "duration_s" in table and "stop_s" not in table
            else table
        )
    try:
        values = np.asarray(given, dtype="float64")
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be times, a table, or Neo or SpikeInterface events; got a {type(given).__name__}."
        ) from None
    if values.size and values.shape[1:] != ((2,) if need_stops else ()):
        raise ValueError(
            f"{name} must have the shape {'(n, 2), of starts and stops' if need_stops else '(n,)'}; got {values.shape}."
        )
    return pd.DataFrame(values.reshape(-1, 1 + need_stops), columns=["start_s", "stop_s"][: 1 + need_stops])
