"""Our entries in SpikeInterface's tables. Each that SpikeInterface no longer has costs that feature alone."""

import copy

from ..core import host
from . import stored_parameters
from .unit_locations import compute_vae_unit_locations


def register() -> None:
    with host.optional("add the methods 'vae' and 'hmc' to localize_peaks and spike_locations"):
        from spikeinterface.sortingcomponents.peak_localization import peak_localization_methods

        from .node import LocalizeHMC, LocalizeVAE

        peak_localization_methods.update({node.name: node for node in (LocalizeVAE, LocalizeHMC)})
    with host.optional("add the method 'vae' to unit_locations"):
        host.register_unit_location_method("vae", compute_vae_unit_locations)
    with host.optional("store a localizer in an analyzer"):
        from spikeinterface.postprocessing import ComputeSpikeLocations, ComputeUnitLocations

        for extension_class in (ComputeSpikeLocations, ComputeUnitLocations):
            host.translate_parameters(extension_class, stored_parameters.to_memory, stored_parameters.to_disk)
    with host.optional("add the motion preset 'dredge_vae'"):
        from spikeinterface.preprocessing.motion import motion_options_preset

        motion_options_preset["dredge_vae"] = copy.deepcopy(motion_options_preset["dredge"]) | {
            "doc": "The Dredge preset, with peaks localized by spikelatent's variational autoencoder",
            "localize_peaks_kwargs": {"method": "vae"},
        }
