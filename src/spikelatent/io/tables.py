"""Tables as people save them: any encoding, line end, delimiter and decimal mark; gzipped or xlsx; with a title."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from ..core.model_files import PathLike

_DELIMITERS = (",", ";", "\t", "|")
_HEAD_BYTES, _HEAD_ROWS, _MAX_TITLE_ROWS = 2**18, 500, 100
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"),
          (codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8-sig")]  # fmt: skip
_STRAY_BYTE = "[\udc80-\udcff]"
_SETTINGS_BYTES = 2**15
_OTHER_EXPORTS = [
    ("a list of bursts from Axion", {"size_spikes", "duration_s"}),
    ("a file of neural metrics from Axion", {"well_averages"}),
    ("a file of neural metrics from Axion", {"treatment_averages"}),
    ("a file of spike counts from Axion", {"interval_start_s", "interval_end_s"}),
    ("a list of bursts from Multi Channel Systems", {"well_label", "spike_count"}),
]
_FULL_WIDTH = re.compile("[\uff0e\uff10-\uff19\uff21-\uff3a\uff41-\uff5a]+")
_MISSING = ["", "na", "n/a", "nan", "#n/a", "null", "none", "-"]


_LAST_READ: ContextVar[tuple[PathLike, bytes] | None] = ContextVar("last_read", default=None)


@contextmanager
def already_read(path: PathLike, content: bytes) -> Iterator[None]:
    """Within this, `read_utf8` does not read and unpack `path` again."""
    token = _LAST_READ.set((path, content))
    try:
        yield
    finally:
        _LAST_READ.reset(token)


def read_utf8(path: PathLike, encoding: str | None = None) -> bytes:
    """A table file's text as UTF-8 with plain line feeds."""
    if (known := _LAST_READ.get()) is not None and known[0] is path:
        return known[1]
    content = Path(path).read_bytes()
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if content.startswith(b"PK\x03\x04"):
            content, encoding = _first_table(content), "utf-8"
    except (
        EOFError,
        OSError,
        KeyError,
        RuntimeError,
        SyntaxError,
        ValueError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"{path} is a truncated or damaged archive ({error}). Copy or export it again.") from None
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding is not None or not content.isascii():
        text = _FULL_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), _decode(content, encoding, path))
        content = unicodedata.normalize("NFC", text).encode()
    if b"\0" in content[:_HEAD_BYTES]:
        raise ValueError(f"{path} is not a text table or an xlsx file. Export it as CSV.")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def _first_table(workbook: bytes) -> bytes:
    """The first sheet with two or more columns, or else the longest, as CSV. Others are covers or notes."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        has_merges = any(b"<mergeCell " in archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    book = openpyxl.load_workbook(io.BytesIO(workbook), read_only=not has_merges, data_only=True)
    for page in book.worksheets if has_merges else ():
        for block in list(page.merged_cells.ranges):  # each cell of a merged block has the value of its first
            page.unmerge_cells(str(block))
            for row, column in block.cells:
                page.cell(row, column).value = page.cell(block.min_row, block.min_col).value
    with pd.ExcelFile(book, engine="openpyxl") as file:
        sheet = pd.DataFrame()
        for name in file.sheet_names:
            other = pd.read_excel(file, name, header=None, dtype=object, keep_default_na=False)
            sheet = other if other.shape[1] > 1 or len(other) > len(sheet) else sheet
            if sheet.shape[1] > 1:
                break
    return sheet.to_csv(header=False, index=False, lineterminator="\n").encode()


def _decode(content: bytes, encoding: str | None, path: PathLike) -> str:
    """Without an `encoding`: UTF-8, and Windows-1252 for bytes that are not, since edited files come to hold both."""
    try:
        if encoding not in (None, "utf-8-sig"):
            return content.decode(str(encoding)).removeprefix("\ufeff")
        text = content.decode("utf-8-sig", errors="surrogateescape")
        decoded = re.sub(_STRAY_BYTE, lambda byte: byte[0].encode(errors="surrogateescape").decode("cp1252"), text)
    except (UnicodeDecodeError, LookupError):
        raise ValueError(
            f"{path} is not text in {encoding or 'UTF-8 or Windows-1252'}. Pass its encoding as encoding=."
        ) from None
    # Western languages rarely have three accented letters in a row; other scripts in their own code pages do.
    if odd := next((run for run in re.finditer(r"[^\x00-\x7f]{3,}", text) if re.search(_STRAY_BYTE, run[0])), None):
        warnings.warn(
            f"{path} was read as Windows-1252, which gives {decoded[odd.start() : odd.end()]!r}. If that is wrong, pass "
            "its encoding as encoding=, or save it as UTF-8.",
            stacklevel=4,
        )
    return decoded


def column_key(name: object) -> str:
    """A header without its case and punctuation: " Time (s)" gives "time_s"."""
    return re.sub(r"[\W_]+", "_", str(name).strip().lower()).strip("_")


def split_rows(content: bytes, delimiter: str, max_rows: int | None = None) -> list[list[str]]:
    rows = csv.reader(io.StringIO(content.decode(errors="ignore")), delimiter=delimiter, skipinitialspace=True)
    try:
        return [[cell.strip() for cell in row] for row in islice(rows, max_rows)]
    except csv.Error as error:
        raise ValueError(f"The file is not a table ({error}). Look for a quotation mark that is not closed.") from None


@dataclass(frozen=True)
class Table:
    path: PathLike
    content: bytes
    delimiter: str
    head: list[list[str]]  # the first rows of the file, as cells
    header_row: int  # -1 without a header

    @classmethod
    def find(cls, path: PathLike, content: bytes, is_header: Callable[[list[str]], bool]) -> Self | None:
        """The table under the first row whose keys satisfy `is_header`, with whichever delimiter gives such a row."""
        for delimiter in (*_DELIMITERS, " "):
            if delimiter == " " and any(mark.encode() in content[:_HEAD_BYTES] for mark in _DELIMITERS):
                break
            head = split_rows(content[:_HEAD_BYTES], delimiter, _HEAD_ROWS)
            for index, row in enumerate(head[:_MAX_TITLE_ROWS]):
                if is_header([column_key(cell) for cell in row]):
                    return cls(path, content, delimiter, head, index)
        return None

    @property
    def keys(self) -> list[str]:
        return [column_key(cell) for cell in self.head[max(self.header_row, 0)]]

    def read(self, number_column: int, text_columns: list[int], optional: Sequence[int] = ()) -> pd.DataFrame:
        """Columns by position, indexed by row number in the file, without the rows that are empty in all of them."""
        types = dict.fromkeys([*text_columns, *optional], "category")
        try:
            frame = self._parse(types | {number_column: "float64"})
        except ValueError:  # decimal commas, or a cell that is no number
            frame = self._parse(types | {number_column: "str"})
            frame[number_column] = parse_numbers(frame[number_column], self.path)
        for column in text_columns:
            cleaned = pd.Categorical(frame[column].cat.categories.astype(str).str.strip())
            codes = np.append(np.where(cleaned == "", -1, cleaned.codes), -1)[frame[column].cat.codes]
            frame[column] = pd.Categorical.from_codes(codes, cleaned.categories)
        missing = frame[[number_column, *text_columns]].isna().to_numpy()
        incomplete = missing.any(axis=1)
        if (partial := incomplete & ~missing.all(axis=1)).any():
            raise ValueError(
                f"{self.path}, row {frame.index[partial][0]}: a cell is empty or marked as missing. Complete or delete the row."
            )
        return frame[~incomplete] if incomplete.any() else frame

    def _parse(self, types: dict[int, str]) -> pd.DataFrame:
        # Naming the columns keeps short rows, such as settings that outlast the spikes, from setting the width.
        names = range(len(self.keys))
        blank_rows = b"\n\n" if len(self.head) < _HEAD_ROWS else b""  # pandas fails on a header with no row under it
        try:
            frame = pd.read_csv(
                io.BytesIO(self.content + blank_rows),
                sep=self.delimiter,
                header=0 if self.header_row >= 0 else None,
                names=names,
                usecols=list(types),
                dtype=types,
                skiprows=max(self.header_row, 0),
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                index_col=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError as error:
            raise ValueError(f"{self.path} is not a well-formed table ({error}). Export it again.") from None
        frame.index += self.header_row + 2
        return frame


def refuse_other_exports(path: PathLike, content: bytes) -> None:
    """The vendors' other exports have times and electrodes too, and would pass for spikes."""
    for kind, marks in _OTHER_EXPORTS:
        if Table.find(path, content[:_SETTINGS_BYTES], marks.issubset) is not None:
            raise ValueError(f"{path} is {kind}, not a list of spikes. Export the spike list, or use the .spk file.")


