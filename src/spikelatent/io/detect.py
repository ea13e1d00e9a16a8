"""Choosing the reader for a plate's file by its content."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from spikeinterface.core import SortingAnalyzer

from ..core.model_files import PathLike
from .axion import is_axion, read_axion
from .mea_h5 import read_mea_h5
from .spike_table import read_spike_table

PlateSource: TypeAlias = SortingAnalyzer | PathLike | Callable[[], SortingAnalyzer]
_HDF5_MARK = b"\x89HDF"


def read_plate(path: PathLike, **arguments: Any) -> SortingAnalyzer:
    """Read a plate with :func:`read_mea_h5`, :func:`read_axion` or :func:`read_spike_table`, whichever fits the file.

    Parameters
    ----------
    path : str or Path
    **arguments
        For that reader. All three take ``plate_map``, ``duration_s``, ``n_wells``, ``format`` and ``folder``.
    """
    with Path(path).open("rb") as file:
        is_hdf5 = file.read(len(_HDF5_MARK)) == _HDF5_MARK
    reader: Callable[..., SortingAnalyzer] = (
        read_mea_h5 if is_hdf5 else read_axion if is_axion(path) else read_spike_table
    )
    return reader(path, **arguments)


def is_deferred(source: object) -> bool:
    """Whether a plate is given as a path, or as a function that reads it."""
    return isinstance(source, str | os.PathLike) or callable(source)


def open_plate(source: PlateSource) -> SortingAnalyzer:
    if isinstance(source, str | os.PathLike):
        return read_plate(source)
    return source() if callable(source) else source
