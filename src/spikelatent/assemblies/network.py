"""The graph networks, and their training against k-means targets (section 2 of the paper)."""

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits
from torch import nn
from torch_geometric.nn import GCNConv, global_mean_pool
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import scatter

from ..core.training import Descent, export_weights, resolve_device, restore_network, seeded, train
from .raster import Windows

_EMBEDDING_SIZE, _HIDDEN_SIZE = 10, 10
_VARIATION_WEIGHT = 0.1
_WINDOWS_PER_BATCH, _BINS_PER_BATCH = 64, 30_000
_VARIANCE_FLOOR = 0.02  # keeps a chance meeting of two rare units from becoming an axis


def window_graph(bins: np.ndarray, units: np.ndarray, decay: float) -> tuple[np.ndarray, np.ndarray]:
    """A window's active units, and the (from, to) sums of exp(-dt / decay) over pairs of their spikes with dt > 0.

    It goes through a matrix of units by bins, so a population burst costs no more than any other window.
    """
    (nodes, rows), (moments, columns) = np.unique(units, return_inverse=True), np.unique(bins, return_inverse=True)
    spikes, lags = np.zeros((len(nodes), len(moments)), "float32"), moments - moments[:, None]
    spikes[rows, columns] = 1
    return nodes, spikes @ np.where(lags > 0, np.exp(-np.abs(lags) / decay), 0).astype("float32") @ spikes.T


