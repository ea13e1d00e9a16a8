"""From traces to what the model sees of a spike: a few values on each slot around its central channel."""

from dataclasses import dataclass
from typing import Self

import numba
import numpy as np

from ..probes.neighbourhoods import Neighbourhoods
from .levels import Levels

# The measured model reads each waveform, lightly smoothed, at these times from the peak.
READ_TIMES_MS = np.array([-0.15, 0.0, 0.06, 0.12, 0.25, 0.5])
_SMOOTHING_MS = 0.055
_AT_PEAK, _AT_SOMA = 1, 3
_PUBLISHED_HALF_WINDOW_MS = 1.0

_NEAR_UM = 25.0
_MIN_NEARNESS = 0.05  # about 43 um
_TIME_SEARCH_MS = 0.3
# How much larger a spike must be elsewhere to be moved there, as a factor and then in units of noise. Moving it for less
# would let noise and overlapping spikes drag it away.
_TIME_FACTOR, _CHANNEL_FACTOR, _MOVE_MARGIN = 1.5, 1.25, 3.0
POLARITIES = {"neg": -1, "pos": 1, "both": 0}


@dataclass(frozen=True)
class SpikeReader:
    """Reads spikes out of chunks of one recording. Values are in units of noise, with the peak turned upwards."""

    neighbourhoods: Neighbourhoods
    levels: Levels
    filters: np.ndarray  # (features, samples)
    n_before: int
    n_search: int
    polarity: int
    whole_waveforms: bool
    nearness: np.ndarray  # (rows, slots) weights that pool the channels next to the centre

    @classmethod
    def build(
        cls,
        neighbourhoods: Neighbourhoods,
        levels: Levels,
        sampling_frequency: float,
        source_model: str,
        peak_sign: str,
    ) -> Self:
        step_ms = 1000 / sampling_frequency
        if source_model == "published":
            n_before = max(round(_PUBLISHED_HALF_WINDOW_MS / step_ms), 1)
            filters = np.eye(2 * n_before)
        else:
            width_ms = max(_SMOOTHING_MS, step_ms / 2)
            n_before, n_after = np.ceil((np.abs(READ_TIMES_MS[[0, -1]]) + 2.5 * width_ms) / step_ms).astype(int)
            lags = (np.arange(-n_before, n_after + 1) * step_ms - READ_TIMES_MS[:, None]) / width_ms
            filters = np.exp(-0.5 * lags**2) * (np.abs(lags) <= 2.5)
            filters /= filters.sum(axis=1, keepdims=True)
        distances = np.linalg.norm(neighbourhoods.offsets_um, axis=2)
        nearness = (np.exp(-((distances / _NEAR_UM) ** 2)) * neighbourhoods.observed).astype("float32")
        n_search = round(_TIME_SEARCH_MS / step_ms)
        return cls(
            neighbourhoods,
            levels,
            filters.astype("float32"),
            int(n_before),
            n_search,
            POLARITIES[peak_sign],
            source_model == "published",
            nearness,
        )

    @property
    def margin(self) -> int:
        """Samples that must lie on either side of a spike."""
        return max(self.n_before, self.filters.shape[1] - self.n_before) + self.n_search

    def centre(self, traces: np.ndarray, samples: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each spike to a nearby sample and channel where it is clearly larger than where it was reported.

        A sorter reports its unit's channel, which the spike leaves under drift, and its times can be off the peak.
        """
        hoods, levels = self.neighbourhoods, self.levels
        return _centre(
            _supported(traces),
            samples.astype("int64"),
            channels.astype("int64"),
            hoods.channels,
            self.nearness,
            levels.baselines,
            levels.scales,
            levels.live,
            self.n_search,
            self.polarity,
            *((1.0, 0.0) if self.whole_waveforms else (_CHANNEL_FACTOR, _MOVE_MARGIN)),  # the paper takes the largest
        )

    def read(self, traces: np.ndarray, samples: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(spikes, features, slots); zero on unobserved slots."""
        values = self.filtered(traces, samples, self.neighbourhoods.channels[rows])
        if self.polarity:
            return np.multiply(values, self.polarity, out=values)
        pooled = np.einsum("ns,ns->n", values[:, self._peak_feature], self.nearness[rows])
        return np.multiply(values, np.where(pooled > 0, np.float32(1), np.float32(-1))[:, None, None], out=values)

    def filtered(self, traces: np.ndarray, samples: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Apply the filters around each sample, on its row of `channels`."""
        starts = samples.astype("int64") - self.n_before
        return _filter(_supported(traces), starts, channels, self.filters, self.levels.baselines, self.levels.scales)

    def peak_amplitudes(self, values: np.ndarray) -> np.ndarray:
        return values.max(axis=1) if self.whole_waveforms else values[:, _AT_PEAK]

    def fitted_amplitudes(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(spikes, slots) amplitudes that the source model has to explain.

        The axon fires first, and pulls the field at the peak towards itself. So the measured model reads about 0.1 ms
        later, when the soma dominates, though no later than a narrow spike keeps half its height.
        """
        if self.whole_waveforms:
            return self.peak_amplitudes(values)
        falling = values[:, _AT_PEAK : _AT_SOMA + 1]
        heights = np.einsum("nfs,ns->nf", falling, self.nearness[rows])
        strong = heights >= heights.max(axis=1, keepdims=True) / 2
        spikes, latest = np.arange(len(values)), (strong * np.arange(falling.shape[1])).argmax(axis=1)
        return (falling[spikes, latest] + falling[spikes, np.maximum(latest - 1, 0)]) / 2

    @staticmethod
    def noise_amplitudes(values: np.ndarray) -> np.ndarray:
        """What `fitted_amplitudes` reads of a spike of ordinary width, applied to values that hold no spike."""
        return values[:, _AT_SOMA - 1 : _AT_SOMA + 1].mean(axis=1)

    @property
    def _peak_feature(self) -> int:
        return self.n_before if self.whole_waveforms else _AT_PEAK


def _supported(traces: np.ndarray) -> np.ndarray:
    """A view that numba takes, and read-only whatever the source so that it compiles once for each dtype."""
    usable = traces.dtype.isnative and traces.dtype != np.float16
    view = np.asarray(traces, dtype=None if usable else "float32").view()
    view.flags.writeable = False
    return view


# In units of noise. Anything larger, or NaN, is no signal and reads as zero.
_MAX_VALUE = 1e4


@numba.njit(cache=True, nogil=True, inline="always")
def _value(traces: np.ndarray, sample: int, channel: int, baselines: np.ndarray, scales: np.ndarray) -> np.float32:
    value = (np.float32(traces[sample, channel]) - baselines[channel]) * scales[channel]
    return value if abs(value) < _MAX_VALUE else np.float32(0)


@numba.njit(cache=True, nogil=True)
def _filter(
    traces: np.ndarray,
    starts: np.ndarray,
    channels: np.ndarray,
    filters: np.ndarray,
    baselines: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    n_spikes, n_slots = channels.shape
    result = np.zeros((n_spikes, len(filters), n_slots), np.float32)
    row = np.zeros(n_slots, np.float32)
    for spike in range(n_spikes):
        for lag in range(max(-starts[spike], 0), min(filters.shape[1], len(traces) - starts[spike])):
            for slot in range(n_slots):
                channel = channels[spike, slot]
                row[slot] = _value(traces, starts[spike] + lag, channel, baselines, scales) if channel >= 0 else 0
            for feature in range(len(filters)):
                weight = filters[feature, lag]
                if weight != 0:
                    for slot in range(n_slots):
                        result[spike, feature, slot] += weight * row[slot]
    return result


@numba.njit(cache=True, nogil=True)
def _centre(
    traces: np.ndarray,
    samples: np.ndarray,
    rows: np.ndarray,
    channels: np.ndarray,
    nearness: np.ndarray,
    baselines: np.ndarray,
    scales: np.ndarray,
    live: np.ndarray,
    n_search: int,
    polarity: int,
    factor: float,
    margin: float,
) -> tuple[np.ndarray, np.ndarray]:
    samples, rows = samples.copy(), rows.copy()
    for spike in range(len(samples)):
        reported_sample, reported = samples[spike], rows[spike]
        if live[reported]:
            given = _value(traces, reported_sample, reported, baselines, scales)
            best = _TIME_FACTOR * abs(given) + _MOVE_MARGIN
            for sample in range(max(reported_sample - n_search, 0), min(reported_sample + n_search + 1, len(traces))):
                value = _value(traces, sample, reported, baselines, scales)
                height = value * polarity if polarity else abs(value)
                if height > best:
                    best, samples[spike] = height, sample
            best = factor * abs(_value(traces, samples[spike], reported, baselines, scales)) + margin
        else:
            best = np.float32(-np.inf)
        for slot in range(channels.shape[1]):
            if nearness[reported, slot] > _MIN_NEARNESS:
                value = _value(traces, samples[spike], channels[reported, slot], baselines, scales)
                height = value * polarity if polarity else abs(value)
                if height > best:
                    best, rows[spike] = height, channels[reported, slot]
    return samples, rows
