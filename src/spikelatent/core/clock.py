"""The one rule for times: those that users give and get are on the recording's own clock, as ``get_times()`` gives it.

The methods work in *recorded* seconds, which count from a segment's first sample and leave its gaps out.
"""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording, BaseSorting, SortingAnalyzer

from . import host
from .checks import check_choice
from .notes import stored_notes
from .types import Json

FIRST_SAMPLE = "first_sample"
_LEAST_GAP_S, _SLACK_S = 0.01, 1e-6
_BLOCK, _MOST_KNOTS_FOR_JITTER = 2**18, 16


class SegmentClock:
    """The times of some samples, from the first to one past the last. Between these knots, time is linear."""

    def __init__(self, samples: ArrayLike, times_s: ArrayLike, rate_hz: float) -> None:
        self.samples, self.times_s, self.rate_hz = np.array(samples, "int64"), np.array(times_s, "float64"), rate_hz
        steps = np.diff(self.times_s)
        gaps = (np.diff(self.samples) == 1) & (steps > _gap_s(rate_hz))
        self.is_even = len(steps) == 1 and abs(steps[0] * rate_hz - self.samples[-1]) < 0.5
        self._recorded_s = np.r_[0.0, np.cumsum(np.where(gaps, 1 / rate_hz, steps))]
        self.duration_s = float(self.samples[-1] / rate_hz if self.is_even else self._recorded_s[-1])
        firsts = np.r_[0, np.flatnonzero(gaps) + 1]
        # For each stretch between gaps: its start on the clock, its start in recorded seconds, and its length.
        self.starts_s, self.offsets_s = self.times_s[firsts], self._recorded_s[firsts]
        self.lengths_s = np.diff(self.offsets_s, append=self.duration_s)
        self.start_s, self.stop_s = float(self.starts_s[0]), float(self.starts_s[-1] + self.lengths_s[-1])

    @classmethod
    def even(cls, start_s: float, n_samples: int, rate_hz: float) -> Self:
        return cls([0, n_samples], [start_s, start_s + n_samples / rate_hz], rate_hz)

    @classmethod
    def measure(cls, source: BaseRecording | BaseSorting, segment: int, n_samples: int) -> Self:
        rate_hz = float(source.sampling_frequency)
        unregistered = None if source.has_time_vector(segment) else host.own_time_vector(source, segment)
        if (unregistered is None and not source.has_time_vector(segment)) or n_samples < 2:
            return cls.even(float(source.get_start_time(segment)), n_samples, rate_hz)
        samples, times_s = [], []
        for first in range(0, n_samples - 1, _BLOCK):
            stop = min(first + _BLOCK + 1, n_samples)
            block = np.asarray(
                source.get_times(segment_index=segment, start_frame=first, end_frame=stop)
                if unregistered is None
                else unregistered[first:stop],
                "float64",
            )
            if not np.isfinite(block).all() or np.diff(block).min(initial=0) < -_LEAST_GAP_S:
                warnings.warn(
                    f"The time vector of segment {segment} holds NaN or runs backwards, so it is ignored: times count "
                    "evenly from 0. Mend it with recording.set_times().",
                    stacklevel=2,
                )
                return cls.even(0.0, n_samples, rate_hz)
            knots = _knots(block, rate_hz)[bool(first) :]
            samples += (first + knots).tolist()
            times_s += block[knots].tolist()
        samples.append(samples[-1] + 1)
        times = np.maximum.accumulate([*times_s, times_s[-1] + 1 / rate_hz])
        if np.abs(times - times[0] - np.array(samples) / rate_hz).max() * rate_hz < 0.5:
            return cls.even(times[0], n_samples, rate_hz)
        return cls(samples, times, rate_hz)

    def of_samples(self, samples: np.ndarray) -> np.ndarray:
        """Recorded seconds."""
        return samples / self.rate_hz if self.is_even else np.interp(samples, self.samples, self._recorded_s)

    def to_recorded(self, times_s: ArrayLike) -> np.ndarray:
        """A time in a gap becomes the moment at which the recording resumes."""
        stretch = _last_before(self.starts_s, times_s)
        within = np.asarray(times_s) - self.starts_s[stretch]
        return self.offsets_s[stretch] + np.minimum(within, np.r_[self.lengths_s[:-1], np.inf][stretch])

    def to_clock(self, recorded_s: ArrayLike, is_stop: bool = False) -> np.ndarray:
        """At a gap, a start lies after it and a stop before."""
        stretch = _last_before(self.offsets_s, np.asarray(recorded_s) + (-1e-9 if is_stop else 1e-9))
        return np.asarray(recorded_s) + (self.starts_s - self.offsets_s)[stretch]

    def holds(self, starts_s: np.ndarray, stops_s: np.ndarray) -> np.ndarray:
        """Whether each interval on the clock was recorded whole."""
        stretch = _last_before(self.starts_s, starts_s + _SLACK_S)
        return (starts_s >= self.start_s - _SLACK_S) & (stops_s <= (self.starts_s + self.lengths_s)[stretch] + _SLACK_S)


def _last_before(edges: np.ndarray, values: ArrayLike) -> np.ndarray:
    return np.maximum(np.searchsorted(edges, np.asarray(values), side="right") - 1, 0)


def _gap_s(rate_hz: float) -> float:
    return max(_LEAST_GAP_S, 2.5 / rate_hz)


