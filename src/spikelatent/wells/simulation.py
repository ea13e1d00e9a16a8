"""The synthetic wells of the Roll-AE paper (appendix B), and a plate with known drug effects."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from ..core.checks import check_count, check_number
from ..io.axion import AXION_RATE_HZ
from ..io.plates import plate_analyzer
from ..probes.layouts import PLATES, plate_probe, well_names, well_probe

_IN_BURST, _NETWORK_RATE, _NETWORK_DECAY = 0.9, 0.035, 0.8
_PITCH_UM = 350.0


@dataclass(frozen=True)
class SyntheticWells:
    """`counts` (wells, 8, bins), the electrodes' `positions`, each well's class in `labels` and its `settings`."""

    counts: np.ndarray
    positions: np.ndarray
    labels: np.ndarray
    settings: pd.DataFrame


def simulate_wells(n_per_class: int = 250, n_bins: int = 300, seed: int | None = None) -> SyntheticWells:
    """Simulate the paper's 16 classes: few or many spikes, few or many bursts, with or without cycles and network bursts.

    Parameters
    ----------
    n_per_class : int, default: 250
    n_bins : int, default: 300
    seed : int, optional

    Returns
    -------
    SyntheticWells
        With the attributes ``counts`` (0 or 1; the estimators normalize), ``positions``, ``labels`` and ``settings``.
    """
    rng = np.random.default_rng(seed)
    positions = well_probe("3-2-3", _PITCH_UM).contact_positions
    reach = _IN_BURST * _NETWORK_DECAY ** (np.linalg.norm(positions[:, None] - positions, axis=2) / _PITCH_UM)
    shape = (check_count("n_per_class", n_per_class), len(positions), check_count("n_bins", n_bins))
    classes = list(product((0.02, 0.1), (0.005, 0.025), (False, True), (False, True)))
    counts = []
    for spike, burst, cycle, network in classes:
        firing = rng.random(shape) < spike
        _add_bursts(firing, rng.random(shape) < burst, _IN_BURST * np.eye(len(positions)), rng)
        if cycle:
            periods, phases = rng.integers(15, 20, (*shape[:2], 1)), rng.integers(0, 15, (*shape[:2], 1))
            _add_bursts(firing, (np.arange(n_bins) - phases) % periods == 0, _IN_BURST * np.eye(len(positions)), rng)
        if network:
            _add_bursts(firing, rng.random(shape) < _NETWORK_RATE / len(positions), reach, rng)
        counts.append(firing)
    labels = np.repeat(np.arange(len(classes)), n_per_class)
    settings = pd.DataFrame(classes, columns=["spike", "burst", "cycle", "network"]).iloc[labels].reset_index(drop=True)
    return SyntheticWells(np.concatenate(counts).astype("uint8"), positions, labels, settings)


def _add_bursts(firing: np.ndarray, starts: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> None:
    """A burst covers its first bin and 3 to 5 more. One that starts on `e` fires on `f` with ``chances[e, f]``."""
    wells, origins, bins = np.nonzero(starts)
    lengths = rng.integers(3, 6, len(wells))
    for lag in range(6):
        going = np.flatnonzero((lag <= lengths) & (bins + lag < firing.shape[2]))
        bursts, electrodes = np.nonzero(rng.random((len(going), len(chances))) < chances[origins[going]])
        firing[wells[going[bursts]], electrodes, bins[going[bursts]] + lag] = True


def simulate_plate(n_wells: int = 24, *, duration_s: float = 120.0, seed: int | None = None) -> SortingAnalyzer:
    """Simulate a small drug screen, as :func:`read_axion` would return it.

    The rows of the plate take turns: "control"; "blocker", which suppresses network bursts; "stimulant", which raises
    the firing between them; and "inert". Doses rise threefold from column to column, and half the effect is at 1 uM.

    Parameters
    ----------
    n_wells : {6, 12, 24, 48, 96}, default: 24
    duration_s : float, default: 120.0
    seed : int, optional

    Returns
    -------
    SortingAnalyzer
    """
    rng, electrodes = np.random.default_rng(seed), list(plate_probe(n_wells).contact_ids)
    check_number("duration_s", duration_s, at_least=1)
    rows, columns = np.divmod(np.arange(n_wells), PLATES[n_wells][1])
    wells = pd.DataFrame(
        {"treatment": np.array(["control", "blocker", "stimulant", "inert"])[rows % 4]}, well_names(n_wells)
    )
    wells["control"] = wells["treatment"] == "control"
    wells["dose"], wells["dose_unit"] = np.where(wells["control"], 0, 0.3 * 3.0 ** (columns % 6)), "uM"
    per_well, times_s = len(electrodes) // n_wells, []
    for treatment, dose in zip(wells["treatment"], wells["dose"], strict=True):
        effect = dose / (dose + 1)
        burst_hz = 0.2 * rng.lognormal(0, 0.1) * (1 - effect * (treatment == "blocker"))
        bursts_s = rng.uniform(0, duration_s, rng.poisson(burst_hz * duration_s))
        for gain in rng.lognormal(0, 0.4, per_well):
            tonic = rng.uniform(
                0, duration_s, rng.poisson(gain * duration_s * (0.5 + 3 * effect * (treatment == "stimulant")))
            )
            onsets = np.repeat(bursts_s, rng.poisson(8 * gain, len(bursts_s)))
            times_s.append(np.r_[tonic, (onsets + rng.exponential(0.08, len(onsets))) % duration_s])
    return plate_analyzer(
        "The simulated plate",
        np.concatenate(times_s),
        np.repeat(np.arange(len(electrodes)), list(map(len, times_s))),
        electrodes,
        rate_hz=AXION_RATE_HZ,
        start_s=0.0,
        duration_s=duration_s,
        n_wells=n_wells,
        wells=wells,
        plate_map=None,
        format="memory",
        folder=None,
    )
