"""The channels around each channel, laid out in slots that mean the same place everywhere on the probe.

A slot with no live channel in it is a virtual channel in the sense of Hurwitz et al. 2019, section 3.2.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from .contacts import Contacts

MAX_NEIGHBOURS = 49
SAME_PLACE_UM = 1.0
_MAX_SLOTS = 2 * MAX_NEIGHBOURS
_SURFACE_GAP_UM = 1e7  # shanks are searched as layers this far apart


class Slots(NamedTuple):
    """Places around a central channel, and the radius within which channels are put into them."""

    offsets_um: np.ndarray
    radius_um: float


@dataclass(frozen=True)
class Neighbourhoods:
    """A row for each central channel."""

    centres_um: np.ndarray  # (rows, 2)
    channels: np.ndarray  # (rows, slots); -1 where unobserved
    offsets_um: np.ndarray  # (rows, slots, 2), from the centre; the slot's own offset where unobserved

    @property
    def observed(self) -> np.ndarray:
        return self.channels >= 0

    @classmethod
    def fill(cls, contacts: Contacts, live: np.ndarray, slots_um: np.ndarray, radius_um: float) -> Self:
        """Put each live neighbour into its own slot, as near as possible to where it is."""
        neighbours, offsets, _ = _nearest(contacts, radius_um)
        channels = np.full((len(neighbours), len(slots_um)), -1)
        slot_offsets = np.tile(slots_um.astype("float32"), (len(neighbours), 1, 1))
        matches: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        for row, present in enumerate(neighbours >= 0):
            around = offsets[row, present]
            key = around.tobytes()
            if key not in matches:
                matches[key] = linear_sum_assignment(np.square(around[:, None] - slots_um).sum(axis=2))
            placed, slots = matches[key]
            alive = live[neighbours[row, placed]]
            channels[row, slots[alive]] = neighbours[row, placed[alive]]
            slot_offsets[row, slots[alive]] = around[placed[alive]]
        return cls(contacts.positions_um, channels, slot_offsets)

    def restricted(self, rows: np.ndarray, allowed: np.ndarray) -> Self:
        """The given rows, each observing only the channels in its row of `allowed` (rows, channels)."""
        channels = self.channels[rows]
        channels = np.where(np.take_along_axis(allowed, channels, axis=1), channels, -1)
        return type(self)(self.centres_um[rows], channels, self.offsets_um[rows])

    def blind_projectors(self) -> np.ndarray:
        """(rows, 2, 2) projectors onto the directions along which a row's observed channels have no extent."""
        weights = self.observed / np.maximum(self.observed.sum(axis=1, keepdims=True), 1)
        centred = self.offsets_um - (weights[..., None] * self.offsets_um).sum(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh((weights[..., None] * centred).transpose(0, 2, 1) @ centred)
        return (axes * (variances < SAME_PLACE_UM**2)[:, None]) @ axes.transpose(0, 2, 1)


def choose_slots(contacts: Contacts, radius_um: float) -> Slots:
    """Slots for a probe, and the radius that they cover: less than `radius_um` where that holds too many channels.

    On a lattice the slots are the lattice's own offsets. Otherwise they are a square grid.
    """
    neighbours, offsets, crowded_um = _nearest(contacts, radius_um)
    if crowded_um <= radius_um:
        radius_um = max(crowded_um - 0.1, SAME_PLACE_UM)
        neighbours, offsets, _ = _nearest(contacts, radius_um)
    # As complex numbers, since finding unique rows is ten times slower.
    remaining = (
        np.unique(offsets[neighbours >= 0].astype("float64").round(2).view("complex128")).view("float64").reshape(-1, 2)
    )
    slots: list[np.ndarray] = []
    while len(remaining) and len(slots) <= _MAX_SLOTS:
        same = np.linalg.norm(remaining - remaining[0], axis=1) < SAME_PLACE_UM
        slots.append(remaining[same].mean(axis=0))
        remaining = remaining[~same]
    if len(slots) > _MAX_SLOTS:
        steps = np.stack(np.meshgrid(np.arange(-4, 5), np.arange(-4, 5)), axis=-1).reshape(-1, 2)
        return Slots(steps[np.hypot(*steps.T) < 4.5] * radius_um / 4.5, radius_um)
    return Slots(np.array(slots), radius_um)


def first_ring_um(contacts: Contacts) -> float:
    """The least radius within which a typical contact has eight neighbours: the 3 by 3 box of a square array."""
    tree, points = _tree(contacts)
    distances = tree.query(points, k=9)[0]
    return (
        float(np.quantile(np.where(distances < _SURFACE_GAP_UM, distances, 0).max(axis=1), 0.25, method="lower")) + 0.5
    )


def nearest_neighbour_um(contacts: Contacts) -> np.ndarray:
    """Distance from each contact to the next on its shank; infinite for a contact on its own."""
    tree, points = _tree(contacts)
    distances = tree.query(points, k=2)[0][:, 1]
    return np.where(distances < _SURFACE_GAP_UM, distances, np.inf)


def _tree(contacts: Contacts) -> tuple[KDTree, np.ndarray]:
    points = np.column_stack([contacts.positions_um, contacts.surfaces * _SURFACE_GAP_UM])
    return KDTree(points), points


def _nearest(contacts: Contacts, radius_um: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Neighbours (-1 pads the rows), their offsets, and the smallest radius at which some contact has too many."""
    tree, points = _tree(contacts)
    distances, indices = tree.query(points, k=MAX_NEIGHBOURS + 1, distance_upper_bound=radius_um + 1e-3)
    neighbours = np.where(np.isfinite(distances), indices, -1)[:, :-1]
    offsets = contacts.positions_um[neighbours] - contacts.positions_um[:, None]
    return neighbours, offsets.astype("float32"), float(distances[:, -1].min())
