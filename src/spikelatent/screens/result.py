"""What a screen returns."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.model_files import PathLike
from ..core.types import Json
from ..wells.estimator import RollAE


@dataclass(repr=False)
class ScreenResult:
    """The tables and findings of :func:`screen`.

    Attributes
    ----------
    findings, warnings : list of str
        What was found; and what about the files and the design you should know first.
    plates : DataFrame
        For each recording: whether it was used, which plate it is, and its quality, such as ``z_prime``.
    wells, metrics, embeddings : DataFrame
        A row for each well of each recording. In `wells`, ``reason`` says why one is not ``used``.
    hits, dose_hits : DataFrame
        For each group, and each of its doses: ``p_value``, ``p_adjusted`` and ``hit``.
    effects, dose_effects, time_courses : DataFrame
        For each group and metric, over all of its wells, at each dose, and at each time: ``percent_of_control``, with a
        95% interval from ``low`` to ``high`` that is not adjusted for the number of comparisons.
    curves : DataFrame
        For each group with three doses or more, and each metric: ``ec50``, ``ec50_low``, ``ec50_high``, ``outside_doses``,
        and the Hill curve's ``top`` in percent and ``slope``. They are NaN without a significant effect.
    percent : DataFrame
        Each used well's metrics as percent of control, with its ``group`` and ``dose``.
    model : RollAE
    """

    plates: pd.DataFrame
    wells: pd.DataFrame
    metrics: pd.DataFrame
    embeddings: pd.DataFrame
    hits: pd.DataFrame
    dose_hits: pd.DataFrame
    effects: pd.DataFrame
    dose_effects: pd.DataFrame
    curves: pd.DataFrame
    time_courses: pd.DataFrame
    percent: pd.DataFrame
    findings: list[str]
    model: RollAE
    settings: Json
    rasters: dict[Hashable, tuple[dict[str, np.ndarray], float]]
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return "\n".join([*self.findings, *(f"Warning: {text}" for text in self.warnings)])

    @property
    def left_out(self) -> pd.Series:
        """Each well that is left out, with the reason."""
        return self.wells["reason"][~self.wells["used"]]

    @property
    def skipped(self) -> list[str]:
        """What was wrong with each recording that could not be used."""
        rows = self.plates[~self.plates["used"]]
        return [
            note if file and file in note else f"{file or name}: {note}"
            for name, file, note in rows[["file", "note"]].itertuples()
        ]

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write ``report.html``, the tables as CSV, and the model. Returns the report's path."""
        from .page import write_screen

        return write_screen(self, Path(folder), overwrite)
