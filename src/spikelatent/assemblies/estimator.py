"""The user-facing detector."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ..core.checks import check_bins, check_choice, check_count, check_flag, check_memory, check_number
from ..core.estimator import UnitEstimator, check_fitted, check_same_units
from ..core.types import Fit
from .agreement import AgreeingNetworks
from .detection import find_events, load_templates
from .ensemble import Design, Ensemble
from .matching import RefinedTemplates
from .raster import Counts, Raster
from .templates import MIN_EVENTS, Search

if TYPE_CHECKING:
    from .network import ClusteringNetwork

MIN_WINDOW_BINS, MAX_WINDOW_BINS = 4, 2000
_FEW_WINDOWS = 15


def _spike_network() -> "type[ClusteringNetwork]":
    from .spike_network import SpikeNetwork

    return SpikeNetwork


def _window_network() -> "type[ClusteringNetwork]":
    from .published import WindowNetwork

    return WindowNetwork


_NETWORKS = {"spikes": _spike_network, "windows": _window_network}


@dataclass(frozen=True)
class Detection:
    """`events` as from `predict`; and for each segment, (bins, assemblies) `strength` and `agreement`."""

    events: pd.DataFrame
    strength: list[np.ndarray]
    agreement: list[np.ndarray]


class AssemblyDetector(UnitEstimator):
    """Find patterns of spikes that repeat, and test them against surrogates.

    An ensemble of graph networks clusters the windows of a raster. Their clusters are then refined into templates, in
    which each member unit has a delay.

    Parameters
    ----------
    n_assemblies : int, default: 5
        An upper bound. The networks get three more clusters, for the background.
    window_bins : int, default: 200
        About twice the length of the longest pattern; from 4 to 2,000.
    step_bins, decay_bins : optional
        The step between the networks' windows, and the time constant of their edges. By default both follow the window.
    network : {"spikes", "windows"}, default: "spikes"
        "windows" is the paper's network, on a graph for each window. "spikes" is directed, starts from the units'
        coactivity, and is far cheaper.
    n_layers : int, default: 3
        Of each network.
    refine : bool, default: True
        False takes events straight from the ensemble's agreement, as the paper does.
    n_networks : int, default: 5
        Networks in the ensemble. With 0, the refinement runs alone.
    n_restarts : int, default: 12
        Further proposals for each assembly, from the busiest windows that are still unexplained.
    min_consistency : float, optional
        The share of networks that must agree on an event; by default 0.9 without `refine`, and 0 with it.
    n_surrogates : int, default: 49
        With 0, nothing is tested and p-values are NaN.
    alpha : float, default: 0.05
        Assemblies with a larger p-value are dropped.
    max_epochs : int, default: 20
    learning_rate : float, default: 0.01
    patience : int or None, default: 10
        Stop after this many epochs without a lower loss.
    n_jobs : int, optional
        For networks and surrogates, through joblib. The result does not depend on it.
    device : str, default: "auto"
    random_state : int or None, default: None

    Attributes
    ----------
    assemblies_ : DataFrame
        Each assembly's ``p_value``, log ``evidence``, ``n_units``, ``jitter_bins`` and ``participation``.
    members_ : DataFrame
        The member units of each assembly in order, with their ``delay_bins`` and ``membership`` probability.
    history_, weights_, assumptions_ : dict

    See Also
    --------
    spikelatent.compute_cell_assemblies, spikelatent.simulate_sequences

    References
    ----------
    Koshkin and Fukai (2023). Unsupervised detection of cell assemblies with graph neural networks. ICLR Tiny Papers.

    Examples
    --------
    >>> import spikelatent as sl
    >>> planted = sl.simulate_sequences((100, 4000), n_sequences=1, n_members=60, seed=0)
    >>> detector = sl.AssemblyDetector(n_networks=1, n_surrogates=19, random_state=0).fit(planted.counts)
    >>> len(detector.assemblies_), len(detector.predict(planted.counts)) == len(planted.events)
    (1, True)
    """

    def __init__(
        self,
        *,
        n_assemblies: int = 5,
        window_bins: int = 200,
        step_bins: int | None = None,
        decay_bins: float | None = None,
        network: str = "spikes",
        n_layers: int = 3,
        refine: bool = True,
        n_networks: int = 5,
        n_restarts: int = 12,
        min_consistency: float | None = None,
        n_surrogates: int = 49,
        alpha: float = 0.05,
        max_epochs: int = 20,
        learning_rate: float = 0.01,
        patience: int | None = 10,
        n_jobs: int | None = None,
        device: str = "auto",
        random_state: int | None = None,
    ) -> None:
        self.n_assemblies = n_assemblies
        self.window_bins = window_bins
        self.step_bins = step_bins
        self.decay_bins = decay_bins
        self.network = network
        self.n_layers = n_layers
        self.refine = refine
        self.n_networks = n_networks
        self.n_restarts = n_restarts
        self.min_consistency = min_consistency
        self.n_surrogates = n_surrogates
        self.alpha = alpha
        self.max_epochs = max_epochs
        self.learning_rate = learning_rate
        self.patience = patience
        self.n_jobs = n_jobs
        self.device = device
        self.random_state = random_state

    @classmethod
    def published(cls, **changes: Any) -> Self:
        """The paper's settings, with any `changes`. The window, the one layer and the rate are the authors' code's."""
        return cls(
            n_assemblies=3,
            window_bins=100,
            step_bins=4,
            decay_bins=25.0,
            network="windows",
            n_layers=1,
            refine=False,
            n_networks=10,
            n_surrogates=0,
            max_epochs=150,
            learning_rate=0.05,
            patience=None,
        ).set_params(**changes)

    def fit(
        self, counts: Counts, y: object = None, *, bin_ms: float | None = None, unit_ids: list[str] | None = None
    ) -> Self:
        """Find the assemblies.

        Parameters
        ----------
        counts : array of shape (units, bins), dense or sparse, or a list with one for each segment
            Only whether a bin holds a spike is used, so choose bins in which a unit rarely fires twice.
        y : ignored
        bin_ms, unit_ids : optional
            Stored, so that analyzers are later binned alike and checked for the same units.
        """
        self.check_parameters()
        raster = self._raster(counts)
        if raster.lengths.sum() < MIN_EVENTS * self.window_bins:
            raise ValueError(
                f"The recording has {raster.lengths.sum()} bins, and needs at least {MIN_EVENTS} windows of "
                f"{self.window_bins}. Shorten the window."
            )
        weights, history = self._model().fit(raster)
        if len(weights["p_values"]) == 0 and (n_windows := raster.lengths.sum() // self.window_bins) < _FEW_WINDOWS:
            warnings.warn(f"No assembly was found in only {n_windows} windows. Try a shorter window.", stacklevel=2)
        return self._keep(Fit(weights, {"n_units": raster.n_units, "unit_ids": unit_ids, "bin_ms": bin_ms}, history))

    def predict(self, counts: Counts) -> pd.DataFrame:
        """Events in any stretch of the same units.

        Returns
        -------
        DataFrame
            ``segment_index``; ``start_bin`` and ``stop_bin`` (exclusive), from the event's first spike to its last;
            ``assembly``; and ``consistency``, the share of the ensemble's networks that find the event by themselves.
        """
        return self.detect(counts).events

    def transform(self, counts: Counts) -> np.ndarray:
        """(bins, assemblies) strength: the log likelihood ratio of an event centred on each bin. Segments are joined."""
        return np.concatenate(self.detect(counts).strength)

    def detect(self, counts: Counts) -> Detection:
        """Events, strengths and the ensemble's agreement, in one pass."""
        check_fitted(self)
        raster = self._raster(counts)
        check_same_units(raster.n_units, None, self.assumptions_)
        search, templates = Search(raster, self.window_bins), load_templates(self.weights_)[0]
        strength = np.array([template.strength(search) for template in templates], "float32").reshape(-1, raster.n_bins)
        agreement, given = self._model().agreement(search, self.weights_)
        assemblies, times, first, last = (
            np.array(find_events(search, templates, strength, given), "int64").reshape(-1, 4).T
        )
        segments = raster.segment_of((first + last) // 2)
        events = pd.DataFrame(
            {
                "segment_index": segments,
                "start_bin": np.clip(first - raster.starts[segments], 0, raster.lengths[segments] - 1),
                "stop_bin": np.clip(last + 1 - raster.starts[segments], 1, raster.lengths[segments]),
                "assembly": assemblies,
                "consistency": agreement[assemblies, times].astype("float64").round(6),
            }
        )
        events = events[events["consistency"] >= self._min_consistency - 1e-6].sort_values(
            ["segment_index", "start_bin", "assembly"], ignore_index=True
        )
        spans = [slice(start, start + length) for start, length in zip(raster.starts, raster.lengths, strict=True)]
        return Detection(events, [strength[:, span].T for span in spans], [agreement[:, span].T for span in spans])

    @property
    def assemblies_(self) -> pd.DataFrame:
        templates = load_templates(self.weights_)[0]
        return pd.DataFrame(
            {
                "p_value": self.weights_["p_values"],
                "evidence": self.weights_["evidence"],
                "n_units": [np.sum(template.membership >= 0.5) for template in templates],
                "jitter_bins": self.weights_["settings"][0, :, 0],
                "participation": self.weights_["settings"][0, :, 1],
            }
        ).rename_axis("assembly")

    @property
    def members_(self) -> pd.DataFrame:
        moments = self.weights_["unit_moments"][:, 0]
        units, assemblies = np.nonzero(moments[..., 0] >= 0.5)
        membership, first_moments = moments[units, assemblies, :2].T
        table = pd.DataFrame(
            {
                "assembly": assemblies,
                "unit_index": units,
                "delay_bins": first_moments / membership,
                "membership": membership,
            }
        )
        table["delay_bins"] -= table.groupby("assembly")["delay_bins"].transform("min")
        return table.sort_values(["assembly", "delay_bins"], ignore_index=True)

    @property
    def _min_consistency(self) -> float:
        return (0.0 if self.refine else 0.9) if self.min_consistency is None else self.min_consistency

    def _raster(self, counts: Counts) -> Raster:
        raster = Raster.from_counts(counts, gap=self.window_bins)
        check_bins(raster.lengths.sum(), "The recording")
        n_bytes = raster.n_bins * (40 + 24 * self.n_assemblies) + raster.n_units * (
            50 * raster.n_units + 24 * self.n_assemblies * self.window_bins
        )
        check_memory(
            n_bytes,
            f"Searching {raster.n_units} units in {raster.n_bins:,} bins",
            "Raise bin_ms, or select fewer units.",
        )
        return raster

    def _model(self) -> Ensemble:
        design = Design(
            self.n_assemblies,
            self.window_bins,
            self.step_bins,
            self.decay_bins,
            _NETWORKS[self.network],
            self.n_layers,
            self.n_networks,
            self.n_restarts,
            self._min_consistency,
            self.n_surrogates,
            self.alpha,
            self.n_jobs,
            self._training(),
        )
        return RefinedTemplates(design) if self.refine else AgreeingNetworks(design)

    def check_parameters(self) -> None:
        super().check_parameters()
        check_number("n_assemblies", check_count("n_assemblies", self.n_assemblies), at_most=100)
        check_number(
            "window_bins",
            check_count("window_bins", self.window_bins, at_least=MIN_WINDOW_BINS),
            at_most=MAX_WINDOW_BINS,
        )
        if self.step_bins is not None:
            check_number("step_bins", check_count("step_bins", self.step_bins), at_most=self.window_bins)
        if self.decay_bins is not None:
            check_number("decay_bins", self.decay_bins, above=0, at_most=MAX_WINDOW_BINS)
        check_choice("network", self.network, _NETWORKS)
        check_count("n_layers", self.n_layers)
        check_flag("refine", self.refine)
        check_count("n_networks", self.n_networks, at_least=0 if self.refine else 1)
        check_count("n_restarts", self.n_restarts, at_least=0 if self.n_networks else 1)
        check_number("min_consistency", self._min_consistency, at_least=0, at_most=1)
        check_number("alpha", self.alpha, above=0, at_most=1)
        if 0 < check_count("n_surrogates", self.n_surrogates, at_least=0) < 1 / self.alpha - 1 - 1e-9:
            raise ValueError(
                f"n_surrogates={self.n_surrogates} cannot reach alpha={self.alpha:g}. Use at least "
                f"{np.ceil(1 / self.alpha - 1):.0f}."
            )
