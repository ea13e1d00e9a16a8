"""What is in each well."""

import re

import numpy as np
import pandas as pd

from ..core.model_files import PathLike
from .tables import Table, column_key, parse_numbers, read_utf8, split_rows

_WELL = re.compile(r"([A-Za-z]) *0*([1-9]\d?)")
_WELL_KEYS = ("well", "well_id", "well_name", "wells")
_SYNONYMS = {"units": "dose_unit", "unit": "dose_unit", "dose_units": "dose_unit", "compound": "treatment"}
_TRUTH = dict.fromkeys(("true", "yes", "y", "1", "x", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "falsch", "faux"), False
)
_MICROMOLAR = {"pM": 1e-6, "nM": 1e-3, "uM": 1.0, "mM": 1e3, "M": 1e6}


def well_name(text: object) -> str | None:
    """The usual spelling, "A1", of names like " a01"; None for anything else."""
    match = _WELL.fullmatch(str(text).strip())
    return f"{match[1].upper()}{match[2]}" if match else None


def read_plate_map(path: PathLike, *, encoding: str | None = None) -> pd.DataFrame:
    """Read a plate map from a CSV file, or from the first sheet of an xlsx file that has a table.

    Parameters
    ----------
    path : str or Path
        A table with a ``Well`` column; or a grid of treatments with rows A, B, ... and columns 1, 2, ...
    encoding : str, optional
        Needed only for a file that is neither Unicode nor Windows-1252.

    Returns
    -------
    DataFrame
        Indexed by well, with lower-case column names. ``dose`` is a number, ``control`` and ``active`` are true or
        false, and all else stays text. A ``concentration`` such as "5 uM" also fills ``dose`` and ``dose_unit``.
    """
    content = read_utf8(path, encoding)
    table = Table.find(path, content, lambda keys: any(key in _WELL_KEYS for key in keys) and sum(map(bool, keys)) > 1)
    table = table or Table.find(path, content, lambda keys: [key.lstrip("0") for key in keys[1:4]] == ["1", "2", "3"])
    if table is None:
        raise ValueError(
            f"{path} is not a plate map: it needs a 'Well' column and another, or a grid with columns 1, 2, 3."
        )
    keys = table.keys
    rows = [
        row + [""] * (len(keys) - len(row))
        for row in split_rows(content, table.delimiter)[table.header_row + 1 :]
        if any(row)
    ]
    if overlong := next((row for row in rows if any(row[len(keys) :])), None):
        raise ValueError(
            f"{path}: the row {overlong} has more cells than the header. Put quotes around text with commas."
        )
    if not any(key in _WELL_KEYS for key in keys):
        cells = [(row[0] + key, cell) for row in rows for key, cell in zip(keys[1:], row[1:], strict=False) if key]
        return tidy_wells(pd.DataFrame(cells, columns=["well", "treatment"]), path)
    return tidy_wells(pd.DataFrame([row[: len(keys)] for row in rows], columns=keys), path)


def tidy_wells(table: pd.DataFrame, source: object) -> pd.DataFrame:
    """Give a table of wells, named in a column or in its index, the form that `read_plate_map` returns."""
    keys = ["well" if key in _WELL_KEYS else _SYNONYMS.get(key, key) for key in map(column_key, table.columns)]
    if repeated := sorted({key for key in keys if key and keys.count(key) > 1}):
        raise ValueError(f"{source} has several columns for {repeated}. Rename or remove all but one.")
    table = table.set_axis(keys, axis=1).drop(columns="", errors="ignore")
    given = table.pop("well") if "well" in table else table.index
    wells = pd.Index([well_name(text) for text in given], name="well")
    if wells.hasnans:
        raise ValueError(f"{source}: {np.asarray(given)[wells.isna()][0]!r} is not a well. Write wells like A1 or A01.")
    if wells.has_duplicates:
        raise ValueError(
            f"{source} lists well {wells[wells.duplicated()][0]} twice. Keep one plate in a map, and one row a well."
        )
    table = table.set_axis(wells).astype(object).fillna("").map(lambda cell: str(cell).strip()).astype(str)
    for name in {"control", "active"} & set(table):
        flags = table[name].str.lower().map(_TRUTH | {"": name == "active"})
        if flags.hasnans:
            raise ValueError(f"{source}: {name} of well {flags.isna().idxmax()} must be TRUE or FALSE.")
        table[name] = flags.astype(bool)
    return _with_doses(table, source)


def _with_doses(table: pd.DataFrame, source: object) -> pd.DataFrame:
    column = next((name for name in ("dose", "concentration") if name in table), None)
    if column is None:
        return table
    parts = table[column].str.extract(r"^(\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*([^\d.,]*)$").fillna("")
    # A concentration is free text; a dose that cannot be read is an error.
    table["dose"] = parse_numbers(parts[0].mask((parts[0] == "") & (column == "dose"), table[column]), source)
    units = parts[1].mask(parts[1] == "", table.get("dose_unit", "")).str.replace("[\u00b5\u03bc]", "u", regex=True)
    factors = units.map(_MICROMOLAR)
    if factors.nunique() > 1:
        table["dose"] *= factors.fillna(1.0)
        units = units.mask(factors.notna(), "uM")
    return table.assign(dose_unit=units)
