"""What each of an analyzer's results says, in sentences."""

from collections.abc import Callable, Iterable

import numpy as np
from spikeinterface.core import AnalyzerExtension, SortingAnalyzer

from ..localization.levels import Levels, named_channels
from ..wells.plates import well_table

_MOST_NAMES, _MOST_SENTENCES = 8, 8


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def _names(items: Iterable[object]) -> str:
    names = list(map(str, items))
    return ", ".join(names[:_MOST_NAMES]) + f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)


def _left_out(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> str:
    named = (extension.params.get("method_kwargs") or extension.params).get("dead_channel_ids")
    named = [name for name in ([] if named is None else named) if name in analyzer.channel_ids]
    if not (analyzer.has_recording() or analyzer.has_temporary_recording()):
        listed = _names(analyzer.channel_ids[named_channels(analyzer.channel_ids, named)])
        return (
            f"The channels {listed} were left out by name. " * bool(named)
            + "Without the traces, this report cannot tell which channels were found dead."
        )
    dead = analyzer.channel_ids[~Levels.measure(analyzer.recording, named).live]
    return (
        f"Left out as flat, noisy or named: {counted(len(dead), 'channel')} ({_names(dead)})."
        if len(dead)
        else "No channel was left out."
    )


def _spike_locations(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    found = extension.get_data()[:]
    located = f"{counted(len(found), 'spike')} of {counted(analyzer.get_num_units(), 'unit')} were located"
    if "x_std" not in found.dtype.names or not len(found):
        return [f"{located} by {extension.params['method']}."]
    x_um, y_um = (np.sqrt(2 * np.log(10)) * np.median(found[f"{axis}_std"]) for axis in "xy")
    return [
        f"{located}. A typical spike's 90% region reaches {x_um:.0f} µm either way in x, and {y_um:.0f} µm in y.",
        _left_out(analyzer, extension),
    ]


def _unit_locations(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    y_um = extension.get_data()[:, 1]
    sentences = [f"The units' templates lie from y = {np.nanmin(y_um):.0f} to {np.nanmax(y_um):.0f} µm."]
    return sentences + ([_left_out(analyzer, extension)] if extension.params["method"] == "vae" else [])


def _well_metrics(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    rates, wells = extension.get_data()["firing_rate_hz"], well_table(analyzer)
    empty = wells.index[wells["empty"]]
    return [
        f"{len(wells) - len(empty)} of {counted(len(wells), 'well')} fired"
        + (f"; none did in {_names(empty)}" if len(empty) else "")
        + f". The median firing rate is {rates.median():.2g} Hz. No treatments were compared here; a screen does that."
    ]


def _well_embeddings(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    table, model = extension.get_data(), extension.params["model"]
    source = f"the model {model}" if model else "a model of these wells alone, so they do not compare with others"
    return [f"{counted(len(table), 'well')} were each described by {table.shape[1]} numbers, from {source}."]


def _connectivity(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    windows = extension.get_windows()
    return [
        f"The connectivity of {counted(analyzer.get_num_units(), 'unit')} was measured in {counted(len(windows), 'window')}. "
        f"Across windows, the pairs' mean ranges "
        f"from {windows['mean_weight'].min():.2g} to {windows['mean_weight'].max():.2g}."
    ]


def _changes(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    changes, modules = extension.get_changes(), extension.get_modules()
    sentences = [
        f"The units fall into {counted(len(np.unique(modules)), 'module')}; on a continuum, their borders are arbitrary."
    ]
    if changes.empty:
        graphs = analyzer.get_extension("functional_connectivity").get_graphs()
        n_apart = -(-len(modules) // (graphs.overlap + 1))
        few = f" With only {counted(n_apart, 'window')} that share no spikes, hardly any could be: it takes about ten."
        return ["No significant change of the network was found." + few * (n_apart < 10), *sentences]
    return (
        [
            f"The network changed at {row.time_s:,.1f} s"
            + f" of segment {row.segment_index}" * (analyzer.get_num_segments() > 1)
            + f" (p = {row.p_value:.2g}), when {counted(len(row.unit_ids), 'unit')} moved ({_names(row.unit_ids)})."
            for row in changes.head(_MOST_SENTENCES).itertuples()
        ]
        + [f"There are {len(changes)} changes in all."] * (len(changes) > _MOST_SENTENCES)
        + sentences
    )


def _assemblies(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    table, sizes = extension.get_assemblies(), extension.get_members()["assembly"].value_counts()
    if table.empty:
        return ["No cell assembly was found."]
    alpha, is_own = extension.get_model().alpha, bool(table["fitted_here"].all())
    sentences = [
        f"{counted(len(table), 'cell assembly', 'cell assemblies')} {'was' if len(table) == 1 else 'were'} "
        + ("found." if is_own else "looked for, from a model of other data.")
    ]
    for number, row in table.head(_MOST_SENTENCES).iterrows():
        start = f"Assembly {number} has {counted(sizes.get(number, 0), 'unit')} and {counted(row['n_events'], 'event')}"
        if not is_own and not row["order_p_value"] <= alpha:
            sentences.append(f"{start}. It has no order, so its events are bursts of its units, and not replay.")
        elif not is_own:
            sentences.append(
                f"{start}, of which {row['n_significant_events']} are significant; "
                f"chance gives about {alpha * row['n_events']:.1f}."
            )
        elif np.isnan(row["p_value"]):
            sentences.append(f"{start}. It was not tested against surrogates, and may be chance.")
        else:
            order = (
                f"a fixed order (p = {row['order_p_value']:.2g})"
                if row["order_p_value"] <= alpha
                else "no order that could be shown"
            )
            sentences.append(
                f"{start}. Its units fire together more than by chance (p = {row['p_value']:.2g}), in {order}."
            )
    return sentences


def _responses(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    used, quality = extension.get_trials()["used"], extension.get_quality()
    noise = len(extension.get_stimuli()) / used.sum()
    sentence = f"{used.sum()} of {counted(len(used), 'trial')} lay within the recording and were averaged."
    return [
        sentence
        + f" {np.sum(quality > 2 * noise)} of {len(quality)} units repeat their response over twice as well as noise would."
        * bool(noise < 0.5)
    ]


def _alignment(analyzer: SortingAnalyzer, extension: AnalyzerExtension) -> list[str]:
    corrections = extension.get_model().corrections_
    sentences = [f"This is session {extension.params['session']!r} of {len(corrections)} that were aligned."]
    if "correction" not in corrections:
        return [*sentences, "This model does not check whether its sessions can be pooled."]
    for name, row in corrections.head(4 * _MOST_SENTENCES).iterrows():
        done = "with no correction" if row["correction"] == "none" else f"after the correction {row['correction']!r}"
        verdict = f"should not be pooled unchecked: {row['doubts']}" if row["doubts"] else f"could be pooled {done}"
        sentences.append(f"Session {name!r} {'is the reference' if row['correction'] == 'reference' else verdict}.")
    return sentences


FINDINGS: dict[str, Callable[[SortingAnalyzer, AnalyzerExtension], list[str]]] = {
    "spike_locations": _spike_locations,
    "unit_locations": _unit_locations,
    "well_metrics": _well_metrics,
    "well_embeddings": _well_embeddings,
    "functional_connectivity": _connectivity,
    "connectivity_embeddings": _changes,
    "cell_assemblies": _assemblies,
    "stimulus_responses": _responses,
    "aligned_responses": _alignment,
}
