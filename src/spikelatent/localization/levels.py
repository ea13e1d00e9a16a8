"""Each channel's gain, baseline and noise, so that every recording reaches the model in units of its own noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from spikeinterface.core import BaseRecording

from ..probes.contacts import Contacts

ChannelIds: TypeAlias = Sequence[str | int] | np.ndarray

# A channel whose noise is this many times below or above the probe's median is broken.
DEAD_RATIO = 5.0
_LEAST_CHANNELS, _UNLIKE_PROBES, _MOST_SLOW_SHARE, _MOST_OFFSET = 8, 2.0, 0.4, 3.0
FILTER_FIRST = (
    "Apply spikeinterface.preprocessing.bandpass_filter first, after unsigned_to_signed if they are unsigned."
)
_N_STRETCHES, _SAMPLES_PER_STRETCH, _STRIDE = 8, 128, 8


@dataclass(frozen=True)
class Levels:
    baselines: np.ndarray  # in the units of the traces
    scales: np.ndarray  # from the units of the traces to units of noise
    live: np.ndarray
    noise_uv: float  # in the units of the traces where the recording has no gains
    # For each channel, its probe's noise over `noise_uv`; and whether the traces hold slow waves, or an offset.
    relative_noise: np.ndarray | None = None
    is_slow: bool = False
    has_offset: bool = False

    @classmethod
    def measure(
        cls, recording: BaseRecording, dead_channel_ids: ChannelIds | None = None, by_probe: bool = True
    ) -> Self:
        """Without `by_probe`, all probes share one unit of noise."""
        stretches = [
            np.asarray(traces, "float32")
            for traces in spread_stretches(recording, _N_STRETCHES, _SAMPLES_PER_STRETCH * _STRIDE)
        ]
        samples = np.concatenate([traces[::_STRIDE] for traces in stretches]).T.copy()
        finite = np.isfinite(samples)
        samples[~finite] = 0
        baselines = _row_medians(samples)
        gains = recording.get_property("gain_to_uV")
        gains = np.ones(len(samples)) if gains is None else np.abs(gains)
        deviations = np.abs(samples - baselines[:, None]) * gains[:, None].astype("float32")
        # Clipping keeps spikes out. Unlike a median, the mean does not jump with the steps of integer traces.
        noise = np.sqrt(np.square(np.minimum(deviations, 4.5 * _row_medians(deviations)[:, None])).mean(axis=1))
        live, relative = (
            (finite.mean(axis=1) > 0.5) & ~named_channels(recording.channel_ids, dead_channel_ids),
            np.ones(len(noise)),
        )
        if not noise.any():  # spikes pasted into silence
            noise_uv = float(deviations.max()) / 30 or 1.0
            return cls(baselines, (gains / noise_uv).astype("float32"), live, noise_uv)
        noise_uv = float(np.median(noise[noise > 0]))
        relative = relative_levels(noise, Contacts.from_probes(recording.get_probegroup()).surfaces)
        live &= (noise > relative * noise_uv / DEAD_RATIO) & (noise < relative * noise_uv * DEAD_RATIO)
        live &= ~_flat_before_referencing(recording, samples)
        relative = relative if by_probe else np.ones(len(noise))
        is_slow = _slow_share(stretches, live, baselines, recording.sampling_frequency) > _MOST_SLOW_SHARE
        has_offset = (
            np.mean(np.abs(baselines * gains + _offsets_uv(recording)) > _MOST_OFFSET * relative * noise_uv) > 0.1
        )
        return cls(
            baselines,
            (gains / noise_uv / relative).astype("float32"),
            live,
            noise_uv,
            relative,
            is_slow,
            bool(has_offset),
        )

    def refuse_raw_traces(self, from_templates: bool) -> None:
        """An offset is harmless to us, but an analyzer takes it for each unit's peak."""
        if self.is_slow or (from_templates and self.has_offset):
            raise ValueError(
                f"The traces {'hold slow waves' if self.is_slow else 'have an offset'}, so they seem to be raw. {FILTER_FIRST}"
            )


