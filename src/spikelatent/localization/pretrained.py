"""The default localizer: an encoder that was trained once, on simulated cells and probes, and reads any probe."""

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.compiled import compiled
from ..core.estimator import load_model
from ..core.types import Fit, Weights
from ..probes.contacts import Contacts
from ..probes.neighbourhoods import Slots
from .cells_reader import describe_noise
from .features import SpikeReader
from .field import Interpolation
from .fitting import Design
from .inference import AmortizedLocator, layers, position_and_scale
from .inputs import recording_contacts
from .levels import ChannelIds, spread_stretches
from .sampling import TrainingSample

SHIPPED = "cells-1"
# The posterior is Student's t. Its scale is reported as that of the Gaussian with the same 90% region.
TAIL_DEGREES = 4
_TO_GAUSSIAN = float(np.sqrt(TAIL_DEGREES * (10 ** (2 / TAIL_DEGREES) - 1) / (2 * np.log(10))))
_INDEPENDENT_NOISE = (0.0, 0.0, 0.4)


class FieldLocator(AmortizedLocator):
    """Each layer's gains and biases follow from the contacts around the channel and from the kind of noise."""

    def __init__(self, weights: Weights, reader: SpikeReader, amplitude_jitter_uv: float, noise: np.ndarray) -> None:
        super().__init__(reader, amplitude_jitter_uv)
        self.interpolation, self.layers = Interpolation.between(reader.neighbourhoods), layers(weights)
        contexts = np.column_stack([self.interpolation.uncertainty[self.interpolation.pattern_of_row], noise])
        contexts, self.context_of_row = np.unique(contexts.astype("float32"), axis=0, return_inverse=True)
        (first, first_bias), (second, second_bias) = layers(weights, "context_")
        both = np.maximum(contexts @ first + first_bias, 0) @ second + second_bias
        ends = np.cumsum([len(bias) for _, bias in self.layers[:-1]])[:-1]
        gains, biases = (np.split(half, ends, axis=1) for half in np.split(both, 2, axis=1))
        self.modulations = [
            (1 + gain, bias + (1 + gain) * own)
            for gain, bias, (_, own) in zip(gains, biases, self.layers, strict=False)
        ]

    def posterior(self, values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hidden, contexts = self.interpolation.inputs(values, rows), self.context_of_row[rows]
        for (weight, _), (gains, biases) in zip(self.layers, self.modulations, strict=False):
            hidden = _modulate(hidden @ weight, contexts, gains, biases)
        means, scales = position_and_scale(hidden @ self.layers[-1][0] + self.layers[-1][1])
        return means, _TO_GAUSSIAN * scales


@compiled(fastmath=True)
def _modulate(hidden: np.ndarray, contexts: np.ndarray, gains: np.ndarray, biases: np.ndarray) -> np.ndarray:
    for spike in range(len(hidden)):
        own, gain, bias = hidden[spike], gains[contexts[spike]], biases[contexts[spike]]
        for unit in range(len(own)):
            own[unit] = max(own[unit] * gain[unit] + bias[unit], np.float32(0))
    return hidden


class PretrainedDesign(Design):
    """Fitting only checks the recording and takes the shipped weights, so a saved model holds all that it needs."""

    def fit_recording(
        self,
        recording: BaseRecording,
        spikes: np.ndarray,
        unit_channels: np.ndarray | None,
        dead_channel_ids: ChannelIds | None,
    ) -> Fit:
        reader = self.reader(recording, self.slots(recording_contacts(recording)), dead_channel_ids)
        return self.shipped_fit(reader.sampling_frequency)

    def fit_sample(self, sample: TrainingSample) -> Fit:
        return self.shipped_fit(sample.reader.sampling_frequency)

    def shipped_fit(self, sampling_frequency: float) -> Fit:
        fit = load_model(SHIPPED).fitted
        assumptions = {
            "radius_um": self.radius_um,
            "sampling_frequency_hz": float(sampling_frequency),
            "encoder": SHIPPED,
        }
        return Fit(fit.weights, assumptions, fit.history)

    def fitted_slots(self, fit: Fit, contacts: Contacts) -> Slots:
        return self.slots(contacts)

    def locator(self, fit: Fit, reader: SpikeReader, recording: BaseRecording | None = None) -> AmortizedLocator:
        if recording is None:
            noise = np.tile(_INDEPENDENT_NOISE, (len(reader.neighbourhoods.channels), 1))
        else:
            stretches = list(spread_stretches(recording, 4, 1500))
            noise = describe_noise(stretches, reader, recording_contacts(recording).surfaces)
        return FieldLocator(fit.weights, reader, self.amplitude_jitter_uv, noise)
