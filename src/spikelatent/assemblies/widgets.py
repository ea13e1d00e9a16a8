"""Pictures of assemblies."""

from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_count
from ..core.clock import Clock
from ..core.extension import require_extension
from ..core.spikes import Spikes
from ..core.widgets import Widget
from .extension import ComputeCellAssemblies

_SHOWN_WINDOWS = 20


def _limits(
    extension: ComputeCellAssemblies, time_range_s: tuple[float, float] | None, segment_index: int
) -> tuple[float, float]:
    clock = Clock.of(extension.sorting_analyzer, extension.which_clock)
    return clock.shown(time_range_s, segment_index, _SHOWN_WINDOWS * extension.get_assemblies()["window_s"].max())


class CellAssembliesWidget(Widget):
    """Plot the raster with each assembly's units, in order where it has one, and its events as boxes. Other units are grey.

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
        extension = require_extension(analyzer, "cell_assemblies")
        spikes = Spikes.from_analyzer(analyzer, extension.which_clock)
        limits, members = _limits(extension, time_range_s, segment_index), extension.get_model().members_
        # A unit in several assemblies gets a row in each.
        others = np.setdiff1d(np.arange(spikes.n_rows), members["unit_index"])
        rows = pd.DataFrame(
            {
                "unit": np.r_[members["unit_index"], others],
                "assembly": np.r_[members["assembly"], np.full(len(others), -1)],
            }
        )
        shown = pd.DataFrame({"time": spikes.on_clock(segment_index), "unit": spikes.rows[segment_index]})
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
        self.ax.set(xlim=limits, ylim=(len(rows), -1), xlabel="time (s)", ylabel="unit, by assembly")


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


class ReplayWidget(Widget):
    """Plot the most significant events that a model found, each as the spikes of the members in their trained order.

    Parameters
    ----------
    analyzer : SortingAnalyzer
        With ``cell_assemblies`` computed from a ``model``.
    n_events : int, default: 4
    **backend_kwargs
    """

    panel_inches = (2.6, 2.4)

    def __init__(self, analyzer: SortingAnalyzer, n_events: int = 4, **backend_kwargs: Any) -> None:
        extension = require_extension(analyzer, "cell_assemblies")
        spikes = Spikes.from_analyzer(analyzer, extension.which_clock)
        events = (
            extension.get_events()
            .reindex(columns=["segment_index", "start_s", "stop_s", "assembly", "speed", "p_value"])
            .dropna()
            .nsmallest(check_count("n_events", n_events), "p_value")
        )
        if events.empty:
            raise ValueError("There are no tested events. Compute cell_assemblies with model=, and speeds= for replay.")
        members, panels = extension.get_model().members_, []
        for event in events.itertuples():
            own = members[members["assembly"] == event.assembly]
            times, margin = spikes.on_clock(event.segment_index), (event.stop_s - event.start_s) / 4
            near = slice(*np.searchsorted(times, [event.start_s - margin, event.stop_s + margin]))
            rows = pd.Index(own["unit_index"]).get_indexer(spikes.rows[event.segment_index][near])
            way = "in no order" if own["delay_bins"].isna().all() else "backwards" if event.speed < 0 else "forwards"
            title = (
                f"assembly {event.assembly} at {event.start_s:.1f} s\n"
                f"{abs(event.speed):g} times, {way}, p = {event.p_value:.2g}"
            )
            panels.append((1000 * (times[near][rows >= 0] - event.start_s), rows[rows >= 0], len(own), title))
        self.n_panels = len(panels)
        super().__init__({"panels": panels}, **backend_kwargs)

    def draw(self, panels: list[tuple[np.ndarray, np.ndarray, int, str]]) -> None:
        for ax, (times_ms, rows, n_members, title) in zip(self.axes.flat, panels, strict=False):
            ax.scatter(times_ms, rows, marker="|", color="black")
            ax.set(ylim=(n_members, -1), yticks=[], xlabel="time (ms)", ylabel="member")
            ax.set_title(title, fontsize="small")


plot_replay = ReplayWidget
plot_cell_assemblies = CellAssembliesWidget
plot_assembly_agreement = AssemblyAgreementWidget
