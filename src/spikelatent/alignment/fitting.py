"""The stages of a fit, and of applying it: scale, correct each session, then the adversarial network."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from ..core.training import export_weights, resolve_device, restore_network, seeded
from .correction import Correction, Reference, assign_groups, fit_correction
from .network import Design, Network, fit_network

_N_AXES, _N_CLUSTERS, _MAX_REFERENCE_CELLS = 24, 20, 4000
# A cluster has no counterpart when the nearest is further than this share of the cells' mean squared spread, plus the
# scatter within clusters.
_UNMATCHED_DISTANCE = 0.3


def _clusters(points: np.ndarray, seed: int) -> KMeans:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # silent cells are all alike
        return KMeans(int(np.clip(len(points) // 15, 1, _N_CLUSTERS)), n_init=1, random_state=seed).fit(points)


def _groups(points: np.ndarray, labels: np.ndarray, seed: int) -> np.ndarray:
    """Each cell's type, guessed where it is unknown; or without any labels, its cluster."""
    known = labels >= 0
    return (
        np.where(known, labels, assign_groups(points, points[known], labels[known]))
        if known.any()
        else _clusters(points, seed).labels_
    )


def _overlap(points: np.ndarray, labels: np.ndarray) -> float:
    points, labels = points[labels >= 0], labels[labels >= 0]
    return float(np.mean(assign_groups(points, points, labels) != labels)) if len(labels) else 0.0


def unmatched_share(points: np.ndarray, reference_points: np.ndarray, seed: int) -> float:
    """The larger share, in either session, of cells in clusters that have nothing like them in the other."""
    first, second = _clusters(points, seed), _clusters(reference_points, seed)
    scatter = max(each.inertia_ / len(each.labels_) for each in (first, second))
    far = cdist(first.cluster_centers_, second.cluster_centers_, "sqeuclidean") > _UNMATCHED_DISTANCE + scatter
    return float(max(far.all(axis=1)[first.labels_].mean(), far.all(axis=0)[second.labels_].mean()))


