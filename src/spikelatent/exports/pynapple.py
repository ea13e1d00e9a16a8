"""Events and windows as pynapple's intervals."""

from typing import TYPE_CHECKING

from spikeinterface.core import SortingAnalyzer

from ..core.spikes import Spikes, check_analyzer
from ..io.result_intervals import result_intervals, results_clock
from .extras import import_extra

if TYPE_CHECKING:
    from pynapple import IntervalSet, TsGroup

_APART_S = 1e-6


def to_pynapple(analyzer: SortingAnalyzer, segment_index: int | None = None) -> "dict[str, IntervalSet | TsGroup]":
    """Give the assemblies' events and the connectivity windows as interval sets. Needs the extra ``pynapple``.

    pynapple would merge intervals that overlap, so one that reaches into the next is cut short there.

    Parameters
    ----------
    analyzer : SortingAnalyzer
    segment_index : int, optional
        Needed if there are several segments.

    Returns
    -------
    dict
        ``"assembly_0"`` and so on, and ``"windows"``, with the tables' other columns as metadata; and ``"spikes"``, a
        TsGroup on the same clock, which SpikeInterface's own export need not be on.
    """
    check_analyzer(analyzer)
    n_segments = analyzer.get_num_segments()
    segment = 0 if segment_index is None and n_segments == 1 else segment_index
    if segment is None or segment not in range(n_segments):
        raise ValueError(f"Give segment_index from 0 to {n_segments - 1}; got {segment_index!r}.")
    if not (tables := result_intervals(analyzer)):
        raise ValueError("The analyzer has no intervals. Compute cell_assemblies or functional_connectivity first.")
    parts = {"windows": tables["connectivity_windows"]} if "connectivity_windows" in tables else {}
    if "assembly_events" in tables:
        parts |= {f"assembly_{number}": own for number, own in tables["assembly_events"].groupby("assembly")}
    pynapple, sets = import_extra("pynapple", "pynapple"), {}
    for name, table in parts.items():
        own = (
            table[table["segment_index"] == segment]
            .sort_values("start_s")
            .drop_duplicates("start_s")
            .reset_index(drop=True)
        )
        stops_s = own["stop_s"].clip(upper=own["start_s"].shift(-1) - _APART_S)
        metadata = own.drop(columns=["segment_index", "start_s", "stop_s"]) if len(own) else None
        sets[name] = pynapple.IntervalSet(own["start_s"].to_numpy(), stops_s.to_numpy(), metadata=metadata)
    spikes = Spikes.from_analyzer(analyzer, results_clock(analyzer).stored())
    times_s, clock = spikes.on_clock(segment), spikes.clock.segments[segment]
    recorded = pynapple.IntervalSet(clock.starts_s, clock.starts_s + clock.lengths_s)
    trains = {
        row: pynapple.Ts(times_s[spikes.rows[segment] == row], time_support=recorded) for row in range(spikes.n_rows)
    }
    return sets | {"spikes": pynapple.TsGroup(trains, time_support=recorded, metadata={"unit_id": analyzer.unit_ids})}
