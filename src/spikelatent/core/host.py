"""Everything that touches a private name of SpikeInterface. tests/core/test_host.py fails when one of them moves."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from spikeinterface.core.node_pipeline import ExtractDenseWaveforms, PeakRetriever, PipelineNode, SpikeRetriever
from spikeinterface.postprocessing import localization_tools

# Functions that build a localization pipeline and run it without handing its nodes to anyone.
_CLOSED_PIPELINES = {
    ("spikeinterface.sortingcomponents.peak_localization.main", "localize_peaks"),
    ("spikeinterface.postprocessing.spike_locations", "_get_pipeline_nodes"),
    ("spikeinterface.preprocessing.motion", "compute_motion"),
}


def register_unit_location_method(name: str, function: Callable[..., np.ndarray]) -> None:
    localization_tools._unit_location_methods[name] = function


def pass_chunk_bounds_to(node: PipelineNode) -> None:
    """Have the pipeline tell the node's `compute` where its chunk lies in the recording."""
    node._compute_has_extended_signature = True


def known_spikes(source: PipelineNode) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The spikes that a pipeline's first node will replay, and for sorted ones each unit's channel.

    None for a detector, whose peaks do not exist yet.
    """
    if isinstance(source, SpikeRetriever):
        return source.spike_vector, source.main_channel_indices
    if isinstance(source, PeakRetriever):
        return source._peaks, None
    return None


def skip_dense_waveforms(parents: list[PipelineNode]) -> None:
    """Stop a parent from cutting every channel for every spike, where no other node can be reading them.

    A node is not told of its siblings, so the only evidence is who builds the pipeline. One built by hand is left alone.
    """
    frame: Any = inspect.currentframe()
    while frame is not None and (frame.f_globals.get("__name__"), frame.f_code.co_name) not in _CLOSED_PIPELINES:
        frame = frame.f_back
    if frame is not None:
        for parent in parents:
            if isinstance(parent, ExtractDenseWaveforms):
                parent.nbefore = parent.nafter = 0