def _knots(times_s: np.ndarray, rate_hz: float) -> np.ndarray:
    """Both ends, both sides of each gap, and the samples that a line between the others misses by half a sample."""
    gaps = np.flatnonzero(np.diff(times_s) > _gap_s(rate_hz))
    knots, every = np.unique(np.r_[0, gaps, gaps + 1, len(times_s) - 1]), np.arange(len(times_s))
    for _ in range(_MOST_KNOTS_FOR_JITTER):
        misses = np.abs(np.interp(every, knots, times_s[knots]) - times_s)
        if misses.max() * rate_hz < 0.5:
            break
        knots = np.union1d(knots, [misses.argmax()])
    return knots


@dataclass(frozen=True)
class Clock:
    """A clock for each segment of an analyzer."""

    segments: list[SegmentClock]

    @classmethod
    def of(cls, analyzer: SortingAnalyzer, choice: str | Json = "recording") -> Self:
        """`choice` may be a stored clock, which outlives the recording that it was read from."""
        rate_hz = float(analyzer.sampling_frequency)
        lengths = [analyzer.get_num_samples(index) for index in range(analyzer.get_num_segments())]
        notes = stored_notes(analyzer)
        if isinstance(choice, dict) and [own[-1] for own in choice["samples"]] == lengths:
            return cls.restore(choice)
        if not isinstance(choice, dict):
            check_choice("clock", choice, ("recording", FIRST_SAMPLE))
        if choice == FIRST_SAMPLE:
            return cls([SegmentClock.even(0.0, length, rate_hz) for length in lengths])
        if analyzer.has_recording() or analyzer.has_temporary_recording():
            return cls([SegmentClock.measure(analyzer.recording, *pair) for pair in enumerate(lengths)])
        if "clock" in notes:
            return cls.restore(notes["clock"])
        return cls([SegmentClock.even(*pair, rate_hz) for pair in zip(notes["starts_s"], lengths, strict=True)])

    @classmethod
    def chosen(cls, analyzer: SortingAnalyzer, choice: str | Json) -> tuple[Self, str | Json]:
        """For a new result, and as it stores it. Another result's clock stands in only for one that has been lost."""
        own = cls.of(analyzer, "recording" if isinstance(choice, dict) else choice)
        clock = cls.of(analyzer, choice) if isinstance(choice, dict) and own.is_plain else own
        return clock, FIRST_SAMPLE if choice == FIRST_SAMPLE else clock.stored()

    @property
    def is_plain(self) -> bool:
        return all(own.is_even and own.start_s == 0 for own in self.segments)

    @classmethod
    def restore(cls, stored: Json) -> Self:
        return cls(
            [SegmentClock(*pair, stored["rate_hz"]) for pair in zip(stored["samples"], stored["times_s"], strict=True)]
        )

    def stored(self) -> Json:
        return {
            "rate_hz": self.segments[0].rate_hz,
            "samples": [own.samples.tolist() for own in self.segments],
            "times_s": [own.times_s.tolist() for own in self.segments],
        }

    def describe(self) -> str:
        return ", then ".join(
            f"from {own.start_s:.10g} to {own.stop_s:.10g} s"
            + f" with {len(own.starts_s) - 1} gaps" * (len(own.starts_s) > 1)
            for own in self.segments
        )

    def to_recorded(self, segments: ArrayLike, times_s: ArrayLike) -> np.ndarray:
        times = np.array(times_s, "float64")
        for index, own in enumerate(self.segments):
            rows = np.equal(segments, index)
            times[rows] = own.to_recorded(times[rows])
        return times

    def to_clock(self, segments: ArrayLike, recorded_s: ArrayLike, is_stop: bool = False) -> np.ndarray:
        times = np.array(recorded_s, "float64")
        for index, own in enumerate(self.segments):
            rows = np.equal(segments, index)
            times[rows] = own.to_clock(times[rows], is_stop)
        return times

    def holds(self, segments: np.ndarray, starts_s: np.ndarray, stops_s: np.ndarray) -> np.ndarray:
        held = np.zeros(len(segments), bool)
        for index, own in enumerate(self.segments):
            rows = segments == index
            held[rows] = own.holds(starts_s[rows], stops_s[rows])
        return held

    def given(self, name: str, segments: ArrayLike, times_s: np.ndarray, most_outside: float) -> np.ndarray:
        """A user's (n, edges) times. Those that can only count from the first sample are moved to the clock, with a warning."""
        first, last, duration = np.array([(own.start_s, own.stop_s, own.duration_s) for own in self.segments])[
            np.asarray(segments)
        ].T
        starts = times_s[:, 0]
        outside = (starts < first - _SLACK_S) | (starts > last)
        if outside.mean() <= most_outside or starts.min() < -_SLACK_S or np.any(starts > duration):
            return times_s
        warnings.warn(
            f"{name} does not fit the recording's clock, which runs {self.describe()}, and is counted from the first "
            "sample instead. Give times as recording.get_times() does.",
            stacklevel=2,
        )
        return np.column_stack(
            [self.to_clock(segments, edge, is_stop=index > 0) for index, edge in enumerate(times_s.T)]
        )

    def shown(self, time_range_s: tuple[float, float] | None, segment: int, default_s: float) -> tuple[float, float]:
        """The limits of a picture: by default, the start of the segment."""
        own = self.segments[segment]
        if time_range_s is None:
            return own.start_s, float(np.fmin(own.stop_s, own.start_s + default_s))
        if time_range_s[1] <= own.start_s or 0 == time_range_s[0] < own.start_s:
            return tuple(self.given("time_range_s", [segment], np.array([time_range_s], "float64"), 0)[0])
        return time_range_s
