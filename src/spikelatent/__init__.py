"""Learned representations of spiking data. Importing this package registers its methods with SpikeInterface."""

from importlib.metadata import version

from .core.estimator import load_model
from .core.widgets import plot_training_history
from .localization import node as _localization
from .localization.estimator import VAELocalizer
from .localization.evaluation import nearest_center_of_mass, score_clustering, score_locations
from .localization.simulation import simulate_point_sources
from .localization.widgets import plot_localized_spikes
from .probes.symmetry import find_symmetries

__version__ = version("spikelatent")

_localization.register()

__all__ = [
    "VAELocalizer",
    "find_symmetries",
    "load_model",
    "nearest_center_of_mass",
    "plot_localized_spikes",
    "plot_training_history",
    "score_clustering",
    "score_locations",
    "simulate_point_sources",
]
