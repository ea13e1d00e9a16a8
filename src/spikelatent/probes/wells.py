"""Which channels make a well, and one layout of sites that all of an analyzer's wells share."""

import re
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
    labels = np.asarray(properties["well"], dtype=str) if "well" in properties else _group_names(analyzer)
    index_of = {name: index for index, name in enumerate(dict.fromkeys(labels.tolist()))}
    return list(index_of), np.array([index_of[name] for name in labels])


def _group_names(analyzer: SortingAnalyzer) -> np.ndarray:
    """SpikeInterface numbers its groups, and sorts A10 before A2 to do so. Give them back the names that they had."""
    properties = analyzer.rec_attributes["properties"]
    groups = np.asarray(properties.get("group", np.zeros(analyzer.get_num_channels(), int)), dtype=str)
    probes = analyzer.get_probegroup().probes
    is_plate = all(
        probe.shank_ids is not None and re.fullmatch(r"[A-Z]\d+", str(probe.shank_ids[0])) for probe in probes
    )
    shanks = Contacts.from_probes(analyzer.get_probegroup()).shanks if is_plate else None
    for names in (shanks, properties.get("aggregation_key")):
        if names is not None and len(set(zip(names, groups, strict=True))) == len(set(names)) == len(set(groups)):
            return np.asarray(names, dtype=str)
    return groups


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
            sites_um, sites = tile(points)
        return cls(names, sites_um, wells, sites)


def tile(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def working_channels(analyzer: SortingAnalyzer) -> np.ndarray:
    """False for the channels whose property ``switched_off`` is set: they say nothing, where a silent one says a lot."""
    off = analyzer.rec_attributes["properties"].get("switched_off")
    return np.ones(analyzer.get_num_channels(), bool) if off is None else ~np.asarray(off, dtype=bool)
