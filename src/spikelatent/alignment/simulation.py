"""Cells of known types that answer a chirp in two laboratories, after section 5.1 of the paper."""

from dataclasses import dataclass

import numpy as np
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_count, check_number
from ..io.analyzers import analyzer_from_counts

_BIN_S, _DURATION_S = 0.05, 32.0
# Of each type: polarity, time constant in seconds, how transient it is, and its threshold.
_TYPES = np.array([
    (-1, 0.14, 0.30, 0.0), (-1, 0.14, 0.60, 0.1), (-1, 0.08, 0.85, 0.1), (-1, 0.10, 0.55, -0.2), (-1, 0.09, 0.40, 0.2),
    (1, 0.07, 0.90, 0.1), (1, 0.08, 0.70, 0.2), (1, 0.11, 0.75, -0.1), (1, 0.07, 0.55, -0.2), (1, 0.11, 0.45, 0.1),
    (1, 0.15, 0.65, 0.2), (1, 0.17, 0.35, -0.1), (1, 0.22, 0.15, 0.1), (1, 0.09, 0.20, -0.1),
])  # fmt: skip


@dataclass(frozen=True)
class TwoLabs:
    """`responses` (cells, bins of 50 ms) with mean 0 and deviation 1; each cell's type; and its session, "A" or "B"."""

    responses: np.ndarray
    types: np.ndarray
    sessions: np.ndarray

    def analyzer(self, session: str, n_trials: int = 5, seed: int = 0) -> tuple[SortingAnalyzer, np.ndarray]:
        """A session's cells as Poisson units, with their types in the property ``cell_type``; and the trials' onsets."""
        cells = self.sessions == session
        rates = np.maximum(self.responses[cells] + 1, 0) * 1.5
        analyzer = analyzer_from_counts(np.random.default_rng(seed).poisson(np.tile(rates, n_trials)), 1000 * _BIN_S)
        analyzer.set_sorting_property("cell_type", self.types[cells])
        return analyzer, np.arange(n_trials) * _DURATION_S


def chirp(speed: float = 1.0) -> np.ndarray:
    """A step of light, a sweep of frequency and a sweep of contrast, from -1 to 1."""
    t = speed * np.arange(0, _DURATION_S, _BIN_S)
    parts = [-1, 1, -1, 0, np.sin(np.pi * (t - 10) ** 2 / 2), 0, (t - 20) / 8 * np.sin(4 * np.pi * (t - 20)), 0]
    return np.select([t < end for end in (2, 5, 8, 10, 18, 20, 28, 30)], parts, -1)


def simulate_labs(
    n_per_type: int = 200,
    *,
    slowing: float = 1.5,
    delay_s: float = 0.15,
    exponent: float = 0.7,
    stimulus_speed: float = 1.0,
    rare_factor: float = 1.0,
    noise: float = 0.3,
    seed: int | None = None,
) -> TwoLabs:
    """Simulate 14 types of linear-nonlinear cells in lab A, and in lab B with other kinetics, delay and output curve.

    Parameters
    ----------
    n_per_type : int, default: 200
        In each lab.
    slowing, delay_s, exponent : float
        Lab B's factor on the time constants, its delay, and the power of its output. With 1, 0 and 1 it is like A.
    stimulus_speed : float, default: 1.0
        How fast B plays the chirp. The paper's two simulated labs differ in their stimulus alone.
    rare_factor : float, default: 1.0
        Every third type is this many times rarer in B.
    noise : float, default: 0.3
        Relative to a response's deviation.
    seed : int, optional

    Returns
    -------
    TwoLabs
        With ``responses``, ``types``, ``sessions``, and the method ``analyzer``.
    """
    rng, stimulus = np.random.default_rng(seed), chirp()
    n_bins, numbers = len(stimulus), np.full((2, len(_TYPES)), check_count("n_per_type", n_per_type))
    numbers[1, 1::3] = round(n_per_type / check_number("rare_factor", rare_factor, at_least=1))
    s, responses, types = 2j * np.pi * np.fft.rfftfreq(n_bins, _BIN_S), [], []
    labs = [
        (1, 0, 1, stimulus),
        (slowing, delay_s, exponent, chirp(check_number("stimulus_speed", stimulus_speed, above=0))),
    ]
    for counts, (slow, delay, power, shown) in zip(numbers, labs, strict=True):
        types.append(np.repeat(np.arange(len(_TYPES)), counts))
        polarity, tau, transience, threshold = _TYPES[types[-1]].T[..., None]
        variation = rng.standard_normal((3, len(tau), 1))
        tau, transience, threshold = (
            tau * slow * np.exp(0.09 * variation[0]),
            transience + 0.05 * variation[1],
            threshold + 0.07 * variation[2],
        )
        response = (1 / (1 + s * tau / 2) ** 2 - transience / (1 + s * 2 * tau) ** 2) * np.exp(-s * delay)
        drive = polarity * np.fft.irfft(np.fft.rfft(shown) * response, n_bins)
        output = _standardized(np.logaddexp(0, 3 * (drive / drive.std(axis=1, keepdims=True) - 2 * threshold)) ** power)
        responses.append(_standardized(output + noise * rng.standard_normal(output.shape)))
    return TwoLabs(
        np.concatenate(responses).astype("float32"), np.concatenate(types), np.repeat(["A", "B"], numbers.sum(axis=1))
    )


def _standardized(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