class WindowNetwork(nn.Module):
    """As published: each window is a graph of its own. Graphs are built batch by batch, and never all kept."""

    def __init__(self, n_units: int, n_clusters: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(n_units, _EMBEDDING_SIZE)
        sizes = (_EMBEDDING_SIZE, _HIDDEN_SIZE, _HIDDEN_SIZE, n_clusters)
        self.layers = nn.ModuleList(GCNConv(*pair, normalize=False) for pair in pairwise(sizes))

    def batches(self, windows: Windows) -> list[slice]:
        return [slice(start, start + _WINDOWS_PER_BATCH) for start in range(0, len(windows.starts), _WINDOWS_PER_BATCH)]

    def forward(self, windows: Windows, batch: slice) -> torch.Tensor:
        raster, device = windows.raster, self.embedding.weight.device
        graphs = [
            window_graph(raster.bins[a:b], raster.units[a:b], windows.decay) for a, b in windows.spike_ranges.T[batch]
        ]
        nodes = torch.from_numpy(np.concatenate([units for units, _ in graphs])).to(device)
        owners = torch.from_numpy(np.repeat(np.arange(len(graphs)), [len(units) for units, _ in graphs])).to(device)
        # gcn_norm would give no self-loop to a unit that fires twice, and so has an edge to itself already.
        edges = sparse.block_diag([sparse.coo_array(weights + np.eye(len(units))) for units, weights in graphs])
        edge_index = torch.from_numpy(np.array([edges.row, edges.col], "int64")).to(device)
        edge_weight = torch.from_numpy(edges.data).float().to(device)
        edge_index, edge_weight = gcn_norm(edge_index, edge_weight, len(nodes), add_self_loops=False)
        states = self.embedding(nodes)
        for layer in self.layers:
            states = nn.functional.elu(layer(states, edge_index, edge_weight))
        return global_mean_pool(states, owners, size=len(graphs))


def decayed_sums(
    states: torch.Tensor, bins: torch.Tensor, n_bins: int, decay: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """For each spike, the states of all earlier and of all later spikes, summed with the weights exp(-dt / decay).

    This is message passing on the graph of all spikes. Messages are gathered by bin and filtered along time, so the
    edges, whose number grows with the square of the rate, are never listed.
    """
    length = 1 << int(np.ceil(np.log2(n_bins + 15 * decay)))
    kernel = torch.exp(-torch.arange(length, device=states.device) / decay)
    kernel[0] = 0
    response = torch.fft.rfft(kernel)
    spectrum = torch.fft.rfft(scatter(states, bins, dim_size=n_bins).T, n=length)
    return torch.fft.irfft(spectrum * response).T[bins], torch.fft.irfft(spectrum * response.conj()).T[bins]


class SpikeNetwork(nn.Module):
    """The default: one graph of all spikes, with separate weights for incoming and outgoing edges, pooled by window."""

    def __init__(self, n_units: int, n_clusters: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(n_units, _EMBEDDING_SIZE)
        sizes = (_EMBEDDING_SIZE, _HIDDEN_SIZE, _HIDDEN_SIZE, n_clusters)
        self.layers = nn.ModuleList(nn.Linear(3 * n_in, n_out) for n_in, n_out in pairwise(sizes))

    def batches(self, windows: Windows) -> list[slice]:
        size = max(_BINS_PER_BATCH // windows.stride, 1)
        return [slice(start, start + size) for start in range(0, len(windows.starts), size)]

    def forward(self, windows: Windows, batch: slice) -> torch.Tensor:
        raster, device = windows.raster, self.embedding.weight.device
        ranges, origin = windows.spike_ranges[:, batch], windows.starts[batch][0]
        spikes = slice(ranges[0, 0], ranges[1, -1])
        bins, units = (
            torch.from_numpy(column).to(device) for column in (raster.bins[spikes] - origin, raster.units[spikes])
        )
        n_bins, first, last = (
            windows.starts[batch][-1] + windows.length - origin,
            *torch.from_numpy(ranges - ranges[0, 0]).to(device),
        )
        states = self.embedding(units)
        degrees = 1 + torch.add(*decayed_sums(torch.ones_like(states[:, :1]), bins, n_bins, windows.decay)) / 2
        for layer in self.layers:
            earlier, later = decayed_sums(states, bins, n_bins, windows.decay)
            states = nn.functional.elu(
                layer(torch.cat([states, earlier / degrees.sqrt(), later / degrees.sqrt()], dim=1))
            )
        totals = nn.functional.pad(states.double().cumsum(dim=0), (0, 0, 1, 0))
        return (totals[last] - totals[first]).float() / (last - first).clamp(min=1)[:, None]


NETWORKS: dict[str, Any] = {"windows": WindowNetwork, "spikes": SpikeNetwork}


def coactivity_axes(windows: Windows) -> np.ndarray:
    """Unit embeddings to start from: the leading axes of which units fire within half a window of each other."""
    raster, width = windows.raster, max(windows.length // 2, 1)
    shifts = np.arange(4) * width // 4
    columns = np.concatenate([(raster.bins + shift) // width * 4 + index for index, shift in enumerate(shifts)])
    active = (
        sparse.csr_array(
            (np.ones(len(columns)), (np.tile(raster.units, 4), columns)),
            shape=(raster.n_units, 4 * (raster.n_bins // width + 2)),
        )
        > 0
    ).astype("float64")
    shares = active.mean(axis=1)
    scales = 1 / np.sqrt(shares * (1 - shares) + _VARIANCE_FLOOR)
    covariances = ((active @ active.T).toarray() / active.shape[1] - np.outer(shares, shares)) * np.outer(
        scales, scales
    )
    np.fill_diagonal(covariances, 0)
    values, axes = (part[..., ::-1][..., :_EMBEDDING_SIZE] for part in np.linalg.eigh(covariances))
    embedding = axes * scales[:, None] * np.maximum(values, 0)
    return np.pad(embedding / (embedding[raster.units].std() + 1e-12), ((0, 0), (0, _EMBEDDING_SIZE - len(values))))


def clustering_loss(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Cross-entropy with the k-means labels plus total variation, both for each window."""
    variation = outputs.diff(dim=0).square().sum() / len(outputs)
    return nn.functional.cross_entropy(outputs, targets) + _VARIATION_WEIGHT * variation


@torch.no_grad()
def embed_windows(network: Any, windows: Windows) -> np.ndarray:
    return torch.cat([network(windows, batch) for batch in network.batches(windows)]).cpu().numpy()


def fit_network(
    windows: Windows,
    n_clusters: int,
    *,
    kind: str,
    max_epochs: int,
    learning_rate: float,
    patience: int | None,
    device: str,
    seed: int,
) -> tuple[dict[str, np.ndarray], dict[str, list[float]], np.ndarray]:
    """Train one network of the ensemble. Returns its weights with its ``centroids``, its history, and its window embeddings."""
    # Networks are the unit of parallel work, and one thread each makes the result the same for any number of jobs.
    with seeded(seed, n_threads=1), threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # silent windows are all alike
        network = NETWORKS[kind](windows.raster.n_units, n_clusters)
        if kind == "spikes":
            network.embedding.weight.data.copy_(torch.from_numpy(coactivity_axes(windows)))
        network.to(resolve_device(device))
        descent = Descent(network.parameters(), learning_rate, clip=False, weight_decay=0.01)
        clusters = KMeans(n_clusters, n_init=1, random_state=seed)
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
        history = train(
            network,
            run_epoch,
            max_epochs=max_epochs,
            description="train assembly network",
            validation_loss=lambda: float(np.mean(losses)),
            patience=patience,
        )
        history.pop("validation_loss", None)
        outputs = recluster()
        return export_weights(network) | {"centroids": clusters.cluster_centers_}, history, outputs


def apply_network(windows: Windows, weights: dict[str, np.ndarray], kind: str, device: str) -> np.ndarray:
    return embed_windows(
        restore_network(lambda: NETWORKS[kind](windows.raster.n_units, len(weights["centroids"])), weights, device),
        windows,
    )
