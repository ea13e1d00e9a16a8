"""What is in each well: plate maps as lists or grids, of one plate or several."""

import re
import warnings
from collections.abc import Iterator, Sequence

import pandas as pd

from ..core.model_files import PathLike
from .tables import Table, column_key, read_utf8, split_rows
from .well_columns import WELL_KEYS, mend_treatments, tidy_wells, well_name

_PLATE_KEY = re.compile(r"plate(_?(id|sn|name|no|number|barcode|serial|serial_number))?|barcode|serial(_number)?")
_COLUMN_KEYS = ("column", "col")
_GRID_TITLE = re.compile(
    r"(dose|concentration|conc)(_.+)?|treatment|compound|drug|genotype|control|active|exclude|units?"
)
_LIKE_A_WELL = re.compile(r"[A-Za-z]{0,2}[\s_-]*\d*([-:,;\s]+[A-Za-z]?\d+)*")


def read_plate_map(path: PathLike, *, plate: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read a plate map from a CSV file, or from the first sheet of an xlsx file that has a table.

    Parameters
    ----------
    path : str or Path
        A table with a ``Well`` column, or with ``Row`` and ``Column``; or one or more grids with rows A, B, ... and
        columns 1, 2, ..., each under a title such as ``Dose (uM)``.
    plate : str, optional
        Which plate to read, if the file lists several: its name, or a text that holds it, such as its file's name.
    encoding : str, optional
        Needed only for a file that is neither Unicode nor Windows-1252.

    Returns
    -------
    DataFrame
        Indexed by well, with lower-case column names. ``dose`` is a number, ``control`` and ``active`` are true or
        false, and all else stays text. A ``concentration`` such as "5 uM" also fills ``dose`` and ``dose_unit``.
    """
    return plate_rows(
        read_map_rows(path, encoding), [] if plate is None else [str(plate)], path, strict=plate is not None
    )


def read_map_rows(path: PathLike, encoding: str | None = None) -> pd.DataFrame:
    """The map as text, with a row for each well of each plate."""
    content = read_utf8(path, encoding)
    table = Table.find(path, content, _is_list_header)
    if table is not None:
        return _list_rows(table)
    table = Table.find(path, content, lambda keys: any(_grid_starts(keys)))
    if table is None or (grids := _grid_rows(split_rows(content, table.delimiter), path)).empty:
        raise ValueError(
            f"{path} is not a plate map: it needs a 'Well' column and another, or a grid with columns 1, 2, 3 and rows A, B."
        )
    return grids


def plate_rows(rows: pd.DataFrame, names: Sequence[str], source: object, strict: bool = False) -> pd.DataFrame:
    """The map of the plate that goes by any of these `names`. Unless `strict`, a map of one plate fits every name."""
    column = next((name for name in rows if _PLATE_KEY.fullmatch(column_key(name))), None)
    if column is not None:
        plates = rows[column].astype(object).fillna("").astype(str).str.strip().replace("", None).ffill().fillna("")
        own = next((found for name in names if (found := _named_in(plates, name)).any()), None)
        several = plates.nunique() > 1 and (bool(names) or _wells_of(rows).duplicated().any())
        if own is None and (strict or several):
            asked = f"none of them is named in {names[-1]!r}" if names else "a map is for one"
            raise ValueError(
                f"{source} lists the plates {', '.join(plates.unique()[:12])}, and {asked}. Choose with plate=, or with "
                "the column 'plate' of a sample sheet."
            )
        rows = _one_experiment(rows if own is None else rows[own], " ".join(names), source)
    return mend_treatments(tidy_wells(rows, source), source)


def _wells_of(rows: pd.DataFrame) -> pd.Series:
    column = next((name for name in rows if column_key(name) in WELL_KEYS), None)
    return (rows.index.to_series() if column is None else rows[column]).map(well_name)


def _named_in(values: pd.Series, text: str) -> pd.Series:
    """Which values are the longest that stands in `text` as whole words."""
    words = f"_{column_key(text)}_"
    found = [value for value in values.unique() if value and f"_{column_key(value)}_" in words]
    return values == max(found, key=len, default=None)


def _one_experiment(rows: pd.DataFrame, text: str, source: object) -> pd.DataFrame:
    """A log lists a plate again when it is used again; another column, such as the date, tells the uses apart."""
    wells = _wells_of(rows)
    if not wells.duplicated().any():
        return rows
    for name, column in rows.items():
        values = column.astype(str)
        in_blocks = 1 < values.nunique() == (values != values.shift()).sum() <= len(rows) / 2
        if (
            in_blocks
            and re.search("date|div|day|experiment|run|time", column_key(name))
            and not wells.groupby(values).agg(lambda own: own.duplicated().any()).any()
        ):
            if (own := _named_in(values, text)).any():
                return rows[own]
            warnings.warn(
                f"{source} lists this plate for each {name} of {', '.join(values.unique())}. Using the first; name another "
                "together with the plate.",
                stacklevel=4,
            )
            return rows[values == values.iloc[0]]
    return rows


def _is_list_header(keys: list[str]) -> bool:
    has_wells = any(key in WELL_KEYS for key in keys) and sum(map(bool, keys)) > 1 and not any(_grid_starts(keys))
    return has_wells or ("row" in keys and any(key in _COLUMN_KEYS for key in keys))


def _list_rows(table: Table) -> pd.DataFrame:
    keys = table.keys
    rows = [
        row + [""] * (len(keys) - len(row))
        for row in split_rows(table.content, table.delimiter)[table.header_row + 1 :]
        if any(row) and not row[0].startswith("#") and list(map(column_key, row)) != keys
    ]
    if (column := next((index for index, key in enumerate(keys) if key in WELL_KEYS), None)) is not None:
        wells = [row[column] for row in rows]
    else:
        at_row, at_column = keys.index("row"), next(index for index, key in enumerate(keys) if key in _COLUMN_KEYS)
        wells = [_row_letter(row[at_row]) + row[at_column].removesuffix(".0") for row in rows]
    # Notes and totals may follow the last well. A mistyped well may not pass for one.
    while len(rows) > 1 and not (wells[len(rows) - 1] and _LIKE_A_WELL.fullmatch(wells[len(rows) - 1])):
        if (
            not wells[len(rows) - 1]
            and sum(map(bool, rows[-1])) > 1
            and not re.match("total|sum|mean|note", "".join(rows[-1]).lower())
        ):
            break
        rows.pop()
    if overlong := next((row for row in rows if any(row[len(keys) :])), None):
        raise ValueError(
            f"{table.path}: the row {overlong} has more cells than the header. Put quotes around text with commas."
        )
    frame = pd.DataFrame([row[: len(keys)] for row in rows], columns=keys)
    return frame if column is not None else frame.assign(well=wells[: len(rows)])


def _row_letter(text: str) -> str:
    return chr(ord("A") + int(text) - 1) if text.isdecimal() and 1 <= int(text) <= 26 else text


def _number(cell: str) -> str:
    return re.sub(r"^0+|[.,_]0+$", "", cell)


def _grid_starts(cells: list[str]) -> Iterator[int]:
    """Where the column numbers of a grid begin in this row; the row letters need a place to their left."""
    numbers = list(map(_number, cells))
    return (index for index in range(1, len(cells) - 2) if numbers[index : index + 3] == ["1", "2", "3"])


def _grid_rows(rows: list[list[str]], source: object) -> pd.DataFrame:
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    grids: list[tuple[str, pd.Series]] = []
    for top, header in enumerate(rows):
        for left in (left for left in _grid_starts(header) if not re.fullmatch("[A-Pa-p]", header[left - 1])):
            stop = next((index for index in range(left, width) if not _number(header[index]).isdecimal()), width)
            cells: list[tuple[str, str]] = []
            for index, row in enumerate(rows[top + 1 :], top + 1):
                if re.fullmatch("[A-Za-z]", row[left - 1]):
                    cells += [(row[left - 1] + _number(header[at]), row[at]) for at in range(left, stop)]
                elif left in _grid_starts(row):
                    break
                elif (
                    not row[left - 1]
                    and sum(map(bool, row[left:stop])) > 1
                    and any(rows[index - 1])
                    and len(set(row[left:stop])) > 1
                ):
                    raise ValueError(
                        f"{source}, row {index + 1}: this row of the grid has no letter. Add it, or delete the row."
                    )
            above = [
                cell
                for row in rows[max(top - 2, 0) : top][::-1]
                if sum(map(bool, set(row[left - 1 : stop]))) == 1
                for cell in row[left - 1 : stop]
                if cell
            ]
            titles = [title for title in (header[left - 1], *above) if title]
            title = next((title for title in titles if _GRID_TITLE.fullmatch(column_key(title))), (titles or [""])[0])
            if cells:
                grids.append((title, pd.Series([cell for _, cell in cells], [well for well, _ in cells], dtype=str)))
    return _joined_grids(grids, source)


def _joined_grids(grids: list[tuple[str, pd.Series]], source: object) -> pd.DataFrame:
    if repeated := next(
        (cells.index[cells.index.duplicated()][0] for _, cells in grids if cells.index.has_duplicates), None
    ):
        raise ValueError(f"{source} lists well {repeated} twice. Give each grid its own row of column numbers.")
    if len(grids) > 1 and all(re.match(r"(plate|p)_?\w*\d", column_key(title)) for title, _ in grids):
        return pd.concat(
            pd.DataFrame({"plate": title, "well": cells.index, "treatment": cells}) for title, cells in grids
        ).reset_index(drop=True)
    keys = [column_key(title) for title, _ in grids]
    if (
        grids
        and not {"treatment", "compound", "drug"} & set(keys)
        and (len(grids) == 1 or not _GRID_TITLE.fullmatch(keys[0]))
    ):
        keys[0] = "treatment"
    if "" in keys or len(set(keys)) < len(keys):
        raise ValueError(
            f"{source} has {len(grids)} grids. Give each a title of its own, such as 'Treatment' or 'Dose (uM)'."
        )
    return (
        pd.DataFrame({key: cells for key, (_, cells) in zip(keys, grids, strict=True)})
        .rename_axis("well")
        .reset_index()
    )
