"""Everything that touches a private name of SpikeInterface. tests/core/test_host.py fails when one of them moves."""

import contextlib
import inspect
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from spikeinterface.core import AnalyzerExtension, SortingAnalyzer, sortinganalyzer
from spikeinterface.core.core_tools import is_path_remote
from spikeinterface.core.node_pipeline import ExtractDenseWaveforms, PeakRetriever, PipelineNode, SpikeRetriever
from spikeinterface.postprocessing import localization_tools

from .types import Json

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
        return np.asarray(source.spike_vector), source.main_channel_indices
    if isinstance(source, PeakRetriever):
        return source._peaks, None
    return None


def skip_dense_waveforms(parents: list[PipelineNode]) -> None:
    """Stop a parent from cutting every channel for every spike, where no other node can be reading them.

    A node is not told of its siblings, so the only evidence is who builds the pipeline. One built by hand is left alone.
    """
    frame = inspect.currentframe()
    while frame is not None and (frame.f_globals.get("__name__"), frame.f_code.co_name) not in _CLOSED_PIPELINES:
        frame = frame.f_back
    if frame is not None:
        for parent in parents:
            if isinstance(parent, ExtractDenseWaveforms):
                parent.nbefore = parent.nafter = 0


def drop_recording(analyzer: SortingAnalyzer) -> None:
    """Make an analyzer one without traces, as SpikeInterface's own Kilosort reader does."""
    analyzer._recording = None


def dependent_extensions(name: str) -> list[str]:
    return sortinganalyzer._get_children_dependencies(name)


class StagedExtension(AnalyzerExtension):
    """An extension that touches its stored result only when a complete new one is ready to take its place.

    SpikeInterface's own order is to delete, validate, compute and write, so that a typo or Ctrl-C costs the old result.
    """

    data: Json
    _staging: Path | zarr.Group | None = None

    def set_params(self, save: bool = True, **params: Any) -> None:
        self.params = self._set_params(**params)

    def run(self, save: bool = True, **kwargs: Any) -> None:
        super().run(save=False, **kwargs)
        if save and not self.sorting_analyzer.is_read_only():
            self.save()

    def save(self) -> None:
        if self.format == "memory" or is_path_remote(self.folder):
            super().save()
            return
        if self.sorting_analyzer.is_read_only():
            raise ValueError(f"The analyzer in {self.folder} is read-only. Save a copy with analyzer.save_as().")
        target = Path(self.folder) / "extensions" / self.extension_name
        scratch = Path(self.folder) / f".saving-{self.extension_name}"
        new, old = scratch / "new", scratch / "old"
        shutil.rmtree(scratch, ignore_errors=True)  # left by a process that was killed
        try:
            self._write_into(new)
            target.parent.mkdir(exist_ok=True)
            self._drop_zarr_index()
            if target.exists():
                target.rename(old)
            new.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
            shutil.rmtree(scratch, ignore_errors=True)
            self._index_zarr()

    def delete(self) -> None:
        super()._delete_extension_folder()
        super().delete()

    def _delete_extension_folder(self) -> None:
        """SpikeInterface calls this after a failed run, when the folder still holds the earlier result."""

    def _write_into(self, folder: Path) -> None:
        folder.mkdir(parents=True)
        try:
            self._staging = folder
            if self.format == "zarr":
                zarr_format = self.sorting_analyzer._get_zarr_root(mode="r").metadata.zarr_format
                self._staging = zarr.open_group(folder, mode="w", zarr_format=zarr_format)
            self._save_params()
            self._save_importing_provenance()
            self._save_data()
            self._save_run_info()
        finally:
            self._staging = None

    def _drop_zarr_index(self) -> None:
        """Were the process killed after the swap, the index would describe the old arrays, and misread the new."""
        if self.format == "zarr":
            self.sorting_analyzer._get_zarr_root(mode="r+").update_attributes({})  # rewrites the root without it
            (Path(self.folder) / ".zmetadata").unlink(missing_ok=True)

    def _index_zarr(self) -> None:
        if self.format == "zarr":
            with contextlib.suppress(OSError):  # on a full disk; a local store reads the same without its index
                zarr.consolidate_metadata(self.sorting_analyzer._get_zarr_root(mode="r+").store)

    def _get_binary_extension_folder(self) -> Path:
        return self._staging if isinstance(self._staging, Path) else super()._get_binary_extension_folder()

    def _get_zarr_extension_group(self, mode: str = "r+") -> zarr.Group:
        return self._staging if isinstance(self._staging, zarr.Group) else super()._get_zarr_extension_group(mode)
