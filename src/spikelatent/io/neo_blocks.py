"""Neo blocks to analyzers and back."""

import contextlib
import json
import warnings
from types import SimpleNamespace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_number
from ..core.model_files import PathLike, to_json_types
from ..core.notes import stored_notes
from ..core.spikes import Spikes, check_analyzer, main_channels
from ..core.types import Json
from .analyzers import build_analyzer, sorting_from_times
from .result_intervals import result_intervals, results_clock

if TYPE_CHECKING:
    import neo
    import quantities as pq
    from neo.core.baseneo import BaseNeo

    Trains: TypeAlias = neo.Block | neo.Segment | list[neo.SpikeTrain]

_FINE_RATE_HZ = 1e6
_LAYOUT = "spikelatent_layout"


def seconds(quantity: "pq.Quantity") -> np.ndarray:
    # In float64 first: rescaling float32 times would round them again.
    return np.asarray(quantity.magnitude, dtype="float64") * float(quantity.units.rescale("s"))


def from_neo(
    block: "Trains",
    *,
    probe: Probe | ProbeGroup | None = None,
    main_channel_indices: ArrayLike | None = None,
    sampling_frequency_hz: float | None = None,
    format: str = "memory",
    folder: PathLike | None = None,
) -> SortingAnalyzer:
    """Make an analyzer from Neo's spike trains.

    Each segment's start and stop, its epochs and events, and annotations that are plain numbers or text come back with
    :func:`to_neo`. Waveforms, signals and the array annotations of spike trains are not kept.

    Parameters
    ----------
    block : neo.Block, neo.Segment or list of neo.SpikeTrain
        Trains are matched across segments by an annotation ``unit_id`` or ``id``, by their names, or else by order.
    probe, main_channel_indices : optional
        As for :func:`analyzer_from_sorting`.
    sampling_frequency_hz : float, optional
        By default the trains' own rate if all spikes lie on its grid; otherwise times are rounded to a microsecond.
    format, folder
        As for ``create_sorting_analyzer``.

    Returns
    -------
    SortingAnalyzer
        With the trains' annotations as unit properties.
    """
    segments = _segments(block)
    ids = _train_ids(segments)
    first_train: dict[str | int, neo.SpikeTrain] = {}
    for segment, segment_ids in zip(segments, ids, strict=True):
        for train, unit in zip(segment.spiketrains, segment_ids, strict=True):
            first_train.setdefault(unit, train)
    index_of = {unit: index for index, unit in enumerate(first_train)}
    starts_s = [min(float(seconds(train.t_start)) for train in segment.spiketrains) for segment in segments]
    stops_s = [max(float(seconds(train.t_stop)) for train in segment.spiketrains) for segment in segments]
    times_s = [
        np.maximum(np.concatenate([seconds(train) for train in segment.spiketrains]) - start, 0)
        for segment, start in zip(segments, starts_s, strict=True)
    ]
    units = [
        np.repeat([index_of[unit] for unit in segment_ids], [len(train) for train in segment.spiketrains])
        for segment, segment_ids in zip(segments, ids, strict=True)
    ]
    rate_hz = (
        _own_rate_hz(segments[0].spiketrains[0], np.concatenate(times_s))
        if sampling_frequency_hz is None
        else sampling_frequency_hz
    )
    sorting = sorting_from_times(
        times_s, units, list(first_train), check_number("sampling_frequency_hz", rate_hz, above=0)
    )

    described = [_description(train) for train in first_train.values()]
    for name in set.intersection(*(set(train["annotations"]) for train in described)) - {"unit_id"}:
        with contextlib.suppress(ValueError):  # ragged values make no property, and stay in the notes
            values = np.array([train["annotations"][name] for train in described])
            if values.dtype.kind in "biufU":
                sorting.set_property(name, values)
    notes: Json = {
        "starts_s": starts_s,
        "block": _description(block) if hasattr(block, "segments") else {},
        "segments": [_segment_notes(segment) for segment in segments],
        "trains": {str(unit): train for unit, train in zip(first_train, described, strict=True)},
    }
    channel_properties = None
    if (layout := notes["block"].get("annotations", {}).pop(_LAYOUT, None)) and probe is None:
        layout = json.loads(layout)
        probe, channel_properties = ProbeGroup.from_dict(layout["probes"]), layout["properties"]
        known = [layout["main_channels"].get(str(unit)) for unit in first_train]
        main_channel_indices = known if main_channel_indices is None else main_channel_indices
    durations = [stop - start for start, stop in zip(starts_s, stops_s, strict=True)]
    return build_analyzer(
        sorting,
        probe,
        durations,
        main_channel_indices,
        channel_properties=channel_properties,
        notes=notes,
        format=format,
        folder=folder,
    )


