"""The recordings of a screen, and what the sample sheet says of each."""

import os
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.model_files import PathLike
from ..core.spikes import check_analyzer
from ..io.detect import PlateSource, is_deferred
from ..io.plate_maps import plate_rows, read_map_rows
from ..io.plates import PlateMap
from ..io.tables import Table, column_key, read_utf8, split_rows
from ..io.well_columns import is_true

Plates: TypeAlias = Mapping[Any, PlateSource] | Iterable[PathLike] | PathLike | SortingAnalyzer
_FILE_KEYS = ("file", "filename", "file_name", "path", "recording", "name", "sample")
_PLATE_KEYS, _MAP_KEYS = ("plate", "plate_id", "barcode", "plate_sn"), ("plate_map", "map", "layout")
_TIME_KEY = re.compile(r"(time|timepoint|time_point|age|div|days?|hours?|minutes?)(_.+)?")
_BASELINE_WORDS = ("baseline", "pre", "before", "pre_dose", "predose")
_HOURS = {"s": 1 / 3600, "m": 1 / 60, "h": 1.0, "d": 24.0, "w": 168.0}


@dataclass(frozen=True)
class Recording:
    name: Hashable
    source: PlateSource
    plate: str = ""
    time: float = np.nan
    baseline: bool = False
    map_rows: pd.DataFrame | None = None
    map_name: str = "plate_map"
    columns: dict[str, str] = field(default_factory=dict)

    @property
    def path(self) -> str:
        return os.fspath(self.source) if isinstance(self.source, str | os.PathLike) else ""

    def plate_map(self, serial: str | None = None) -> pd.DataFrame | None:
        if self.map_rows is None:
            return None
        names = [name for name in (self.plate, serial, str(self.name), Path(self.path).name) if name]
        return plate_rows(self.map_rows, names, self.map_name)


def list_recordings(
    plates: Plates | None, plate_map: PlateMap, samples: PathLike | pd.DataFrame | None
) -> list[Recording]:
    sheet = None if samples is None else _read_sheet(samples)
    folder = Path(samples).parent if isinstance(samples, str | os.PathLike) else Path()
    if plates is None and sheet is not None:
        plates = [folder / name for name in sheet["file"]]
    shared = _map_fields(plate_map)
    recordings = [
        Recording(name, source, map_rows=shared[0], map_name=shared[1]) for name, source in _named(plates).items()
    ]
    return recordings if sheet is None else _described(recordings, sheet, folder)


def _map_fields(plate_map: PlateMap) -> tuple[pd.DataFrame | None, str]:
    if plate_map is None or isinstance(plate_map, pd.DataFrame):
        return plate_map, "plate_map"
    return read_map_rows(plate_map), os.fspath(plate_map)


def _stem(path: PathLike) -> str:
    name = Path(path).name
    return name.removesuffix(".gz").rpartition(".")[0] or name


def _named(plates: Plates | None) -> Mapping[Any, PlateSource]:
    if isinstance(plates, SortingAnalyzer):
        return {"plate": plates}
    if isinstance(plates, Mapping) and plates:
        for name, source in plates.items():
            if not is_deferred(source):
                check_analyzer(source, f"plates[{name!r}]")
        return plates
    given = [plates] if isinstance(plates, str | os.PathLike) else list(plates) if isinstance(plates, Iterable) else []
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise TypeError("plates must be one or more paths, or a dict of paths or analyzers by name.")
    paths = list({Path(path).resolve(): Path(path) for path in given}.values())
    stems = list(map(_stem, paths))
    return dict(zip(stems if len(set(stems)) == len(stems) else map(str, paths), paths, strict=True))


