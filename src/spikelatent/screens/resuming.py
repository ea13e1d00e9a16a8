"""Surveys kept on disk, so that a screen that was interrupted does not read its finished plates again."""

import contextlib
import hashlib
import json
from collections.abc import Hashable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from joblib import delayed

from ..core.model_files import PathLike, read_model_file, to_json_types, write_model_file
from ..core.progress import in_parallel
from ..core.types import Json
from .samples import Recording
from .survey import Measuring, Survey, survey

_TABLES = ("wells", "metrics", "embeddings")


def survey_all(
    recordings: list[Recording], measuring: Measuring, n_jobs: int | None, folder: PathLike | None
) -> dict[Hashable, Survey]:
    """With a `folder`, each file's survey is stored there as it ends, and taken from there while nothing has changed."""
    settings = "" if folder is None else _settings_key(measuring)
    paths = {each.name: _path(each, settings, Path(folder)) for each in recordings if folder is not None}
    surveys = {name: kept for name, path in paths.items() if path and (kept := _read(path))}
    missing = [each for each in recordings if each.name not in surveys]
    jobs = (delayed(survey)(each, measuring) for each in missing)
    for each, found in zip(missing, in_parallel(jobs, n_jobs, "read plates", len(missing)), strict=True):
        surveys[each.name] = found
        if (path := paths.get(each.name)) and not found.problem:
            _write(path, found)
    return {each.name: surveys[each.name] for each in recordings}


def _settings_key(measuring: Measuring) -> str:
    model = measuring.model
    weights = model and {name: hashlib.sha256(array.tobytes()).hexdigest() for name, array in model.weights_.items()}
    parts = [version("spikelatent"), measuring.reading, asdict(measuring.thresholds), measuring.bin_ms, weights]
    return json.dumps(to_json_types([*parts, model and model.describe()]), sort_keys=True)


def _path(recording: Recording, settings: str, folder: Path) -> Path | None:
    """Named by all that the survey depends on. An analyzer, or a missing file, has none."""
    if not recording.path or not (file := Path(recording.path)).is_file():
        return None
    plate_map = None if recording.map_rows is None else recording.map_rows.to_csv()
    own = [str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns, str(recording.name), recording.plate]
    key = json.dumps([settings, own, plate_map, recording.columns])
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.safetensors"


def _write(path: Path, found: Survey) -> None:
    plain: Json = {name: getattr(found, name) for name in ("raster_s", "serial", "warnings")}
    for name in _TABLES:
        table = getattr(found, name)
        columns = [
            [label, str(column.dtype), column.astype(object).where(column.notna(), None).tolist()]
            for label, column in table.items()
        ]
        plain[name] = {
            "index": table.index.tolist(),
            "name": table.index.name,
            "columns": columns,
            "attrs": table.attrs,
        }
    arrays = {"fingerprint": found.fingerprint} | {f"raster.{well}": bits for well, bits in found.rasters.items()}
    with contextlib.suppress(TypeError):  # a map of objects that JSON cannot hold; the file is read again next time
        write_model_file(path, plain | {"rasters": list(found.rasters)}, arrays)


def _read(path: Path) -> Survey | None:
    try:
        plain, arrays = read_model_file(path)
    except (OSError, ValueError):
        return None
    tables = {}
    for name in _TABLES:
        index = pd.Index(plain[name]["index"], name=plain[name]["name"])
        tables[name] = pd.DataFrame(
            {label: pd.Series(cells, index, dtype) for label, dtype, cells in plain[name]["columns"]}, index
        )
        tables[name].attrs = plain[name]["attrs"]
    rasters = {well: arrays[f"raster.{well}"] for well in plain["rasters"]}
    return Survey(
        **tables,
        rasters=rasters,
        raster_s=plain["raster_s"],
        fingerprint=arrays["fingerprint"],
        serial=plain["serial"],
        warnings=plain["warnings"],
    )
