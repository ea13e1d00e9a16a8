"""Wells, plates and dense arrays as probeinterface objects, without a download."""

import string

import numpy as np
from probeinterface import Probe
from probeinterface.neuropixels_tools import build_neuropixels_probe

from ..core.checks import check_choice, check_count, check_number

# Wells: rows, columns, and the distance between wells on a standard microplate in um.
PLATES = {6: (2, 3, 39_120), 12: (3, 4, 26_010), 24: (4, 6, 19_300), 48: (6, 8, 13_080), 96: (8, 12, 9_000)}
USUAL_LAYOUTS = {6: "8x8", 12: "8x8", 24: "4x4", 48: "4x4", 96: "3-2-3"}


def _square(side: int) -> dict[str, tuple[float, float]]:
    return {f"{column + 1}{row + 1}": (column, row) for column in range(side) for row in range(side)}


# Electrodes by name (column, then row), in units of the pitch.
WELL_LAYOUTS: dict[str, dict[str, tuple[float, float]]] = {
    "3-2-3": {
        "11": (0, 0),
        "21": (1, 0),
        "31": (2, 0),
        "12": (0.5, 1),
        "22": (1.5, 1),
        "13": (0, 2),
        "23": (1, 2),
        "33": (2, 2),
    },
    "4x4": _square(4),
    "2-4-4-2": {name: place for name, place in _square(4).items() if name not in ("11", "14", "41", "44")},
    "8x8": _square(8),
}


def make_probe(positions_um: np.ndarray, names: list[str] | None = None, shanks: list[str] | None = None) -> Probe:
    """A flat probe wired to channels in the order of its contacts."""
    probe = Probe(ndim=2, si_units="um")
    probe.set_contacts(
        np.asarray(positions_um, dtype="float64"), shape_params={"radius": 5}, contact_ids=names, shank_ids=shanks
    )
    probe.set_device_channel_indices(np.arange(len(positions_um)))
    return probe


def well_probe(layout: str = "4x4", pitch_um: float = 350.0) -> Probe:
    """One well of an Axion plate or, with "2-4-4-2", of a Multi Channel Systems plate.

    Parameters
    ----------
    layout : {"3-2-3", "2-4-4-2", "4x4", "8x8"}, default: "4x4"
    pitch_um : float, default: 350.0

    Returns
    -------
    Probe
        Contact ``"23"`` is in column 2 and row 3.
    """
    check_choice("layout", layout, WELL_LAYOUTS)
    electrodes = WELL_LAYOUTS[layout]
    return make_probe(
        np.array(list(electrodes.values())) * check_number("pitch_um", pitch_um, above=0), list(electrodes)
    )


def well_names(n_wells: int) -> list[str]:
    if n_wells not in PLATES:
        raise ValueError(f"n_wells must be one of {', '.join(map(str, PLATES))}; got {n_wells!r}.")
    n_rows, n_columns, _ = PLATES[n_wells]
    return [f"{row}{column + 1}" for row in string.ascii_uppercase[:n_rows] for column in range(n_columns)]


def plate_probe(n_wells: int, layout: str | None = None, pitch_um: float | None = None) -> Probe:
    """A multiwell plate, as one probe whose shanks are the wells.

    Parameters
    ----------
    n_wells : {6, 12, 24, 48, 96}
    layout : {"3-2-3", "2-4-4-2", "4x4", "8x8"}, optional
        By default 8x8 up to 12 wells, 4x4 up to 48, and 3-2-3 for 96.
    pitch_um : float, optional
        By default 300 for 8x8 wells and 350 for the others. These figures are pyaxion's, not the vendor's.

    Returns
    -------
    Probe
        With contacts named like ``"A1_23"``.

    Examples
    --------
    >>> plate_probe(48).get_contact_count()
    768
    """
    wells = well_names(n_wells)
    layout = layout or USUAL_LAYOUTS[n_wells]
    well = well_probe(layout, (300.0 if layout == "8x8" else 350.0) if pitch_um is None else pitch_um)
    _, n_columns, spacing_um = PLATES[n_wells]
    rows, columns = np.divmod(np.arange(n_wells), n_columns)
    positions = spacing_um * np.column_stack([columns, -rows])[:, None] + well.contact_positions
    names = [f"{name}_{electrode}" for name in wells for electrode in well.contact_ids]
    return make_probe(positions.reshape(-1, 2), names, [name.partition("_")[0] for name in names])


def grid_probe(n_columns: int, n_rows: int, pitch_um: float) -> Probe:
    """A square-pitched MEA or HD-MEA, such as ``grid_probe(8, 8, 200)`` or ``grid_probe(64, 64, 42)``, row by row."""
    rows, columns = np.divmod(np.arange(check_count("n_columns", n_columns) * check_count("n_rows", n_rows)), n_columns)
    return make_probe(np.column_stack([columns, rows]) * check_number("pitch_um", pitch_um, above=0))


def neuropixels_probe(part_number: str = "NP1000", n_contacts: int = 384) -> Probe:
    """The `n_contacts` sites nearest the tip of a Neuropixels probe's first shank: "NP1000" is 1.0, "NP2000" is 2.0."""
    probe = build_neuropixels_probe(part_number)
    check_number("n_contacts", check_count("n_contacts", n_contacts), at_most=probe.get_contact_count())
    probe = probe.get_slice(np.arange(n_contacts))
    probe.set_device_channel_indices(np.arange(n_contacts))
    return probe
