"""The report of one analyzer."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from spikeinterface.core import AnalyzerExtension, SortingAnalyzer

from ..alignment.widgets import plot_aligned_responses, plot_stimulus_responses
from ..assemblies.widgets import plot_assembly_agreement, plot_cell_assemblies
from ..connectivity.widgets import (
    plot_attention,
    plot_connectivity_embeddings,
    plot_functional_connectivity,
    plot_module_changes,
)
from ..core.estimator import Estimator
from ..core.extension import Extension
from ..core.model_files import PathLike
from ..core.spikes import check_analyzer
from ..core.widgets import Widget, plot_training_history
from ..localization.widgets import plot_localized_spikes
from ..wells.plates import well_table
from ..wells.widgets import plot_well_embeddings, plot_well_metrics
from .findings import FINDINGS
from .methods import describe_methods
from .page import PAGE_NAME, Page, refuse_to_overwrite


def _by_unit(analyzer: SortingAnalyzer, values: ArrayLike | Mapping[str, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(values, pd.Index(analyzer.unit_ids, name="unit_id"))


def _spike_locations(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> dict[str, pd.DataFrame]:
    units = analyzer.unit_ids[np.asarray(analyzer.sorting.to_spike_vector()["unit_index"])]
    return {
        "median_spike_locations": pd.DataFrame(extension.get_data()[:]).groupby(units).median().rename_axis("unit_id")
    }


def _aligned(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> dict[str, pd.DataFrame]:
    table = _by_unit(analyzer, extension.get_embeddings()).add_prefix("z")
    if extension.details["classes"]:
        table.insert(0, "label", extension.get_labels())
        table = table.assign(
            confident_label=extension.get_labels(abstain=True), probability=extension.get_probabilities().max(axis=1)
        )
    return {"aligned_units": table}


_Tables = Callable[[SortingAnalyzer, AnalyzerExtension], dict[str, pd.DataFrame]]
# For each extension: its heading, its figures, and its tables.
_CONTENTS: dict[str, tuple[str, dict[str, Callable[..., Widget]], _Tables]] = {
    "spike_locations": ("Spike locations", {"spike_locations": plot_localized_spikes}, _spike_locations),
    "unit_locations": (
        "Unit locations",
        {},
        lambda a, e: {"unit_locations": _by_unit(a, dict(zip("xyz", e.get_data()[:].T, strict=False)))},
    ),
    "well_metrics": (
        "Well metrics",
        {"well_metrics": plot_well_metrics},
        lambda a, e: {"wells": well_table(a), "well_metrics": e.get_data()},
    ),
    "well_embeddings": (
        "Well embeddings",
        {"well_embeddings": plot_well_embeddings},
        lambda a, e: {"well_embeddings": e.get_data()},
    ),
    "functional_connectivity": (
        "Functional connectivity",
        {"connectivity": plot_functional_connectivity},
        lambda a, e: {"windows": e.get_windows()},
    ),
    "connectivity_embeddings": (
        "Connectivity embeddings",
        {
            "module_changes": plot_module_changes,
            "connectivity_embeddings": plot_connectivity_embeddings,
            "attention": plot_attention,
        },
        lambda a, e: {
            "network_change": pd.DataFrame({"change": e.get_change()}).rename_axis("window"),
            "changes": e.get_changes(),
        },
    ),
    "cell_assemblies": (
        "Cell assemblies",
        {"assemblies": plot_cell_assemblies, "assembly_agreement": plot_assembly_agreement},
        lambda a, e: {
            "assemblies": e.get_assemblies(),
            "assembly_events": e.get_data(),
            "assembly_members": e.get_members(),
        },
    ),
    "stimulus_responses": (
        "Stimulus responses",
        {"stimulus_responses": plot_stimulus_responses},
        lambda a, e: {
            "response_quality": _by_unit(a, {"quality": e.get_quality()}),
            "trials": e.get_trials(),
        },
    ),
    "aligned_responses": ("Aligned responses", {"aligned_responses": plot_aligned_responses}, _aligned),
}
_CAPTIONS = {
    "spike_locations": "Dots are spikes, coloured by unit, and squares are contacts. An ellipse is a typical 90% region.",
    "well_metrics": "The firing rate of each well, in the layout of the plate.",
    "well_embeddings": "Each dot is a well. Wells that fire alike lie close together.",
    "functional_connectivity": "The weight of each pair of units, in a few of the windows.",
    "connectivity_embeddings": (
        "First, each unit's module in each window, with a line at each significant change. Then the units in a few windows, "
        "where those that fire together lie close; and how much each earlier window counted."
    ),
    "cell_assemblies": "Each assembly has one colour, and its events are shaded. Next is how well each matches.",
    "stimulus_responses": "Each row is a unit's mean response.",
    "aligned_responses": "The units' responses before and after the correction.",
}
TABLE_NAMES = (
    "median_spike_locations", "unit_locations", "wells", "well_metrics", "well_embeddings", "windows", "network_change",
    "assemblies", "assembly_events", "assembly_members", "response_quality", "trials", "aligned_units", "changes",
)  # fmt: skip


def _results(analyzers: list[SortingAnalyzer]) -> list[tuple[str, SortingAnalyzer, AnalyzerExtension]]:
    return [
        (name, each, found)
        for each in analyzers
        for name in _CONTENTS
        if (found := each.get_extension(name)) is not None
    ]


def add_findings_and_pictures(page: Page, analyzers: list[SortingAnalyzer]) -> None:
    page.section("Findings")
    page.items(dict.fromkeys(text for name, *pair in _results(analyzers) for text in FINDINGS[name](*pair)))
    for name, analyzer, _ in _results(analyzers):
        heading, figures, _ = _CONTENTS[name]
        if figures:
            page.section(heading)
            page.text(_CAPTIONS[name])
        for figure_name, plot in figures.items():
            page.figure(figure_name, plot, analyzer)
    trained = {
        name: model
        for name, _, extension in _results(analyzers)
        if isinstance(extension, Extension)
        and extension.estimator_class
        and any((model := extension.get_model()).history_.values())
    }
    if trained:
        page.section("How the models were fitted")
    for name, model in trained.items():
        page.text(f"{_CONTENTS[name][0]}: {_describe_history(model)}")
        page.figure(f"{name}_training", plot_training_history, model)


def _describe_history(model: Estimator) -> str:
    if "memory" in model.weights_:
        return "the loss on held-out windows for each speed of fading that was tried. The lowest was taken."
    if "evidence" in model.history_:
        return "the evidence for each assembly in turn. No network was trained."
    return "the network's loss in each pass over its training data. It should have levelled off."


def add_tables(page: Page, analyzers: list[SortingAnalyzer]) -> None:
    page.section("Tables")
    for name, analyzer, extension in _results(analyzers):
        for table_name, table in _CONTENTS[name][2](analyzer, extension).items():
            page.table(table_name, table)
    for name, _, extension in _results(analyzers):
        settings = dict(extension.params)
        if isinstance(extension, Extension):
            settings["spikelatent_version"] = extension.details["spikelatent_version"]
            if extension.estimator_class is not None:
                settings = extension.get_model().get_params() | settings
        page.settings(f"parameters of {name}", settings)


def export_report(analyzer: SortingAnalyzer, folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write one self-contained HTML page with the findings, pictures and tables of an analyzer, and a methods paragraph.

    Each table is also written in full as CSV. There, text that a spreadsheet would run as a formula gets a leading
    apostrophe.

    Parameters
    ----------
    analyzer : SortingAnalyzer
    folder : str or Path
    overwrite : bool, default: False

    Returns
    -------
    Path
        Of ``report.html``.
    """
    check_analyzer(analyzer)
    if not any(map(analyzer.has_extension, _CONTENTS)):
        raise ValueError(f"The analyzer has nothing to report. Compute one of {', '.join(_CONTENTS)} first.")
    if analyzer.get_num_units() == 0:
        raise ValueError("The analyzer has no units to report on.")
    refuse_to_overwrite(folder, [] if overwrite else [PAGE_NAME], "pass overwrite=True")
    page = Page("spikelatent report")
    page.text(
        f"{analyzer.get_num_units()} units on {analyzer.get_num_channels()} channels, over "
        f"{analyzer.get_total_duration():,.1f} s."
    )
    add_findings_and_pictures(page, [analyzer])
    add_tables(page, [analyzer])
    return page.write(folder, overwrite, describe_methods([analyzer]))
