"""Which channels make a well, and one layout of sites that all of an analyzer's wells share."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from spikeinterface.core import SortingAnalyzer

from ..core.spikes import check_analyzer
from .contacts import Contacts

MAX_SITES = 64


def channel_wells(analyzer: SortingAnalyzer) -> tuple[list[str], np.ndarray]:
    """The wells' names in the order of their channels, and each channel's well: by ``well``, else by ``group``."""
    check_analyzer(analyzer)
    properties = analyzer.rec_attributes["properties"]
    labels = np.asarray(
        properties.get("well", properties.get("group", np.zeros(analyzer.get_num_channels(), int)))
    ).astype(str)
    index_of = {name: index for index, name in enumerate(dict.fromkeys(labels.tolist()))}
    return list(index_of), np.array([index_of[name] for name in labels])


@dataclass(frozen=True)
class WellSites:
    """A site is an electrode or, on an array of more than `MAX_SITES`, a square tile of electrodes."""

    names: list[str]
    positions_um: np.ndarray  # (sites, 2), from the corner of the well
    well_of_channel: np.ndarray
    site_of_channel: np.ndarray

    @classmethod
    def from_analyzer(cls, analyzer: SortingAnalyzer) -> Self:
        names, wells = channel_wells(analyzer)
        positions = Contacts.from_probes(analyzer.get_probegroup()).positions_um
        corners = np.array([positions[wells == well].min(axis=0) for well in range(len(names))])
        points = (positions - corners[wells]).round(1)
        sites_um, sites = np.unique(points, axis=0, return_inverse=True)
        if len(sites_um) > MAX_SITES:
            sites_um, sites = _tiles(points)
        return cls(names, sites_um, wells, sites)


def _tiles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finest tiling with at most `MAX_SITES` tiles in use. It is centred, so that it keeps the array's symmetries."""
    extent = points.max(axis=0)
    tiles, members = np.zeros((1, 2)), np.zeros(len(points), int)
    for n_along in range(2, MAX_SITES + 1):
        shape = np.maximum(np.round(n_along * extent / extent.max()), 1)
        size = (extent + 0.01) / shape
        finer, finer_members = np.unique(np.floor((points + 0.005) / size), axis=0, return_inverse=True)
        if len(finer) > MAX_SITES:
            break
        tiles, members = finer * size, finer_members
    return tiles, members
