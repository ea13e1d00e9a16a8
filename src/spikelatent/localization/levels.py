"""Each channel's gain, baseline and noise, so that every recording reaches the model in units of its own noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from spikeinterface.core import BaseRecording

ChannelIds: TypeAlias = Sequence[str | int] | np.ndarray

# A channel whose noise is this many times below or above the probe's median is broken.
_DEAD_RATIO = 5.0
_N_STRETCHES, _SAMPLES_PER_STRETCH, _STRIDE = 8, 128, 8


@dataclass(frozen=True)
class Levels:
    baselines: np.ndarray  # in the units of the traces
    scales: np.ndarray  # from the units of the traces to units of noise
    live: np.ndarray
    noise_uv: float  # in the units of the traces where the recording has no gains

    @classmethod
    def measure(cls, recording: BaseRecording, dead_channel_ids: ChannelIds | None = None) -> Self:
        stretches = spread_stretches(recording, _N_STRETCHES, _SAMPLES_PER_STRETCH * _STRIDE)
        samples = np.concatenate([traces[::_STRIDE] for traces in stretches]).T.astype("float32", order="C")
        finite = np.isfinite(samples)
        samples[~finite] = 0
        baselines = _row_medians(samples)
        gains = recording.get_property("gain_to_uV")
        gains = np.ones(len(samples)) if gains is None else np.abs(gains)
        deviations = np.abs(samples - baselines[:, None]) * gains[:, None].astype("float32")
        # Clipping keeps spikes out. Unlike a median, the mean does not jump with the steps of integer traces.
        noise = np.sqrt(np.square(np.minimum(deviations, 4.5 * _row_medians(deviations)[:, None])).mean(axis=1))
        live = finite.mean(axis=1) > 0.5
        if noise.any():
            noise_uv = float(np.median(noise[noise > 0]))
            live &= (noise > noise_uv / _DEAD_RATIO) & (noise < noise_uv * _DEAD_RATIO)
        else:  # spikes pasted into silence
            noise_uv = float(deviations.max()) / 30 or 1.0
        if dead_channel_ids is not None:
            if unknown := [name for name in dead_channel_ids if name not in list(recording.channel_ids)]:
                raise ValueError(f"dead_channel_ids holds {unknown}, which are not among recording.channel_ids.")
            live[np.isin(recording.channel_ids, dead_channel_ids)] = False
        return cls(baselines, (gains / noise_uv).astype("float32"), live, noise_uv)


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