def _read_sheet(samples: PathLike | pd.DataFrame) -> pd.DataFrame:
    if isinstance(samples, pd.DataFrame):
        sheet = samples.reset_index(drop=samples.index.name is None and samples.index.dtype.kind in "iu").rename(
            columns={"index": "file"}
        )
    else:
        content = read_utf8(samples)
        table = Table.find(samples, content, lambda keys: sum(map(bool, keys)) > 1 and bool({*keys} & {*_FILE_KEYS}))
        rows = (
            []
            if table is None
            else [row for row in split_rows(content, table.delimiter)[table.header_row :] if any(row)]
        )
        sheet = (
            pd.DataFrame(rows[1:]).reindex(columns=range(len(rows[0]))).set_axis(rows[0], axis=1)
            if rows
            else pd.DataFrame()
        )
    sheet = sheet.rename(columns=column_key).drop(columns="", errors="ignore")
    for name, keys in (("file", _FILE_KEYS), ("plate", _PLATE_KEYS), ("plate_map", _MAP_KEYS)):
        if found := next((key for key in keys if key in sheet), None):
            sheet = sheet.rename(columns={found: name})
    if "file" not in sheet or sheet.columns.has_duplicates:
        raise ValueError("samples needs a column 'file' that names each recording, and each other column once.")
    return sheet.astype(object).map(
        lambda cell: cell if isinstance(cell, pd.DataFrame) else "" if pd.isna(cell) else str(cell).strip()
    )


def _times(cells: pd.Series) -> pd.Series:
    """The number in texts like "DIV 12"; in hours, if their units differ."""
    parts = cells.str.lower().str.replace(",", ".").str.extract(r"(-?\d*\.?\d+)\s*([smhdw]?)")
    numbers, units = parts[0].astype(float), parts[1].fillna("")
    dates = (
        pd.to_datetime(cells, format="ISO8601", errors="coerce")
        if cells.str.fullmatch(r"(\d{4}-\d\d-\d\d.*)?").all()
        else None
    )
    if dates is not None and dates.notna().any():
        return (dates - dates.min()).dt.total_seconds() / 86_400
    return numbers * units.map(_HOURS).fillna(1.0) if units[units != ""].nunique() > 1 else numbers


def _described(recordings: list[Recording], sheet: pd.DataFrame, folder: Path) -> list[Recording]:
    time_key = next((key for key in sheet if _TIME_KEY.fullmatch(key)), None)
    times = pd.Series(np.nan, sheet.index) if time_key is None else _times(sheet[time_key])
    flag_key = next((key for key in ("baseline", "is_baseline") if key in sheet), None)
    worded = [key for key in (time_key, "phase", "stage", "role", "type") if key in sheet]
    baselines = sheet[worded].map(lambda cell: column_key(cell) in _BASELINE_WORDS).any(axis=1)
    for index, cell in sheet[flag_key].items() if flag_key else ():
        if (flag := column_key(cell) in _BASELINE_WORDS or is_true(cell or "no")) is None:
            raise ValueError(f"samples: baseline is {cell!r} for {sheet['file'][index]}. Write TRUE, FALSE or nothing.")
        baselines[index] |= flag
    rows_by_name: dict[str, list[int]] = {}
    for index, text in sheet["file"].items():
        path = Path(text.replace("\\", "/"))
        for name in {text, str((folder / path).resolve()), str(path.resolve()), path.name, _stem(path)}:
            rows_by_name.setdefault(name, []).append(index)
    maps: dict[str, tuple[pd.DataFrame | None, str]] = {}
    described = []
    for recording in recordings:
        names = [
            *(
                [str(Path(recording.path).resolve()), Path(recording.path).name, _stem(recording.path)]
                * bool(recording.path)
            ),
            str(recording.name),
        ]
        found = [rows_by_name[name] for name in names if name in rows_by_name]
        if (index := next((rows[0] for rows in found if len(rows) == 1), None)) is None:
            raise ValueError(
                f"samples has {'several rows' if found else 'no row'} for {recording.path or recording.name}. "
                "Give each recording one."
            )
        row, own = sheet.loc[index], (recording.map_rows, recording.map_name)
        if isinstance(given := row.get("plate_map", ""), pd.DataFrame):
            own = _map_fields(given)
        elif given:
            own = maps[given] = maps.get(given) or _map_fields(folder / given if (folder / given).exists() else given)
        columns = row.drop(["file", "plate", "plate_map", "time", "baseline"], errors="ignore").to_dict()
        described.append(
            replace(
                recording,
                plate=row.get("plate", ""),
                time=times[index],
                baseline=bool(baselines[index]),
                map_rows=own[0],
                map_name=own[1],
                columns=columns,
            )
        )
    return described
