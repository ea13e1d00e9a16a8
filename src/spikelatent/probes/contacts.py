"""Where each channel sits, and on which shank."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from probeinterface import Probe, ProbeGroup

_UM_PER_UNIT = {"um": 1.0, "mm": 1e3, "m": 1e6}


@dataclass(frozen=True)
class Contacts:
    """Contacts in channel order. Those with different `surfaces` (probe, shank or side) are never neighbours."""

    positions_um: np.ndarray
    surfaces: np.ndarray
    shanks: np.ndarray

    @classmethod
    def from_probes(cls, probes: Probe | ProbeGroup) -> Self:
        positions, surfaces, channels, shank_names = [], [], [], []
        for index, probe in enumerate(probes.probes if isinstance(probes, ProbeGroup) else [probes]):
            points = probe.contact_positions * _UM_PER_UNIT[probe.si_units]
            if probe.ndim == 3 and np.ptp(points[:, 2]) > 0:
                raise ValueError(
                    f"Probe {index} has contacts at several z positions, and only flat probes are supported. "
                    "Project it with probe.to_2d(axes=...) and attach it again."
                )
            blank = [""] * len(points)
            shanks = blank if probe.shank_ids is None else probe.shank_ids
            sides = blank if probe.contact_sides is None else probe.contact_sides
            positions.append(points[:, :2])
            surfaces += [f"{index} {shank} {side}" for shank, side in zip(shanks, sides, strict=True)]
            shank_names += list(map(str, shanks))
            channels.append(probe.device_channel_indices)
        order = np.arange(len(surfaces))
        if all(wiring is not None for wiring in channels):
            wired = np.concatenate(channels)
            order = np.argsort(wired, kind="stable")[np.sum(wired < 0) :]
        labels = np.unique(surfaces, return_inverse=True)[1]
        return cls(np.concatenate(positions).astype("float64")[order], labels[order], np.array(shank_names)[order])
