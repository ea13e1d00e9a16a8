"""The graph layers of TAVRNN, and the terms of its loss. States have a last row for the global node."""

from typing import Any

import torch
from torch import nn
from torch.nn import functional

_BLOCK_ROWS = 128


class _SymmetricProduct(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, matrix: torch.Tensor, states: torch.Tensor) -> torch.Tensor:
        context.matrix = matrix
        return (states.T @ matrix.T).T

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[None, torch.Tensor]:
        return None, (gradient.T @ context.matrix.T).T


def propagate(matrix: torch.Tensor, states: torch.Tensor) -> torch.Tensor:
    """``matrix @ states`` for a fixed symmetric matrix, in the layout that BLAS is fastest at, both ways."""
    return _SymmetricProduct.apply(matrix, states)


class NormalizedAdjacency:
    """The propagation of a GCN layer, normalized once for all the layers of a window."""

    def __init__(self, edges: torch.Tensor, global_node: bool) -> None:
        self.matrix = torch.empty(len(edges) + 1, len(edges) + 1, device=edges.device)
        self.matrix[:-1, :-1] = edges.view(torch.uint8)  # converts several times faster than bool
        self.matrix[-1] = self.matrix[:, -1] = global_node
        self.scales = self.matrix.fill_diagonal_(1).sum(dim=1, keepdim=True).rsqrt()

    def __call__(self, states: torch.Tensor) -> torch.Tensor:
        return self.scales * propagate(self.matrix, self.scales * states)


class CentredWeights:
    """Propagation by the weights less their row and column means, so that what all units share hides no module.

    The centred matrix is never formed. The global node gets the mean of the units.
    """

    def __init__(self, weights: torch.Tensor, scale: torch.Tensor, global_node: bool) -> None:
        self.weights, self.scale, self.global_node = weights, scale, global_node
        n, sums = len(weights), weights.sum(dim=1)
        self.mean = sums.mean() / max(n - 1, 1)  # the empty diagonal counts as this
        self.row_means = (sums + self.mean) / n

    def among_units(self, states: torch.Tensor) -> torch.Tensor:
        centred = states - states.mean(dim=0)
        spread = propagate(self.weights, centred) + self.mean * centred
        return (spread - spread.mean(dim=0)) * self.scale

    def diagonal(self) -> torch.Tensor:
        return 2 * (self.mean - self.row_means) * self.scale

    def squared_norm(self) -> torch.Tensor:
        """Of the entries off the diagonal."""
        n = len(self.weights)
        total = torch.linalg.vector_norm(self.weights).square() + n * self.mean**2
        centred = total - 2 * n * self.row_means.square().sum() + (n * self.mean) ** 2
        return centred * self.scale**2 - self.diagonal().square().sum()

    def __call__(self, states: torch.Tensor) -> torch.Tensor:
        return torch.cat([self.among_units(states[:-1]), states[:-1].mean(dim=0, keepdim=True) * self.global_node])


class GraphLayer(nn.Module):
    """A linear map of the neighbours' states, of a node's own, or of both. A GCN layer has the first alone."""

    def __init__(self, n_in: int, n_out: int, neighbours: bool, own: bool) -> None:
        super().__init__()
        self.neighbours = nn.Linear(n_in, n_out, bias=False) if neighbours else None
        self.own = nn.Linear(n_in, n_out, bias=False) if own else None
        self.bias = nn.Parameter(torch.zeros(n_out))

    def forward(self, states: torch.Tensor, graph: Any) -> torch.Tensor:
        result: torch.Tensor = self.bias
        if self.neighbours is not None:
            result = result + graph(self.neighbours(states))
        return result if self.own is None else result + self.own(states)


class GraphGRU(nn.Module):
    """Equations 12 to 15. Layers that share an input are joined, which changes nothing but the speed."""

    def __init__(self, n_in: int, size: int, neighbours: bool, own: bool) -> None:
        super().__init__()
        self.gates = GraphLayer(n_in + size, 2 * size, neighbours, own)
        self.candidate = GraphLayer(n_in + size, size, neighbours, own)

    def forward(self, inputs: torch.Tensor, state: torch.Tensor, graph: Any) -> torch.Tensor:
        update, reset = self.gates(torch.cat([inputs, state], dim=1), graph).sigmoid().chunk(2, dim=1)
        return torch.lerp(self.candidate(torch.cat([inputs, reset * state], dim=1), graph).tanh(), state, update)


class TemporalAttention(nn.Module):
    """Section S9. The weights sum to one, so the values' linear map is applied once, after the sum."""

    def __init__(self, size: int) -> None:
        super().__init__()
        # A bias of the keys would add the same to every score, and could never learn.
        self.query, self.key, self.value = (
            nn.Linear(size, size),
            nn.Linear(size, size, bias=False),
            nn.Linear(size, size),
        )

    def forward(
        self, states: torch.Tensor, summaries: torch.Tensor, head_start: float
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """`states` (windows, nodes, size) end with the present one, whose score is raised by `head_start`."""
        scores = self.key(summaries) @ self.query(summaries[-1]) / summaries.shape[1] ** 0.5
        weights = (scores + functional.pad(scores.new_tensor([head_start]), (len(scores) - 1, 0))).softmax(dim=0)
        return self.value(torch.tensordot(weights, states, dims=1)), weights


def gaussian_kl(
    mean: torch.Tensor, std: torch.Tensor, prior_mean: torch.Tensor, prior_std: torch.Tensor
) -> torch.Tensor:
    ratio = std / prior_std
    return (0.5 * (ratio**2 + ((mean - prior_mean) / prior_std) ** 2 - 1) - ratio.log()).sum()


def edge_cross_entropy(sources: torch.Tensor, edges: torch.Tensor) -> torch.Tensor:
    """Equation 3 of S8, over pairs of different units.

    The value and its gradient come from one pass over blocks of the upper triangle, so no matrix of pairs is kept.
    """
    fixed, gradient, total = sources.detach(), torch.zeros_like(sources), sources.new_zeros(())
    for start in range(0, len(fixed), _BLOCK_ROWS):
        rows, rest = slice(start, start + _BLOCK_ROWS), slice(start, None)
        signs = edges[rows, rest].view(torch.uint8).to(fixed.dtype).mul_(-2).add_(1)
        against = (fixed[rows] @ fixed[rest].T).mul_(signs)  # the log odds of what was not seen
        total += (against.relu() - against.abs().sigmoid_().log_()).triu_(1).sum()
        errors = against.sigmoid_().mul_(signs).triu_(1)
        gradient[rows] += (fixed[rest].T @ errors.T).T
        gradient[rest] += (fixed[rows].T @ errors).T
    return 2 * (total + (gradient * (sources - fixed)).sum())


def squared_residual(sources: torch.Tensor, graph: CentredWeights) -> torch.Tensor:
    """The squared distance between the centred weights and ``sources @ sources.T``, over pairs of different units."""
    own = sources.square().sum(dim=1)
    overlap = (sources * graph.among_units(sources)).sum() - graph.diagonal() @ own
    return graph.squared_norm() - 2 * overlap + (sources.T @ sources).square().sum() - own.square().sum()