def named_channels(channel_ids: ChannelIds, dead_channel_ids: ChannelIds | None) -> np.ndarray:
    names = [] if dead_channel_ids is None else list(dead_channel_ids)
    if unknown := [name for name in names if name not in list(channel_ids)]:
        raise ValueError(f"dead_channel_ids holds {unknown}, which are not among recording.channel_ids.")
    return np.array([name in names for name in channel_ids])


def relative_levels(levels: np.ndarray, surfaces: np.ndarray) -> np.ndarray:
    """For each entry, its probe's typical level over that of all; or 1 if the probes are alike."""
    relative = np.ones(len(levels))
    for surface in np.unique(surfaces):
        if len(own := levels[(surfaces == surface) & (levels > 0)]) >= _LEAST_CHANNELS:
            relative[surfaces == surface] = np.median(own) / np.median(levels[levels > 0])
    return relative if relative.max() > _UNLIKE_PROBES * relative.min() else np.ones(len(levels))


def _offsets_uv(recording: BaseRecording) -> np.ndarray | float:
    offsets = recording.get_property("offset_to_uV")
    return 0.0 if offsets is None else offsets


def _slow_share(stretches: list[np.ndarray], live: np.ndarray, baselines: np.ndarray, rate_hz: float) -> float:
    """Of a typical channel's variance, what a mean over 5 ms keeps. A high-pass filter leaves almost none."""
    length, some = max(round(0.005 * rate_hz), 8), np.flatnonzero(live)[:: max(live.sum() // 32, 1)]
    blocks = [
        traces[: len(traces) // length * length, some].reshape(-1, length, len(some))
        for traces in stretches
        if len(some)
    ]
    if not blocks or len(traces := np.nan_to_num(np.concatenate(blocks) - baselines[some], posinf=0, neginf=0)) < 10:
        return 0.0
    return float(
        np.median(
            (np.median(np.abs(traces.mean(axis=1)), axis=0) / (np.median(np.abs(traces), axis=(0, 1)) + 1e-30)) ** 2
        )
    )


def _flat_before_referencing(recording: BaseRecording, samples: np.ndarray) -> np.ndarray:
    """A common reference gives a flat contact the reference's own noise. Two such contacts are copies of each other."""
    _, groups, counts = np.unique(samples[:, :256], axis=0, return_inverse=True, return_counts=True)
    flat, step = (counts[groups] > 1) & (np.ptp(samples[:, :256], axis=1) > 0), recording
    while (parent := step.get_parent()) is not None and isinstance(parent, BaseRecording):
        if type(step).__name__ == "CommonReferenceRecording" and set(recording.channel_ids) <= set(parent.channel_ids):
            spreads = np.concatenate(list(spread_stretches(parent, 2, 512))).std(axis=0)
            flat |= (spreads < np.median(spreads) / (4 * DEAD_RATIO))[parent.ids_to_indices(recording.channel_ids)]
        step = parent
    return flat


def spread_stretches(recording: BaseRecording, n_stretches: int, n_samples: int) -> Iterator[np.ndarray]:
    """Traces of up to `n_stretches` stretches, evenly spread over all segments; the same ones at every call."""
    lengths = np.array([recording.get_num_samples(index) for index in range(recording.get_num_segments())])
    ends = np.cumsum(lengths)
    n_stretches = int(np.clip(ends[-1] // n_samples, 1, n_stretches))
    for middle in ((np.arange(n_stretches) + 0.5) * ends[-1] / n_stretches).astype("int64"):
        segment = int(np.searchsorted(ends, middle, side="right"))
        length = int(lengths[segment])
        start = max(min(int(middle - ends[segment]) + length - n_samples // 2, length - n_samples), 0)
        yield recording.get_traces(segment_index=segment, start_frame=start, end_frame=min(start + n_samples, length))


def _row_medians(values: np.ndarray) -> np.ndarray:
    # Several times faster than np.median, which looks for NaN and for two middle values.
    middle = (values.shape[1] - 1) // 2
    return np.partition(values[:, : 2 * middle + 1], middle, axis=1)[:, middle]
