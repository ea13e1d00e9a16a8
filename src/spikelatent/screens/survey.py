"""All that a screen needs of one recording, from one reading of its file."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.notes import stored_notes
from ..core.types import Json
from ..io.detect import open_plate, read_plate
from ..wells.estimator import RollAE
from ..wells.metrics import Thresholds, measure_analyzer
from ..wells.plate import Plate
from ..wells.plates import embed_plate, well_table
from .samples import Recording

RASTER_S, _RASTER_BINS, _RASTER_ROWS = 60.0, 1200, 64


@dataclass
class Survey:
    """What one recording holds, or its `problem`. `rasters` are packed bits, for each well's first `raster_s`."""

    wells: pd.DataFrame = field(default_factory=pd.DataFrame)
    metrics: pd.DataFrame = field(default_factory=pd.DataFrame)
    embeddings: pd.DataFrame = field(default_factory=pd.DataFrame)
    rasters: dict[str, np.ndarray] = field(default_factory=dict)
    raster_s: float = RASTER_S
    fingerprint: np.ndarray = field(default_factory=lambda: np.empty(0))
    serial: str = ""
    problem: str = ""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Measuring:
    """`model` is None while it is still to be trained."""

    reading: Json
    thresholds: Thresholds
    model: RollAE | None
    bin_ms: float | None


def open_recording(recording: Recording, reading: Json) -> tuple[SortingAnalyzer, pd.DataFrame | None]:
    """The analyzer and its map. A file gets the map as it is read, so that the map can say how large the plate is."""
    if not recording.path:
        analyzer = open_plate(recording.source)
        return analyzer, recording.plate_map(stored_notes(analyzer).get("serial"))
    try:
        plate_map = recording.plate_map()
    except ValueError:  # the serial number in the file may yet tell which of the map's plates it is
        plate_map = recording.map_rows
    off = re.split(r"[\s,;]+", recording.columns.get("switched_off", ""))
    return read_plate(recording.path, plate_map=plate_map, switched_off=list(filter(None, off)), **reading), None


def survey(recording: Recording, measuring: Measuring) -> Survey:
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            analyzer, plate_map = open_recording(recording, measuring.reading)
        plate = Plate.from_analyzer(analyzer, recording.path or f"Plate {recording.name!r}")
        raster_s = min(RASTER_S, plate.spikes.durations_s[0])
        return Survey(
            _wells(analyzer, plate, plate_map, recording),
            measure_analyzer(analyzer, measuring.thresholds),
            pd.DataFrame() if measuring.model is None else embed_plate(plate, measuring.model, measuring.bin_ms),
            _rasters(plate, raster_s),
            raster_s,
            _fingerprint(plate),
            stored_notes(analyzer).get("serial", ""),
            warnings=[str(each.message) for each in caught],
        )
    except Exception as error:  # whatever is wrong with one file, the others go on
        return Survey(problem=" ".join(str(error).split()) or type(error).__name__)


def _wells(
    analyzer: SortingAnalyzer, plate: Plate, plate_map: pd.DataFrame | None, recording: Recording
) -> pd.DataFrame:
    wells = well_table(analyzer)
    if plate_map is not None:
        if outside := sorted(set(plate_map.index) - set(wells.index)):
            raise ValueError(f"{plate.name} has no well {outside[0]}, which its map lists.")
        for name, column in plate_map.items():
            blank = {"b": name == "active", "f": np.nan}.get(column.dtype.kind, "")
            wells[name] = column.reindex(wells.index, fill_value=blank).where(
                wells.index.isin(column.index), wells.get(name, blank)
            )
    for name, text in recording.columns.items():
        if text and name != "switched_off":
            wells[name] = (
                wells[name].replace("", text) if name in wells and wells[name].dtype.kind not in "biuf" else text
            )
    n_off = np.bincount(plate.sites.well_of_channel, ~plate.working).astype(int)
    return wells.rename(columns={"plate": "plate_in_map"}).assign(
        n_electrodes=np.bincount(plate.sites.well_of_channel) - n_off, n_switched_off=n_off
    )


def _rasters(plate: Plate, raster_s: float) -> dict[str, np.ndarray]:
    channels, bins = plate.spikes.binned_indices(0, 0.0, raster_s / _RASTER_BINS, _RASTER_BINS)
    rasters = {}
    for index, well in enumerate(plate.wells):
        own, fired = (
            np.flatnonzero(plate.sites.well_of_channel == index),
            plate.sites.well_of_channel[channels] == index,
        )
        raster = np.zeros((min(len(own), _RASTER_ROWS), _RASTER_BINS), bool)
        raster[np.searchsorted(own, channels[fired]) * len(raster) // len(own), bins[fired]] = True
        rasters[well] = np.packbits(raster, axis=1)
    return rasters


def _fingerprint(plate: Plate) -> np.ndarray:
    """Which electrodes are busier than their well and their place explain. It stays with a plate, whatever the drug."""
    logs = np.log1p(sum(np.bincount(rows, minlength=plate.spikes.n_rows) for rows in plate.spikes.rows))
    living = ~plate.empty[plate.sites.well_of_channel] & plate.working
    for groups in (plate.sites.well_of_channel, plate.sites.site_of_channel):
        logs = (
            logs - (np.bincount(groups, logs * living) / np.maximum(np.bincount(groups, living), 1))[groups]
        ) * living
    return np.tanh(logs / (logs.std() + 1e-9)).astype("float32")
