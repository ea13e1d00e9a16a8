"""The HDF5 layout of Eglen and colleagues' public MEA data sets."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_number
from ..core.model_files import PathLike
from ..probes.layouts import PLATES, make_probe
from .analyzers import build_analyzer, sorting_from_times
from .axion import AXION_RATE_HZ
from .known_arrays import array_sites, whole_array
from .plates import PlateMap, electrode_name, plate_analyzer, plate_properties, plate_size
from .tables import column_key
from .well_columns import tidy_wells

_OTHER_RATE_HZ = 100_000.0
_MOST_COMPRESSION = 2000


def read_mea_h5(
    path: PathLike,
    *,
    plate_map: PlateMap = None,
    start_s: float | None = None,
    duration_s: float | None = None,
    n_wells: int | None = None,
    pitch_um: float | None = None,
    switched_off: Sequence[str] = (),
    format: str = "memory",
    folder: PathLike | None = None,
) -> SortingAnalyzer:
    """Read an HDF5 file with the data sets ``spikes``, ``sCount``, ``names`` and ``epos``.

    Parameters
    ----------
    path : str or Path
    plate_map : str, Path or DataFrame, optional
        As for :func:`read_plate_map`.
    start_s, duration_s : float, optional
        By default the file's ``recordingtime``. Without that, the recording runs from the first spike to the last, since
        it can begin minutes into the clock.
    n_wells, pitch_um, switched_off : optional
        As for :func:`read_axion`, for files with electrode names like ``A1_23``. Any other file is one well, with the
        positions in ``epos``, and a channel for each silent electrode if ``array`` names a known one.
    format, folder
        As for ``create_sorting_analyzer``.

    Returns
    -------
    SortingAnalyzer
        Wells at a dose of zero, or treated with "control", have ``control`` set. The entries of ``meta``, such as ``age``
        and ``genotype``, are columns of :func:`well_table`.
    """
    content = _read_datasets(path)
    times_s, counts = content["spikes"].astype("float64").ravel(), content["sCount"].astype(int).ravel()
    names = list(content.get("names", np.arange(len(counts))).astype(str))
    if counts.sum() != len(times_s) or len(names) != len(counts):
        raise ValueError(
            f"{path} is inconsistent: {len(names)} names, {len(counts)} counts that add up to {counts.sum()}, "
            f"{len(times_s)} spikes."
        )
    start_s, duration_s = _extent(content, times_s, start_s, duration_s, path)
    meta = {
        column_key(name[5:]): value[0]
        for name, value in content.items()
        if name.startswith("meta/") and value.size == 1
    }
    if len(times_s) == 0 and duration_s is None:
        raise ValueError(f"{path} has neither spikes nor a duration. Pass duration_s.")
    array = " ".join(content.get("array", np.array([])).astype(str))
    electrode_of_spike = np.repeat(np.arange(len(names)), counts)

    if all(map(electrode_name, names)) and (names or array_sites(array) is None):
        wells = _wells(content, path) if "well" in content else None
        listed = len(wells) if wells is not None and len(wells) in PLATES else None
        return plate_analyzer(
            path,
            times_s,
            electrode_of_spike,
            names,
            rate_hz=AXION_RATE_HZ,
            start_s=start_s,
            duration_s=duration_s,
            n_wells=n_wells or plate_size(array) or listed,
            pitch_um=pitch_um,
            wells=wells,
            meta=meta,
            switched_off=switched_off,
            plate_map=plate_map,
            format=format,
            folder=folder,
        )
    if plate_map is not None or len(switched_off):
        raise ValueError(f"{path} holds one well, and no plate, so plate_map and switched_off do not apply.")
    if len(set(names)) < len(names):
        names = [f"{name}_{index}" for index, name in enumerate(names)]
    sorting = sorting_from_times([times_s - start_s], [electrode_of_spike], names, _OTHER_RATE_HZ)
    sorting.set_property("well", np.full(len(names), "A1"))
    probe, channels = None, None
    if "epos" in content:
        positions = content["epos"].T if content["epos"].shape == (2, len(names)) else content["epos"]
        positions, channels = whole_array(array, positions.reshape(-1, 2), path)
        probe = make_probe(positions, shanks=["A1"] * len(positions))
    n_channels = max(len(names), 1) if probe is None else probe.get_contact_count()
    return build_analyzer(
        sorting,
        probe,
        None if duration_s is None else [duration_s],
        channels,
        channel_properties=plate_properties(meta, n_channels),
        notes={"starts_s": [start_s]},
        format=format,
        folder=folder,
    )


def _extent(
    content: dict[str, np.ndarray], times_s: np.ndarray, start_s: float | None, duration_s: float | None, path: PathLike
) -> tuple[float, float | None]:
    stated = content.get("recordingtime", np.array([])).ravel()
    is_stated = len(stated) == 2 and stated.dtype.kind in "iuf" and stated[0] < stated[1]
    if is_stated and len(times_s) and not stated[0] <= np.nanmin(times_s) <= np.nanmax(times_s) < stated[1] + 1:
        is_stated = False
        warnings.warn(
            f"{path} has spikes outside its recordingtime, {stated[0]:g} to {stated[1]:g} s. Ignoring that.",
            stacklevel=3,
        )
    if start_s is None:
        start_s = float(stated[0] if is_stated else np.nanmin(times_s) if len(times_s) else 0)
    if duration_s is None and is_stated:
        duration_s = float(np.max(times_s, initial=stated[1])) - start_s
    return check_number("start_s", start_s), duration_s


def _read_datasets(path: PathLike) -> dict[str, np.ndarray]:
    import h5py

    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    wanted = ("spikes", "sCount", "names", "epos", "array", "well", "treatment", "dose", "units", "recordingtime")
    try:
        with h5py.File(path, "r") as file:
            meta = [f"meta/{name}" for name in file["meta"]] if isinstance(file.get("meta"), h5py.Group) else []
            found = {name: file[name] for name in (*wanted, *meta) if isinstance(file.get(name), h5py.Dataset)}
            # The library can crash on the other types, which only a damaged file has here.
            texts = {name for name, data in found.items() if h5py.check_string_dtype(data.dtype)}
            found = {name: data for name, data in found.items() if name in texts or data.dtype.kind in "biuf"}
            if sum(data.nbytes for data in found.values()) > _MOST_COMPRESSION * Path(path).stat().st_size:
                raise OSError("it claims far more data than it holds")
            content = {
                name: np.atleast_1d(data.asstr("utf-8", "replace")[()] if name in texts else data[()])
                for name, data in found.items()
            }
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is truncated or is not an HDF5 file ({error}).") from None
    if missing := [name for name in ("spikes", "sCount") if name not in content]:
        raise ValueError(f"{path} lacks the data sets {missing}. For raw traces, use SpikeInterface's own readers.")
    _check_shapes(content, path)
    return content


def _check_shapes(content: dict[str, np.ndarray], path: PathLike) -> None:
    for name, values in content.items():
        is_numeric = values.dtype.kind in "biuf"
        if name == "sCount":
            is_right = is_numeric and bool(np.all((values >= 0) & (values <= content["spikes"].size)))
        elif name == "epos":
            is_right = is_numeric and values.size == 2 * content["sCount"].size and not np.isinf(values).any()
        elif name == "spikes":
            is_right = is_numeric and bool(np.isfinite(values).all())
        else:
            is_right = values.ndim == 1 or name.startswith(("meta/", "recordingtime"))
        if not is_right:
            raise ValueError(
                f"{path} is inconsistent: its data set {name!r} has the wrong shape or values. Export it again."
            )


def _wells(content: dict[str, np.ndarray], path: PathLike) -> pd.DataFrame:
    columns = {
        name: content[name]
        for name in ("well", "treatment", "dose", "units")
        if name in content and len(content[name]) == len(content["well"])
    }
    wells = tidy_wells(pd.DataFrame(columns), path)
    described = wells.reindex(columns=["treatment", "dose"])
    return wells.assign(
        control=(described["dose"] == 0) | (described["treatment"].astype(str).str.lower() == "control")
    )
