"""What the graph networks share, and their training against k-means targets (section 2 of the paper)."""

import warnings
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits
from torch import nn

from ..core.training import Descent, export_weights, resolve_device, restore_network, seeded, train
from ..core.types import History, Training, Weights
from .raster import Windows

EMBEDDING_SIZE, HIDDEN_SIZE = 10, 10
_VARIATION_WEIGHT = 0.1


class ClusteringNetwork(nn.Module):
    """Maps each window of a raster to a score for each cluster."""

    steps_per_window: ClassVar[int]

    def __init__(self, n_units: int, n_clusters: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(n_units, EMBEDDING_SIZE)

    def start(self, windows: Windows) -> None:
        """Take what is needed from the raster before training."""

    def batches(self, windows: Windows) -> list[slice]:
        raise NotImplementedError


def clustering_loss(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Cross-entropy with the k-means labels plus total variation, both for each window."""
    variation = outputs.diff(dim=0).square().sum() / len(outputs)
    return nn.functional.cross_entropy(outputs, targets) + _VARIATION_WEIGHT * variation


@torch.no_grad()
def embed_windows(network: ClusteringNetwork, windows: Windows) -> np.ndarray:
    return torch.cat([network(windows, batch) for batch in network.batches(windows)]).cpu().numpy()


def fit_network(
    network_class: type[ClusteringNetwork], windows: Windows, n_clusters: int, training: Training
) -> tuple[Weights, History, np.ndarray]:
    """Train one network of the ensemble. Returns its weights with its ``centroids``, its history, and its window embeddings."""
    # Networks are the unit of parallel work, and one thread each makes the result the same for any number of jobs.
    with seeded(training.seed, n_threads=1), threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # silent windows are all alike
        network = network_class(windows.raster.n_units, n_clusters)
        network.start(windows)
        network.to(resolve_device(training.device))
        descent = Descent(network.parameters(), training.learning_rate, clip=False, weight_decay=0.01)
        clusters = KMeans(n_clusters, n_init=1, random_state=training.seed)
        losses: list[float] = []

        def recluster() -> np.ndarray:
            outputs = embed_windows(network, windows)
            # Starting from the last centroids keeps each cluster's number, which is also the output that it trains.
            clusters.set_params(init=clusters.fit(outputs).cluster_centers_)
            return outputs

        def run_epoch() -> Iterator[dict[str, float]]:
            recluster()
            targets = torch.from_numpy(clusters.labels_).long().to(network.embedding.weight.device)
            losses[:] = [
                descent.step(clustering_loss(network(windows, batch), targets[batch]))
                for batch in network.batches(windows)
            ]
            yield {"loss": float(np.mean(losses))}

        # The paper trains until the loss levels off; there is nothing to hold out.
        history = train(network, run_epoch, training, "train assembly network", lambda: float(np.mean(losses)))
        history.pop("validation_loss", None)
        outputs = recluster()
        return export_weights(network) | {"centroids": clusters.cluster_centers_}, history, outputs


def apply_network(
    network_class: type[ClusteringNetwork], windows: Windows, weights: Weights, device: str
) -> np.ndarray:
    return embed_windows(
        restore_network(lambda: network_class(windows.raster.n_units, len(weights["centroids"])), weights, device),
        windows,
    )