class Pipeline:
    """A model's weights as torch objects."""

    def __init__(self, model: Any, weights: dict[str, np.ndarray], assumptions: dict[str, Any]) -> None:
        self.model, self.weights, self.assumptions, self.device = (
            model,
            weights,
            assumptions,
            resolve_device(model.device),
        )

    @property
    def design(self) -> Design:
        model, n_inputs = (
            self.model,
            self.weights["axes"].shape[1] if self.model.informed else self.assumptions["n_features"],
        )
        return Design(
            n_inputs,
            self.assumptions["n_trained_sessions"],
            len(self.assumptions["classes"]),
            model.n_components,
            tuple(model.hidden_sizes),
            model.dropout,
            model.informed,
        )

    @property
    def reference(self) -> Reference:
        centre, axes, points = (
            torch.tensor(self.weights[name], device=self.device) for name in ("centre", "axes", "reference_points")
        )
        return Reference(centre, axes, points, self.weights["reference_groups"])

    @property
    def input_scales(self) -> torch.Tensor:
        """Halfway to whitening: the weak axes that tell close types apart are not drowned, nor is noise blown up."""
        spreads = self.reference.points.std(dim=0) + 1e-3
        return (spreads * spreads.mean()).rsqrt()

    def scaled(self, x: np.ndarray) -> torch.Tensor:
        mean, std = self.weights["moments"].tolist()
        return (torch.tensor(x, dtype=torch.float32, device=self.device) - mean) / std

    def _new_correction(self) -> Correction:
        return Correction(self.weights["axes"].shape[1], self.assumptions["temporal"])

    def learn_reference(self, x: np.ndarray, labels: np.ndarray, seed: int) -> None:
        chosen = np.random.default_rng(seed).permutation(len(x))[:_MAX_REFERENCE_CELLS]
        responses, labels = self.scaled(x[chosen]), labels[chosen]
        centre = responses.mean(dim=0)
        axes = torch.svd_lowrank(responses - centre, q=min(2 * _N_AXES, *responses.shape), niter=4)[2][:, :_N_AXES]
        axes = axes / ((responses - centre) @ axes).square().sum(dim=1).mean().sqrt().clamp(min=1e-6)
        points = ((responses - centre) @ axes).cpu().numpy()
        groups = _groups(points, labels, seed)
        self.weights |= {
            "centre": centre.cpu().numpy(),
            "axes": axes.cpu().numpy(),
            "reference_points": points,
            "reference_groups": groups.astype("int64"),
        }

    def learn_correction(self, session: int, x: np.ndarray, labels: np.ndarray, seed: int) -> float:
        """Returns the share of cells without a counterpart."""
        correction = self._new_correction().to(self.device)
        points = fit_correction(
            correction, self.scaled(x), labels, self.reference, self.model.balance_types, np.random.default_rng(seed)
        )
        self.weights |= {f"session_{session}.{name}": weight for name, weight in export_weights(correction).items()}
        return unmatched_share(points, self.weights["reference_points"], seed)

    @torch.no_grad()
    def inputs(self, x: np.ndarray, sessions: np.ndarray) -> torch.Tensor:
        """What the encoder reads, with a variance of about one."""
        if not self.model.informed:
            return self.scaled(x)
        reference = self.reference
        points = reference.points.new_empty(len(x), reference.axes.shape[1])
        for session in np.unique(sessions):
            cells, prefix = np.flatnonzero(sessions == session), f"session_{session}."
            own = {
                name.removeprefix(prefix): weight for name, weight in self.weights.items() if name.startswith(prefix)
            }
            responses = self.scaled(x[cells])
            points[cells] = (
                restore_network(self._new_correction, own, self.model.device)(responses, reference)
                if own
                else reference.project(responses)
            )
        return points * self.input_scales

    def fit(
        self, x: np.ndarray, labels: np.ndarray, sessions: np.ndarray, seed: int
    ) -> tuple[dict[str, list[float]], dict[int, float]]:
        """Fill the weights. Returns the history, and each corrected session's share of unmatched cells."""
        model, home, unmatched = self.model, self.assumptions["reference"], {}
        with seeded(seed, n_threads=1):  # the layers are too small to gain from threads
            if model.informed:
                self.learn_reference(x[sessions == home], labels[sessions == home], seed)
                for session in set(sessions.tolist()) - {home}:
                    unmatched[session] = self.learn_correction(
                        session, x[sessions == session], labels[sessions == session], seed
                    )
            inputs, groups = self.inputs(x, sessions), np.zeros(len(x), "int64")
            if model.balance_types:
                groups = _groups(inputs.cpu().numpy(), labels, seed)
            network = Network(self.design).to(self.device)
            history = fit_network(
                network,
                inputs,
                sessions,
                labels,
                groups,
                label_overlap=_overlap(inputs.cpu().numpy(), labels) if model.informed else 0.0,
                adversary_weight=model.adversary_weight,
                adversary_steps=model.adversary_steps,
                learning_rate=model.learning_rate,
                adversary_learning_rate=model.adversary_learning_rate,
                max_epochs=model.max_epochs,
                patience=model.patience,
                rng=np.random.default_rng(seed),
            )
        self.weights |= export_weights(network)
        return history, unmatched

    @torch.no_grad()
    def apply(self, x: np.ndarray, sessions: np.ndarray, output: str) -> np.ndarray:
        network = restore_network(lambda: Network(self.design), self.weights, self.model.device)
        result = network.encoder(self.inputs(x, sessions))
        if output == "probabilities" and network.classifier is not None:
            result = network.classifier(result).softmax(dim=1)
        elif output == "responses":
            result = network.decode(result, torch.full((len(x),), self.assumptions["reference"], device=self.device))
            if self.model.informed:
                result = self.reference.centre + result / self.input_scales @ torch.linalg.pinv(self.reference.axes)
            mean, std = self.weights["moments"].tolist()
            result = result * std + mean
        return result.cpu().numpy()