def parse_numbers(cells: pd.Series, source: object) -> pd.Series:
    """Numbers with either decimal mark and any grouping; NaN for empty cells. The index names the rows in errors."""
    text = cells.fillna("").astype(str).str.replace("[\\s'\u2019]", "", regex=True).str.replace("\u2212", "-")
    text = text.mask(text.str.lower().isin(_MISSING), "")
    commas = text[text.str.contains(",", regex=False)]
    if len(commas):
        grouped = commas.str.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").all()
        if grouped and not text.str.contains(r"\.|,.*,").any():
            raise ValueError(
                f"{source}, row {commas.index[0]}: the comma in {commas.iloc[0]!r} may mark decimals or thousands. "
                "Save the file with decimal points and no grouping."
            )
        dotted = text[text.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}")]
        if not grouped and len(dotted):
            raise ValueError(
                f"{source}, row {dotted.index[0]}: the point in {dotted.iloc[0]!r} is ambiguous. It may mark thousands, since "
                f"{commas.iloc[0]!r} has a decimal comma. Save the file with one decimal mark and no grouping."
            )
        decimal = commas.str.replace(".", "", regex=False).str.replace(",", ".", regex=False)
        text[commas.index] = commas.str.replace(",", "", regex=False) if grouped else decimal
    numbers = pd.to_numeric(text, errors="coerce").astype("float64")
    if (bad := ~np.isfinite(numbers) & (text != "")).any():
        raise ValueError(
            f"{source}, row {bad.idxmax()}: {cells[bad.idxmax()]!r} is not a number. Correct or delete the row."
        )
    return numbers
