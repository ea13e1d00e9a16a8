"""Pictures of assemblies."""

from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.extension import require_extension
from ..core.spikes import Spikes
from ..core.widgets import Widget
from .extension import ComputeCellAssemblies

_SHOWN_WINDOWS = 20


def _limits(
    extension: ComputeCellAssemblies, time_range_s: tuple[float, float] | None, segment_index: int
) -> tuple[float, float]:
    duration_s = extension.details["segment_bins"][segment_index] * extension.params["bin_ms"] / 1000
    return time_range_s or (0.0, min(duration_s, _SHOWN_WINDOWS * extension.params["window_s"]))


class CellAssembliesWidget(Widget):
    """Plot the raster with each assembly's units in order, and its events as boxes. Other units are grey.

    Parameters
    ----------
    analyzer : SortingAnalyzer
    time_range_s : tuple of float, optional
        By default the first 20 windows.
    segment_index : int, default: 0
    **backend_kwargs
        ``ax``, ``figsize`` and the other arguments of SpikeInterface's widgets.
    """

    panel_inches = (10.0, 5.0)

    def __init__(
        self,
        analyzer: SortingAnalyzer,
        time_range_s: tuple[float, float] | None = None,
        segment_index: int = 0,
        **backend_kwargs: Any,
    ) -> None:
        extension, spikes = require_extension(analyzer, "cell_assemblies"), Spikes.from_analyzer(analyzer)
        limits, members = _limits(extension, time_range_s, segment_index), extension.get_model().members_
        # A unit in several assemblies gets a row in each.
        others = np.setdiff1d(np.arange(spikes.n_rows), members["unit_index"])
        rows = pd.DataFrame(
            {
                "unit": np.r_[members["unit_index"], others],
                "assembly": np.r_[members["assembly"], np.full(len(others), -1)],
            }
        )
        shown = pd.DataFrame({"time": spikes.times_s[segment_index], "unit": spikes.rows[segment_index]})
        dots = shown[shown["time"].between(*limits)].merge(rows.reset_index(names="row"), on="unit")
        events = extension.get_data()
        data = {
            "dots": dots,
            "rows": rows,
            "events": events[events["segment_index"] == segment_index],
            "limits": limits,
        }
        super().__init__(data, **backend_kwargs)

    def draw(self, dots: pd.DataFrame, rows: pd.DataFrame, events: pd.DataFrame, limits: tuple[float, float]) -> None:
        for assembly, block in rows.groupby("assembly"):
            own, times = dots[dots["assembly"] == assembly], events[events["assembly"] == assembly]
            color = "0.6" if assembly < 0 else f"C{assembly % 10}"
            self.ax.scatter(own["time"], own["row"], s=3, color=color, linewidth=0, rasterized=True)
            boxes = list(zip(times["start_s"], times["stop_s"] - times["start_s"], strict=True))
            self.ax.broken_barh(boxes, (block.index[0] - 0.5, len(block)), color=color, alpha=0.15)
        self.ax.set(xlim=limits, ylim=(len(rows), -1), xlabel="time (s)", ylabel="unit, by assembly and delay")


class AssemblyAgreementWidget(Widget):
    """Plot each assembly's strength, and the share of the ensemble that finds it. Takes the arguments of the raster."""

    n_panels, panel_inches = 2, (6.0, 3.2)

    def __init__(
        self,
        analyzer: SortingAnalyzer,
        time_range_s: tuple[float, float] | None = None,
        segment_index: int = 0,
        **backend_kwargs: Any,
    ) -> None:
        extension = require_extension(analyzer, "cell_assemblies")
        start, stop = _limits(extension, time_range_s, segment_index)
        super().__init__(
            {
                name: extension.get_data(outputs=name).loc[segment_index].loc[start:stop]
                for name in ("strength", "agreement")
            },
            **backend_kwargs,
        )

    def draw(self, strength: pd.DataFrame, agreement: pd.DataFrame) -> None:
        for ax, table, label in zip(
            self.axes.flat, (strength, agreement), ("log likelihood ratio", "share of networks"), strict=False
        ):
            for assembly, trace in table.items():
                ax.plot(trace, color=f"C{assembly % 10}", linewidth=1, label=f"assembly {assembly}")
            ax.set(xlabel="time (s)", ylabel=label)
        if len(agreement.columns):
            ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


plot_cell_assemblies = CellAssembliesWidget
plot_assembly_agreement = AssemblyAgreementWidget
