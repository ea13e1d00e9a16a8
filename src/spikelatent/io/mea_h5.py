"""The HDF5 layout of Eglen and colleagues' public MEA data sets."""

from pathlib import Path

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_number
from ..core.model_files import PathLike
from ..probes.layouts import PLATES, make_probe
from .analyzers import build_analyzer, sorting_from_times
from .axion import AXION_RATE_HZ
from .plate_maps import tidy_wells
from .plates import PlateMap, electrode_name, plate_analyzer, plate_size

_OTHER_RATE_HZ = 100_000.0


def read_mea_h5(
    path: PathLike,
    *,
    plate_map: PlateMap = None,
    start_s: float | None = None,
    duration_s: float | None = None,
    n_wells: int | None = None,
    pitch_um: float | None = None,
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
        The files do not say when recording began, and it can be minutes into the clock. By default it runs from the
        first spike to the last.
    n_wells, pitch_um : optional
        As for :func:`plate_probe`, for files with electrode names like ``A1_23``. Any other file is one well, with the
        positions in ``epos``.
    format, folder
        As for ``create_sorting_analyzer``.

    Returns
    -------
    SortingAnalyzer
        With a unit for every electrode. Wells at a dose of zero, or treated with "control", have ``control`` set.
    """
    content = _read_datasets(path)
    times_s, counts = content["spikes"].astype("float64").ravel(), content["sCount"].astype(int).ravel()
    names = list(content.get("names", np.arange(len(counts))).astype(str))
    if counts.sum() != len(times_s) or len(names) != len(counts):
        raise ValueError(
            f"{path} is inconsistent: {len(names)} names, {len(counts)} counts that add up to {counts.sum()}, "
            f"{len(times_s)} spikes."
        )
    if len(times_s) == 0 and duration_s is None:
        raise ValueError(f"{path} has neither spikes nor a duration. Pass duration_s.")
    start_s = float(np.nanmin(times_s) if len(times_s) else 0) if start_s is None else check_number("start_s", start_s)
    electrode_of_spike = np.repeat(np.arange(len(names)), counts)

    if all(map(electrode_name, names)):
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
            n_wells=n_wells or plate_size(" ".join(content.get("array", np.array([])).astype(str))) or listed,
            pitch_um=pitch_um,
            wells=wells,
            plate_map=plate_map,
            format=format,
            folder=folder,
        )
    if plate_map is not None:
        raise ValueError(f"{path} holds one well, with electrodes like {names[0]!r}, so plate_map does not apply.")
    if len(set(names)) < len(names):
        names = [f"{name}_{index}" for index, name in enumerate(names)]
    sorting = sorting_from_times([times_s - start_s], [electrode_of_spike], names, _OTHER_RATE_HZ)
    sorting.set_property("well", np.full(len(names), "A1"))
    probe, channels = None, None
    if "epos" in content:
        positions = content["epos"].T if content["epos"].shape == (2, len(names)) else content["epos"]
        positions, channels = np.unique(positions, axis=0, return_inverse=True)  # sorted units share their electrode
        probe = make_probe(positions, shanks=["A1"] * len(positions))
    return build_analyzer(
        sorting,
        probe,
        None if duration_s is None else [duration_s],
        channels,
        notes={"starts_s": [start_s]},
        format=format,
        folder=folder,
    )


def _read_datasets(path: PathLike) -> dict[str, np.ndarray]:
    import h5py

    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    wanted = ("spikes", "sCount", "names", "epos", "array", "well", "treatment", "dose", "units")
    try:
        with h5py.File(path, "r") as file:
            content = {
                name: np.atleast_1d(
                    file[name].asstr("utf-8", "replace")[()]
                    if h5py.check_string_dtype(file[name].dtype)
                    else file[name][()]
                )
                for name in wanted
                if isinstance(file.get(name), h5py.Dataset)
            }
    except OSError as error:
        raise ValueError(f"{path} is truncated or is not an HDF5 file ({error}).") from None
    if missing := [name for name in ("spikes", "sCount") if name not in content]:
        raise ValueError(f"{path} lacks the data sets {missing}. For raw traces, use SpikeInterface's own readers.")
    return content


def _wells(content: dict[str, np.ndarray], path: PathLike) -> pd.DataFrame:
    columns = {
        name: content[name]
        for name in ("well", "treatment", "dose", "units")
        if len(content.get(name, ())) == len(content["well"])
    }
    wells = tidy_wells(pd.DataFrame(columns), path)
    described = wells.reindex(columns=["treatment", "dose"])
    return wells.assign(
        control=(described["dose"] == 0) | (described["treatment"].astype(str).str.lower() == "control")
    )
