"""The columns of a table of wells, as people write them."""

import re
import warnings

import numpy as np
import pandas as pd

from .tables import column_key, parse_numbers

WELL_KEYS = ("well", "well_id", "well_name", "wells")
_WELL = re.compile(r"([A-Za-z]) *0*([1-9]\d?)")
_SYNONYMS = {"units": "dose_unit", "unit": "dose_unit", "dose_units": "dose_unit", "compound": "treatment"}
_TREATMENT_KEYS = ("drug", "compound_name", "drug_name", "treatment_id", "treatments", "substance")
_EXCLUDING_KEYS, _INCLUDING_KEYS = ("exclude", "excluded", "omit", "ignore", "skip"), ("include", "included", "use")
_DOSE_KEY = re.compile(r"(?:dose|concentration|conc)(?:_(?:in_)?(.+))?")
_TRUTH = dict.fromkeys(("true", "yes", "y", "1", "1.0", "x", "wahr", "vrai", "ja"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "0.0", "falsch", "faux", "nein"), False
)
MICROMOLAR = {"pM": 1e-6, "nM": 1e-3, "uM": 1.0, "mM": 1e3, "M": 1e6}
_MICROGRAMS = {"pg/ml": 1e-6, "ng/ml": 1e-3, "ug/ml": 1.0, "mg/ml": 1e3}


def well_name(text: object) -> str | None:
    """The usual spelling, "A1", of names like " a01"; None for anything else."""
    match = _WELL.fullmatch(str(text).strip())
    return f"{match[1].upper()}{match[2]}" if match else None


def is_true(text: str) -> bool | None:
    """None for a text that is neither true nor false."""
    return _TRUTH.get(text.lower())


def unit_name(text: str) -> str:
    """The usual spelling of a known unit of dose, in any letter case: a plate map never means micrometres by "um"."""
    text = re.sub("[\u00b5\u03bc\u039c](?=[a-zA-Z])", "u", text.strip())
    known = {name.lower(): name for name in MICROMOLAR | _MICROGRAMS}
    return known.get(re.sub(r"ol(/l|ar)$", "", text.lower().replace("_", "/").replace(" ", "")), text)


def tidy_wells(table: pd.DataFrame, source: object) -> pd.DataFrame:
    """Give a table of wells, named in a column or in its index, the form that `read_plate_map` returns."""
    keys = ["well" if key in WELL_KEYS else _SYNONYMS.get(key, key) for key in map(column_key, table.columns)]
    if repeated := sorted({key for key in keys if key and keys.count(key) > 1}):
        raise ValueError(f"{source} has several columns for {repeated}. Rename or remove all but one.")
    table = table.set_axis(keys, axis=1).drop(columns="", errors="ignore")
    given = table.pop("well") if "well" in table else table.index
    wells = pd.Index([well_name(text) for text in given], name="well")
    if wells.hasnans and not str(np.asarray(given)[wells.isna()][0]).strip():
        raise ValueError(
            f"{source}: the row {table[wells.isna()].iloc[0].tolist()} names no well. Complete or delete it."
        )
    if wells.hasnans:
        raise ValueError(f"{source}: {np.asarray(given)[wells.isna()][0]!r} is not a well. Write wells like A1 or A01.")
    if wells.has_duplicates:
        raise ValueError(
            f"{source} lists well {wells[wells.duplicated()][0]} twice. Keep one row a well, and name several plates in "
            "a column 'Plate'."
        )
    table = table.set_axis(wells).astype(object).fillna("").map(lambda cell: " ".join(str(cell).split())).astype(str)
    if "treatment" not in table and (name := next((key for key in _TREATMENT_KEYS if key in table), None)):
        table["treatment"] = table[name]
    return _with_doses(_with_flags(table, source), source)


def _with_flags(table: pd.DataFrame, source: object) -> pd.DataFrame:
    for name in {"control", "active"} & set(table):
        flags = table[name].str.lower().map(_TRUTH | {"": name == "active"})
        if flags.hasnans:
            raise ValueError(f"{source}: {name} of well {flags.isna().idxmax()} must be TRUE or FALSE.")
        table[name] = flags.astype(bool)
    for name in set(_EXCLUDING_KEYS + _INCLUDING_KEYS) & set(table):
        flags = table[name].str.lower().map(_TRUTH)
        if name in _EXCLUDING_KEYS:  # any other text is a reason to exclude
            used = flags.eq(False) | table[name].isin(["", "-"])
        else:  # either the wells to use are ticked, or the others are crossed out
            used = flags.ne(False) if flags.eq(False).any() or not flags.eq(True).any() else table[name] != ""
        table["active"] = used & table.get("active", True)
    return table


def _with_doses(table: pd.DataFrame, source: object) -> pd.DataFrame:
    headed = {key: unit_name(match[1] or "") for key in table if (match := _DOSE_KEY.fullmatch(key))}
    usable = [key for key, unit in headed.items() if unit in ("", *MICROMOLAR, *_MICROGRAMS)]
    column = next((key for key in ("dose", "concentration", *usable) if key in table), None)
    if column is None:
        return table
    parts = table[column].str.extract(r"^(\d[\d.,' ]*?(?:[eE][-+]?\d+)?|[.,]\d+)\s*([^\d.,]*)$").fillna("")
    # A concentration is free text; a dose that cannot be read is an error.
    table["dose"] = parse_numbers(parts[0].mask((parts[0] == "") & (column == "dose"), table[column]), source)
    stated = next((table[key] for key in ("dose_unit", "concentration_unit", "conc_unit") if key in table), "")
    units = parts[1].mask(parts[1] == "", stated).replace("", headed[column]).map(unit_name)
    if units[units != ""].nunique() > 1 and (bare := (units == "") & (table["dose"] > 0)).any():
        warnings.warn(
            f"{source} mixes units, and the dose of well {bare.idxmax()} has none. It is taken as it stands.",
            stacklevel=4,
        )
    for known, common in ((MICROMOLAR, "uM"), (_MICROGRAMS, "ug/ml")):
        factors = units.map(known)
        if factors.nunique() > 1:
            table["dose"] = (table["dose"] * factors.fillna(1.0)).map(lambda dose: float(f"{dose:.12g}"))
            units = units.mask(factors.notna(), common)
    return table.assign(dose_unit=units)


def mend_treatments(table: pd.DataFrame, source: object) -> pd.DataFrame:
    """Undo two habits of typing, and say so."""
    if "treatment" not in table:
        return table
    names, doses = table["treatment"], table.get("dose", pd.Series(0, table.index))
    above = names.replace("", None).ffill().fillna("")
    if (blank := (names == "") & (doses > 0) & (above != "")).any():
        warnings.warn(
            f"{source}: {blank.sum()} wells have a dose and no treatment. Each takes the one above it, as "
            f"{blank.idxmax()} takes {above[blank].iloc[0]!r}.",
            stacklevel=3,
        )
        names = names.mask(blank, above)
    return table.assign(treatment=one_spelling(names, source))


def one_spelling(names: pd.Series, source: object) -> pd.Series:
    first = names.groupby(names.str.casefold().str.rstrip(".,; ")).transform("first")
    for other, kept in dict(zip(names[names != first], first[names != first], strict=True)).items():
        warnings.warn(f"{source} has both {kept!r} and {other!r}. They count as one, {kept!r}.", stacklevel=4)
    return first
