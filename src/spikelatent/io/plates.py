"""From electrode names like ``A1_23`` and spike times to an analyzer of the whole plate."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_choice
from ..core.model_files import PathLike
from ..probes.layouts import PLATES, USUAL_LAYOUTS, WELL_LAYOUTS, plate_probe, well_names
from .analyzers import build_analyzer, sorting_from_times
from .plate_maps import plate_rows, read_map_rows
from .well_columns import well_name

PlateMap: TypeAlias = PathLike | pd.DataFrame | None
_ELECTRODE = re.compile(r"(.+?)[_\- ](\d\d)")
# SpikeInterface gives these properties a meaning of its own.
_RESERVED = ("group", "location", "main_channel_id", "electrode")


def electrode_name(text: str) -> str | None:
    """The usual spelling, "A1_23", of names like "a01_23"; None for anything else."""
    match = _ELECTRODE.fullmatch(text.strip())
    return f"{well}_{match[2]}" if match and (well := well_name(match[1])) else None


def plate_size(description: str) -> int | None:
    """The number of wells in a text like "CytoView MEA 24"."""
    return next((int(number) for number in re.findall(r"\d+", description) if int(number) in PLATES), None)


def plate_analyzer(
    source: object,
    times_s: np.ndarray,
    electrode_of_spike: np.ndarray,
    electrodes: Sequence[str],
    *,
    rate_hz: float,
    start_s: float,
    duration_s: float | None,
    n_wells: int | None,
    layout: str | None = None,
    pitch_um: float | None = None,
    wells: pd.DataFrame | None = None,
    meta: Mapping[str, object] | None = None,
    serial: str | None = None,
    switched_off: Sequence[str] = (),
    plate_map: PlateMap,
    format: str,
    folder: PathLike | None,
) -> SortingAnalyzer:
    """An analyzer with a unit for every electrode of the plate. `electrode_of_spike` indexes `electrodes`."""
    names = [electrode_name(text) or "" for text in electrodes]
    if "" in names:
        raise ValueError(f"{source}: {electrodes[names.index('')]!r} is not an electrode. Names look like A1_23.")
    seen_wells, seen_electrodes = ({name.split("_")[part] for name in names} for part in (0, 1))
    mapped = None
    if plate_map is not None:
        rows, map_name = (
            (plate_map, "plate_map") if isinstance(plate_map, pd.DataFrame) else (read_map_rows(plate_map), plate_map)
        )
        mapped = plate_rows(rows, [*filter(None, [serial]), Path(str(source)).name], map_name)
    listed = seen_wells.union(*(table.index for table in (wells, mapped) if table is not None))
    if n_wells is None:
        n_wells = next((size for size in PLATES if listed <= set(well_names(size))), max(PLATES))
        if len(listed) < n_wells:
            warnings.warn(
                f"{source} does not name its plate; assuming {n_wells} wells. Pass n_wells to set it.", stacklevel=3
            )
    if outside := sorted(listed - set(well_names(n_wells))):
        raise ValueError(
            f"{source}: a plate of {n_wells} wells has no well {outside[0]}. Check n_wells and the plate map."
        )
    candidates = [USUAL_LAYOUTS[n_wells], *WELL_LAYOUTS] if layout is None else [layout]
    check_choice("layout", candidates[0], WELL_LAYOUTS)
    layout = next((name for name in candidates if seen_electrodes <= set(WELL_LAYOUTS[name])), None)
    if layout is None:
        stray = sorted(seen_electrodes - set(WELL_LAYOUTS[candidates[-1]]))[0]
        raise ValueError(f"{source}: a well with the layout {candidates[-1]} has no electrode {stray}.")

    probe = plate_probe(n_wells, layout, pitch_um)
    unit_ids = np.asarray(probe.contact_ids, dtype=str)
    units = pd.Index(unit_ids).get_indexer(names)[electrode_of_spike]
    sorting = sorting_from_times([times_s - start_s], [units], unit_ids, rate_hz)
    properties = {"well": np.asarray(probe.shank_ids, dtype=str)}
    properties |= plate_properties(meta or {}, len(unit_ids)) | _well_properties(wells, mapped, properties["well"])
    if (off := _switched_off(switched_off, properties.pop("switched_off", None), unit_ids)).any():
        properties["switched_off"] = off
    for name, values in properties.items():
        sorting.set_property(name, values)
    return build_analyzer(
        sorting,
        probe,
        None if duration_s is None else [duration_s],
        channel_properties=properties,
        notes={"starts_s": [start_s]} | ({"serial": serial} if serial else {}),
        format=format,
        folder=folder,
    )


def _switched_off(names: Sequence[str], listed: np.ndarray | None, electrodes: np.ndarray) -> np.ndarray:
    """`listed` is the map's column, which gives each well's electrodes as in "11 23"."""
    wanted = [electrode_name(name) or name for name in ([names] if isinstance(names, str) else names)]
    for electrode, text in zip(electrodes, () if listed is None else listed, strict=False):
        wanted += [
            f"{electrode.split('_')[0]}_{number}" for number in re.findall(r"(?<![A-Za-z\d])\d\d(?![\d_])", text)
        ]
    if unknown := sorted(set(wanted) - set(electrodes)):
        raise ValueError(
            f"switched_off names {unknown[0]!r}, which is no electrode of the plate. Names look like A1_23."
        )
    return np.isin(electrodes, wanted)


def plate_properties(meta: Mapping[str, object], n_channels: int) -> dict[str, np.ndarray]:
    """What a file says of the whole plate, for each of its channels."""
    return {
        f"plate_{name}" if name in (*_RESERVED, "well") else name: np.full(n_channels, value)
        for name, value in meta.items()
    }


def _well_properties(own: pd.DataFrame | None, mapped: pd.DataFrame | None, wells: np.ndarray) -> dict[str, np.ndarray]:
    """Columns of the file's own table of wells, overridden by the plate map in the wells that it lists."""
    properties: dict[str, np.ndarray] = {}
    for table in (own, mapped):
        if table is None or len(table) == 0:
            continue
        rows = table.index.get_indexer(wells)
        for name, column in table.items():
            values = column.to_numpy(dtype=None if column.dtype.kind in "bf" else str)
            blank = {"b": name == "active", "f": np.nan}.get(values.dtype.kind, "")
            key = f"plate_{name}" if name in _RESERVED else str(name)
            properties[key] = np.where(rows >= 0, values[rows], properties.get(key, blank))
    return properties
