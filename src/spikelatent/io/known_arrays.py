"""The whole of an array, for files that list only the electrodes that fired."""

import re
import warnings

import numpy as np
from scipy.spatial import KDTree

_SAME_SITE_UM, _MOST_SITES = 2.0, 2**16
# Where a file's name for its array is wrong, these are tried, the coarsest first.
_USUAL_ARRAYS = ("MCS_8x8_200um", "8x8_200um", "MCS_8x8_100um", "EJC1_hex_60um")


def array_sites(name: str) -> np.ndarray | None:
    """Positions in um, as the HDF5 files of Eglen and colleagues give them; None for an unknown name."""
    if match := re.fullmatch(r"EJC1_hex_(\d+)um", name):
        q, r = np.mgrid[-4:5, -4:5].reshape(2, -1)
        return int(match[1]) * np.column_stack([q * np.sqrt(3) / 2, r + q / 2])[np.abs(q + r) <= 4]
    match = re.search(r"(\d+)x(\d+)_(\d+)um", name)
    if match is None or not 0 < int(match[1]) * int(match[2]) <= _MOST_SITES:
        return None
    sites = 1 + np.indices((int(match[1]), int(match[2]))).reshape(2, -1).T
    if name.startswith("MCS_8x8"):
        sites = sites[~np.isin(sites, (1, 8)).all(axis=1)]  # it has no corners
    return sites * float(match[3])


def whole_array(name: str, positions_um: np.ndarray, source: object) -> tuple[np.ndarray, np.ndarray]:
    """The array's sites, and which of them each position is. Sorted units share their electrode."""
    if array_sites(name) is None:
        return np.unique(positions_um, axis=0, return_inverse=True)
    for candidate in (name, *_USUAL_ARRAYS):
        sites = array_sites(candidate)
        distances_um, nearest = KDTree(sites).query(positions_um)
        if sites is not None and distances_um.max(initial=0) <= _SAME_SITE_UM:
            found, taken = (sites, nearest), f", which are those of {candidate}"
            break
    else:
        found, taken = np.unique(positions_um, axis=0, return_inverse=True), ", without any silent electrodes"
        candidate = ""
    if candidate != name:
        warnings.warn(
            f"{source} names the array {name}, which its positions contradict. Using the positions{taken}.",
            stacklevel=3,
        )
    return found