def to_neo(analyzer: SortingAnalyzer) -> "neo.Block":
    """Make a Neo block, with a segment for each of the analyzer's and a spike train in seconds for each unit.

    Unit ids and properties become annotations. Times are on the clock of the analyzer's recording, or of the file or
    block that it was read from. The probe travels in an annotation, for :func:`from_neo`. The events of
    ``cell_assemblies`` and the windows of ``functional_connectivity`` become the epochs ``assembly_events`` and
    ``connectivity_windows``.

    Parameters
    ----------
    analyzer : SortingAnalyzer

    Returns
    -------
    neo.Block
    """
    import neo
    import quantities as pq

    check_analyzer(analyzer)
    results = result_intervals(analyzer)
    spikes, notes, sorting = (
        Spikes.from_analyzer(analyzer, results_clock(analyzer).stored()),
        stored_notes(analyzer),
        analyzer.sorting,
    )
    block = _restore(neo.Block(), notes.get("block", {}))
    layout = {
        "probes": analyzer.get_probegroup().to_dict(array_as_list=True),
        "properties": _plain(analyzer.rec_attributes["properties"]),
        "main_channels": dict(zip(map(str, analyzer.unit_ids), main_channels(analyzer).tolist(), strict=True)),
    }
    block.annotations[_LAYOUT] = json.dumps(to_json_types(layout))
    properties = _plain({name: sorting.get_property(name) for name in sorting.get_property_keys()})
    for index, (rows, clock) in enumerate(zip(spikes.rows, spikes.clock.segments, strict=True)):
        kept = notes["segments"][index] if "segments" in notes else {"epochs": [], "events": []}
        segment = _restore(neo.Segment(), kept)
        by_unit = np.split(
            spikes.on_clock(index)[np.argsort(rows, kind="stable")],
            np.cumsum(np.bincount(rows, minlength=spikes.n_rows)),
        )
        trains = []
        for row, unit in enumerate(analyzer.unit_ids.tolist()):
            train = neo.SpikeTrain(
                by_unit[row],
                units="s",
                t_start=clock.start_s,
                t_stop=clock.stop_s,
                sampling_rate=spikes.sampling_frequency_hz * pq.Hz,
                name=str(unit),
            )
            _restore(train, notes.get("trains", {}).get(str(unit), {}))
            train.annotations |= {name: values[row] for name, values in properties.items()} | {"unit_id": unit}
            trains.append(train)
        segment.spiketrains = trains
        for epoch in (epoch for epoch in kept["epochs"] if epoch["name"] not in results):
            marks = neo.Epoch(
                epoch["times_s"] * pq.s,
                epoch["durations_s"] * pq.s,
                np.array(epoch["labels"], dtype=str),
                array_annotations=epoch["arrays"],
            )
            segment.epochs.append(_restore(marks, epoch))
        for event in kept["events"]:
            marks = neo.Event(
                event["times_s"] * pq.s, np.array(event["labels"], dtype=str), array_annotations=event["arrays"]
            )
            segment.events.append(_restore(marks, event))
        for name, table in results.items():
            segment.epochs.append(_epoch(name, table[table["segment_index"] == index]))
        block.segments.append(segment)
    return block


