"""Results for each unit, as one table and as sorting properties."""

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.spikes import check_analyzer

_PREFIX = "sl_"
_TEXT_WIDTH = 64  # a property in zarr keeps the width that it was first given


def unit_table(analyzer: SortingAnalyzer) -> pd.DataFrame:
    """A row for each unit, with whichever of our results the analyzer has."""
    check_analyzer(analyzer)
    table = pd.DataFrame(index=pd.Index(analyzer.unit_ids, name="unit_id"))
    if (located := analyzer.get_extension("spike_locations")) is not None and "x_std" in located.get_data().dtype.names:
        medians = (
            pd.DataFrame(located.get_data()[:])
            .groupby(np.asarray(analyzer.sorting.to_spike_vector()["unit_index"]))
            .median()
        )
        table[["x_um", "y_um", "z_um"]] = medians.reindex(range(len(table)))[list("xyz")].to_numpy("float64")
    elif (located := analyzer.get_extension("unit_locations")) is not None and located.params["method"] == "vae":
        table[["x_um", "y_um", "z_um"]] = located.get_data()[:]
    if (graph := analyzer.get_extension("connectivity_embeddings")) is not None and len(table):
        table["module"] = pd.DataFrame(graph.get_modules()).mode().iloc[0].to_numpy("int64")
        changes = graph.get_changes()["unit_ids"]
        table["n_changes"] = [sum(unit in moved for moved in changes) for unit in table.index]
    if (found := analyzer.get_extension("cell_assemblies")) is not None:
        members = found.get_members()
        table["assemblies"] = [
            " ".join(map(str, members["assembly"][members["unit_id"] == unit])) for unit in table.index
        ]
    if (responses := analyzer.get_extension("stimulus_responses")) is not None:
        table["response_quality"] = responses.get_quality()
    if (aligned := analyzer.get_extension("aligned_responses")) is not None and aligned.details["classes"]:
        table["cell_type"] = list(map(str, aligned.get_labels()))
        table["cell_type_probability"] = aligned.get_probabilities().max(axis=1)
    return table


def set_unit_properties(analyzer: SortingAnalyzer) -> list[str]:
    """Copy our results for each unit into the sorting's properties, which Phy and spikeinterface-gui can show.

    They are ``sl_x_um``, ``sl_y_um``, ``sl_z_um``; ``sl_module``, the unit's usual one, and ``sl_n_changes``;
    ``sl_assemblies``; ``sl_response_quality``; ``sl_cell_type`` and ``sl_cell_type_probability``. They are a copy: call this
    again after computing or curating.

    Parameters
    ----------
    analyzer : SortingAnalyzer

    Returns
    -------
    list of str
        The names that were set, for ``export_to_phy(..., additional_properties=names)``.
    """
    table = unit_table(analyzer).add_prefix(_PREFIX)
    if table.columns.empty:
        raise ValueError("The analyzer has no result of spikelatent for each unit. Compute one first.")
    for name, column in table.items():
        is_text = column.dtype.kind not in "biuf"
        width = max([_TEXT_WIDTH, *map(len, column)]) if is_text else 0
        analyzer.set_sorting_property(name, np.array(column.tolist(), f"U{width}" if is_text else None))
    return list(table)
