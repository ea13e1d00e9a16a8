"""The network of Koshkin and Fukai 2023, section 2. agreement.py has their test, by an ensemble of these."""

from itertools import pairwise

import numpy as np
import torch
from scipy import sparse
from torch import nn
from torch_geometric.nn import GCNConv, global_mean_pool
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from .network import EMBEDDING_SIZE, HIDDEN_SIZE, ClusteringNetwork
from .raster import Windows

_WINDOWS_PER_BATCH = 64


def window_graph(bins: np.ndarray, units: np.ndarray, decay: float) -> tuple[np.ndarray, np.ndarray]:
    """A window's active units, and the (from, to) sums of exp(-dt / decay) over pairs of their spikes with dt > 0.

    It goes through a matrix of units by bins, so a population burst costs no more than any other window.
    """
    (nodes, rows), (moments, columns) = np.unique(units, return_inverse=True), np.unique(bins, return_inverse=True)
    spikes, lags = np.zeros((len(nodes), len(moments)), "float32"), moments - moments[:, None]
    spikes[rows, columns] = 1
    return nodes, spikes @ np.where(lags > 0, np.exp(-np.abs(lags) / decay), 0).astype("float32") @ spikes.T


class WindowNetwork(ClusteringNetwork):
    """As published: each window is a graph of its own. Graphs are built batch by batch, and never all kept."""

    steps_per_window = 50  # the paper steps by 4 bins in 200

    def __init__(self, n_units: int, n_clusters: int) -> None:
        super().__init__(n_units, n_clusters)
        sizes = (EMBEDDING_SIZE, HIDDEN_SIZE, HIDDEN_SIZE, n_clusters)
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
