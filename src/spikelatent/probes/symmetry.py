"""Rotations and mirrors that map a set of contacts onto itself."""

import numpy as np
from scipy.spatial import KDTree

_RELATIVE_TOLERANCE = 0.02  # of the smallest distance between two contacts


def find_symmetries(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the symmetry group of a layout from its positions.

    Parameters
    ----------
    positions : ndarray of shape (contacts, 2)

    Returns
    -------
    permutations : ndarray of shape (symmetries, contacts)
        ``values[permutations[g]]`` is a picture on the contacts after moving it by symmetry ``g``. The identity comes
        first, and each permutation once.
    matrices : ndarray of shape (symmetries, 2, 2)
        The rotation or mirror about the centroid: ``p`` moves to ``matrices[g] @ p``.

    Examples
    --------
    >>> len(find_symmetries(np.array([[0, 0], [0, 1], [1, 0], [1, 1]]))[0])
    8
    """
    points = np.asarray(positions, dtype="float64")
    points = points - points.mean(axis=0)
    identity = tuple(range(len(points)))
    found = {identity: np.eye(2)}
    if len(points) > 1:
        tree = KDTree(points)
        tolerance = _RELATIVE_TOLERANCE * tree.query(points, k=2)[0][:, 1].min()
        radii, angles = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
        # A symmetry is fixed by where it sends the outermost contact, and by whether it mirrors.
        outermost = radii.argmax()
        for image in np.flatnonzero(radii >= radii[outermost] - tolerance):
            for flip in (1, -1):
                turn = angles[image] - flip * angles[outermost]
                matrix = np.array([[np.cos(turn), -flip * np.sin(turn)], [np.sin(turn), flip * np.cos(turn)]])
                distances, sources = tree.query(points @ matrix)
                if distances.max() < tolerance:
                    found.setdefault(tuple(sources), matrix)
    return np.array(list(found)), np.array(list(found.values()))
