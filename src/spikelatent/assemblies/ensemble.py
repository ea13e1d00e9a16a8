"""The ensemble of networks: each one's clusters and proposals, and their agreement (appendix A of the paper)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import discovery
from .raster import Windows
from .templates import Guess, Search

BACKGROUND_CLUSTERS = 3
_EMBEDDING = "embedding.weight"


@dataclass(frozen=True)
class FittedNetwork:
    weights: dict[str, np.ndarray]
    history: dict[str, list[float]]
    labels: np.ndarray
    guesses: list[Guess]


def fit_one(windows: Windows, n_assemblies: int, refine: bool, seed: int, **training: Any) -> FittedNetwork:
    from .network import fit_network

    weights, history, outputs = fit_network(windows, n_assemblies + BACKGROUND_CLUSTERS, seed=seed, **training)
    labels, guesses = _nearest(outputs, weights["centroids"]), []
    if refine:
        search, rng = Search(windows.raster, windows.length), np.random.default_rng(seed)
        refined = [search.refine(guess, rng) for guess in discovery.from_clusters(search, windows, outputs, labels)]
        guesses = discovery.choose(windows.raster, windows.length, refined, n_assemblies, 0, rng)
    return FittedNetwork(weights, history, labels, guesses)


def agreed_guesses(
    windows: Windows, networks: list[FittedNetwork], n_assemblies: int, min_consistency: float
) -> tuple[list[Guess], np.ndarray | None]:
    """The first network's clusters with most agreed events, but for its largest; and their numbers in each network."""
    if not networks:
        return [], None
    labels, search = np.array([network.labels for network in networks]), Search(windows.raster, windows.length)
    matches = _match_clusters(labels, n_assemblies + BACKGROUND_CLUSTERS)
    times = [agreed_times(windows, np.mean(labels == match[:, None], axis=0), min_consistency) for match in matches.T]
    by_events, background = np.argsort([-len(each) for each in times], kind="stable"), np.bincount(labels[0]).argmax()
    kept = [index for index in by_events if len(times[index]) and index != background][:n_assemblies]
    return [search.judged(Guess(times[index], len(search.jitters) - 1)) for index in kept], matches[:, kept]


def stored_networks(networks: list[FittedNetwork], clusters: np.ndarray) -> dict[str, np.ndarray]:
    stacks = {name: np.stack([network.weights[name] for network in networks]) for name in networks[0].weights}
    by_unit = np.ascontiguousarray(stacks.pop(_EMBEDDING).swapaxes(0, 1))
    return {"clusters": clusters, "unit_embeddings": by_unit} | {f"network.{name}": stacks[name] for name in stacks}


def agreement(windows: Windows, stored: dict[str, np.ndarray], kind: str, device: str) -> np.ndarray:
    """(assemblies, windows) share of the stored networks that put a window into the assembly's cluster."""
    from .network import apply_network

    stacks = {name.removeprefix("network."): stack for name, stack in stored.items() if name.startswith("network.")}
    stacks[_EMBEDDING], votes = stored["unit_embeddings"].swapaxes(0, 1), []
    for index, clusters in enumerate(stored["clusters"]):
        weights = {name: stack[index] for name, stack in stacks.items()}
        votes.append(_nearest(apply_network(windows, weights, kind, device), weights["centroids"]) == clusters[:, None])
    return np.mean(votes, axis=0)


def _nearest(outputs: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    return np.square(outputs[:, None] - centroids).sum(axis=2).argmin(axis=1)


def _match_clusters(labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """(networks, clusters): each network's cluster that correlates best with each of the first network's."""
    indicators = (labels[:, None] == np.arange(n_clusters)[:, None]).astype("float64")
    indicators -= indicators.mean(axis=2, keepdims=True)
    indicators /= np.linalg.norm(indicators, axis=2, keepdims=True) + 1e-12
    return (indicators[0] @ indicators.transpose(0, 2, 1)).argmax(axis=2)


def agreed_times(windows: Windows, agreement: np.ndarray, min_consistency: float) -> np.ndarray:
    """The middle of each stretch of windows that enough networks put into one cluster. Gaps under half a window are closed."""
    times = windows.middles[(agreement >= min_consistency - 1e-9) & (agreement > 0)]
    runs = np.split(times, np.flatnonzero(np.diff(times) > windows.length // 2) + 1)
    return np.array([min(run[len(run) // 2], windows.raster.n_bins - 1) for run in runs if len(run)], dtype="int64")