def _epoch(name: str, table: pd.DataFrame) -> "neo.Epoch":
    import neo

    labels = table["label"] if "label" in table else "assembly " + table["assembly"].astype(str)
    numbers = table.drop(columns=["segment_index", "start_s", "stop_s", "label"], errors="ignore")
    return neo.Epoch(
        table["start_s"].to_numpy(),
        (table["stop_s"] - table["start_s"]).to_numpy(),
        labels.to_numpy(str),
        units="s",
        name=name,
        array_annotations={column: values.to_numpy() for column, values in numbers.items()},
    )


def _segments(block: "Trains") -> "list[neo.Segment]":
    import neo

    if isinstance(block, neo.Block | neo.Segment):
        segments = list(block.segments) if isinstance(block, neo.Block) else [block]
    elif isinstance(block, list | tuple | neo.core.spiketrainlist.SpikeTrainList):
        segments = [
            SimpleNamespace(spiketrains=list(block), epochs=[], events=[], name=None, description=None, annotations={})
        ]
    else:
        raise TypeError(
            f"block must be a neo.Block, a neo.Segment or a list of spike trains, got a {type(block).__name__}."
        )
    if not segments or any(len(segment.spiketrains) == 0 for segment in segments):
        raise ValueError("block needs at least one segment, and spike trains (even empty ones) in every segment.")
    if not all(isinstance(train, neo.SpikeTrain) for segment in segments for train in segment.spiketrains):
        raise TypeError("block must hold neo.SpikeTrain objects. If it was read with lazy=True, read it again without.")
    return segments


def _train_ids(segments: "list[neo.Segment]") -> list[list[str | int]]:
    for key in ("unit_id", "id", None):
        ids = [
            [train.annotations.get(key) if key else train.name for train in segment.spiketrains] for segment in segments
        ]
        if all(None not in row and len(set(row)) == len(row) for row in ids):
            numbered = all(isinstance(unit, int | np.integer) for row in ids for unit in row)
            return [[int(unit) if numbered else str(unit) for unit in row] for row in ids]
    if len({len(segment.spiketrains) for segment in segments}) > 1:
        raise ValueError("The segments hold different numbers of spike trains. Give each train a 'unit_id' annotation.")
    return [list(range(len(segment.spiketrains))) for segment in segments]


def _own_rate_hz(train: "neo.SpikeTrain", times_s: np.ndarray) -> float:
    rate_hz = 0.0 if train.sampling_rate is None else float(train.sampling_rate.rescale("Hz"))
    on_grid = np.allclose(times_s * rate_hz, np.rint(times_s * rate_hz), rtol=0, atol=1e-3)
    return rate_hz if rate_hz > 1 and on_grid else _FINE_RATE_HZ  # 1 Hz is Neo's default, and means unknown


def _plain(values: Json) -> Json:
    """The entries that JSON can hold without losing their meaning."""
    plain = {}
    for name, value in values.items():
        with contextlib.suppress(TypeError):
            if not hasattr(value, "units"):
                plain[name] = to_json_types(value)
    if lost := sorted(set(values) - set(plain)):
        warnings.warn(f"The annotations {lost} are not plain numbers or text, and are left out.", stacklevel=2)
    return plain


def _description(item: "BaseNeo") -> Json:
    return {"name": item.name, "description": item.description, "annotations": _plain(item.annotations)}


def _restore(item: "BaseNeo", description: Json) -> "BaseNeo":
    if "name" in description:
        item.name, item.description = description["name"], description["description"]
        item.annotations |= description["annotations"]
    return item


def _segment_notes(segment: "neo.Segment") -> Json:
    def marks(item: "neo.Epoch | neo.Event") -> Json:
        return _description(item) | {
            "times_s": seconds(item.times),
            "labels": item.labels.astype(str),
            "arrays": _plain(item.array_annotations),
        }

    return _description(segment) | {
        "epochs": [marks(epoch) | {"durations_s": seconds(epoch.durations)} for epoch in segment.epochs],
        "events": [marks(event) for event in segment.events],
    }
