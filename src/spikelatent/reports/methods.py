"""A methods paragraph, to paste into a paper."""

from collections.abc import Callable, Iterable
from importlib.metadata import version

from spikeinterface.core import AnalyzerExtension, SortingAnalyzer

from ..core.extension import Extension
from ..core.types import Json

_REFERENCES = {
    "Buccino et al. 2020": "SpikeInterface, a unified framework for spike sorting. eLife.",
    "Hurwitz et al. 2019": (
        "Scalable spike source localization in extracellular recordings using amortized variational inference. NeurIPS."
    ),
    "Dey et al.": "Roll-AE: a spatiotemporal invariant autoencoder for uncovering neuronal electrophysiological patterns.",
    "Khajehnejad et al.": "Graph-based representation learning of neuronal dynamics and behavior.",
    "Koshkin and Fukai 2023": "Unsupervised detection of cell assemblies with graph neural networks. ICLR Tiny Papers.",
    "Gonschorek et al. 2021": (
        "Removing inter-experimental variability from functional data in systems neuroscience. NeurIPS."
    ),
}
_UNSAID = ("clock", "windows", "onsets_s", "n_jobs", "device", "random_state", "session")


def listed(settings: Json) -> str:
    return ", ".join(
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in settings.items()
        if value is not None and name not in _UNSAID
    )


def _settings(extension: AnalyzerExtension) -> str:
    """Those of the call, and those of a model that are not the defaults."""
    settings = {name: value for name, value in extension.params.items() if not name.endswith("kwargs")}
    settings |= extension.params.get("method_kwargs") or {}
    if settings.get("windows"):
        settings |= {"window_s": None, "step_s": None}
    if isinstance(extension, Extension) and extension.estimator_class is not None:
        model = extension.get_model()
        defaults = type(model)().get_params()
        settings = {name: value for name, value in model.get_params().items() if value != defaults[name]} | settings
        settings["seed"] = model.random_state
    return listed(settings)


def _located(what: str) -> Callable[[AnalyzerExtension], str]:
    ways = {
        "vae": "amortized variational inference, after Hurwitz et al. 2019",
        "hmc": "Hamiltonian Monte Carlo, after Hurwitz et al. 2019",
    }
    return lambda extension: (
        f"{what} were located by {ways.get(extension.params['method'], 'a method of SpikeInterface')}"
    )


_SENTENCES: dict[str, Callable[[AnalyzerExtension], str]] = {
    "spike_locations": _located("Spikes"),
    "unit_locations": _located("The units' templates"),
    "well_metrics": lambda _: "Firing, bursts and synchrony were measured in each well",
    "well_embeddings": lambda _: "Wells were embedded by spikelatent's RollAE, which builds on Dey et al.",
    "functional_connectivity": lambda each: (
        f"The connectivity of each pair of units was measured in {len(each.get_windows())} windows"
    ),
    "connectivity_embeddings": lambda _: (
        "Units were embedded in each window by spikelatent's TAVRNN, which builds on Khajehnejad et al., and changes were "
        "tested against shuffled orders of the windows"
    ),
    "cell_assemblies": lambda each: (
        "Cell assemblies were detected by spikelatent's AssemblyDetector, which builds on Koshkin and Fukai 2023"
        + f", and tested against {each.get_model().n_surrogates} surrogates" * bool(each.get_model().n_surrogates)
    ),
    "stimulus_responses": lambda each: f"Firing rates were averaged over {each.get_trials()['used'].sum()} trials",
    "aligned_responses": lambda _: (
        "Sessions were aligned by spikelatent's RAVE, which builds on Gonschorek et al. 2021"
    ),
}


def describe_methods(analyzers: Iterable[SortingAnalyzer]) -> list[str]:
    """The paragraph, and then its references."""
    extensions = [found for each in analyzers for name in _SENTENCES if (found := each.get_extension(name)) is not None]
    versions = {each.details["spikelatent_version"] for each in extensions if isinstance(each, Extension)}
    sentences = [f"{_SENTENCES[each.extension_name](each)} ({_settings(each)})." for each in extensions]
    return with_references(sentences, versions)


def with_references(sentences: Iterable[str], versions: Iterable[str] = ()) -> list[str]:
    own = " and ".join(sorted(versions)) or version("spikelatent")
    start = f"Data were analyzed with spikelatent {own} and SpikeInterface {version('spikeinterface')} (Buccino et al. 2020)."
    paragraph = " ".join([start, *sentences, "Other settings were spikelatent's defaults."])
    return [paragraph, *(f"{name.rstrip('.')}. {title}" for name, title in _REFERENCES.items() if name in paragraph)]
