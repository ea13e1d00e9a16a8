"""One step of TAVRNN, and its sequential free energy (section 4.2 and S8 to S10 of the paper).

Every matrix of node states has a row for each unit and a last row for the global node.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from ..core.training import mlp
from .layers import (
    CentredWeights,
    GraphGRU,
    GraphLayer,
    NormalizedAdjacency,
    TemporalAttention,
    edge_cross_entropy,
    gaussian_kl,
    propagate,
    squared_residual,
)

_MIN_STD = 1e-3
_SOFTPLUS_OF_ONE = 0.5413
_PREDICTED_ROWS = 128
POPULATION_SIZE, _POPULATION_WEIGHT = 64, 10.0
# Where the weighted model starts: the change of an embedding between windows, the weight of the encoder's correction,
# and the attention score by which the present leads the past.
_TYPICAL_STEP, _CORRECTION, _HEAD_START = 0.3, 0.1, 3.0


@dataclass(frozen=True)
class Design:
    n_units: int
    n_components: int
    hidden_size: int
    weighted: bool
    use_rates: bool
    variational: bool
    recurrence: str | None
    attention_windows: int | None
    global_node: bool


@dataclass(frozen=True)
class Window:
    weights: torch.Tensor
    edges: torch.Tensor
    rates: torch.Tensor | None


class Network(nn.Module):
    scale: torch.Tensor
    unit_moments: torch.Tensor
    unit_population: torch.Tensor

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, size, k, own = design, design.hidden_size, design.n_components, design.weighted
        recurrent = design.recurrence is not None
        # Parameters named unit_* have a row for each unit, and are what curation has to rearrange.
        self.unit_features = nn.Parameter(nn.init.xavier_uniform_(torch.empty(design.n_units, size)))
        self.feature_bias = nn.Parameter(torch.zeros(size))
        self.encoder_hidden = GraphLayer((1 + recurrent) * size + own * (k + 1), size, True, own)
        self.encoder_output = GraphLayer(size, (1 + design.variational) * k, True, own)
        if recurrent:
            self.latent_features = nn.Linear(k, size)
            self.gru = GraphGRU(2 * size, size, design.recurrence == "graph", own or design.recurrence == "plain")
        self.prior = (
            mlp(size + own * k, size, (1 + design.variational) * k)
            if recurrent and (design.variational or own)
            else None
        )
        self.attention = TemporalAttention(size) if recurrent and design.attention_windows != 0 else None
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                nn.init.xavier_uniform_(layer.weight, gain=0.5 if own else 1.0)

        # Activity is a unit's strength in the graph, and its rate: one number or two, standardized over the windows.
        self.n_activities = own + design.use_rates
        self.register_buffer("scale", torch.ones(1))
        self.register_buffer("unit_moments", torch.ones(design.n_units, 2, max(self.n_activities, 1)))
        if self.n_activities:
            self.own_activity = nn.Linear(self.n_activities, size, bias=False)
            self.register_buffer("unit_population", torch.zeros(design.n_units, self.n_activities, POPULATION_SIZE))
            self.population_features = nn.Linear(POPULATION_SIZE, size, bias=False) if design.global_node else None
            self.population_decoder = nn.Linear(size, 2 * POPULATION_SIZE)
        if own:
            self.log_noise = nn.Parameter(torch.zeros(1))
            self.unit_log_gain = nn.Parameter(torch.zeros(design.n_units, 1))
            self.unit_start = nn.Parameter(torch.zeros(design.n_units, k))
            if self.prior is not None:
                self.prior[-1].weight.data *= 0.1
                self.prior[-1].bias.data.zero_()
                self.persistence = nn.Parameter(torch.full((k,), 2.5))
                self.unit_edge_bias = nn.Parameter(torch.zeros(design.n_units))
                self.edge_bias, self.edge_gain = nn.Linear(size, 1), nn.Parameter(torch.ones(1))
            if self.attention is not None:
                nn.init.eye_(self.attention.value.weight)

    def graph(self, window: Window) -> Any:
        if self.design.weighted:
            return CentredWeights(window.weights, self.scale, self.design.global_node)
        return NormalizedAdjacency(window.edges, self.design.global_node)

    def raw_activity(self, window: Window) -> torch.Tensor:
        columns = [window.weights.abs().mean(dim=1).sqrt()] * self.design.weighted
        return torch.stack(
            columns + ([window.rates.sqrt()] if self.design.use_rates and window.rates is not None else []), dim=1
        )

    def forward(
        self, window: Window, past: list[torch.Tensor], previous: torch.Tensor | None
    ) -> dict[str, torch.Tensor]:
        """One window, given the states after earlier ones (the latest last) and the `previous` window's embedding."""
        design, graph = self.design, self.graph(window)
        features, population = self._features(window, graph)
        before = past[-1] if past else torch.zeros_like(features)
        prior_mean, prior_std = self._prior(before[:-1], previous)
        inputs = [features, before] if design.recurrence else [features]
        if design.weighted:
            surprise, precision = self._evidence(prior_mean, graph)
            inputs.append(
                _with_global_row(torch.cat([surprise, surprise.square().mean(dim=1, keepdim=True)], dim=1).asinh())
            )
        hidden = self.encoder_hidden(torch.cat(inputs, dim=1), graph).relu()
        mean, std = self._gaussian(self.encoder_output(hidden, graph)[:-1])
        if design.weighted:
            # A Kalman step from the prior, in which the encoder says how far each unit may have moved, and corrects it.
            variance = 1 / ((prior_std * (std if design.variational else 1)) ** -2 + precision)
            mean = prior_mean + (variance * precision.sqrt() * surprise + _CORRECTION * mean).tanh()
            std = variance.sqrt() * design.variational
        latent = mean + std * torch.randn_like(std) if self.training and design.variational else mean
        carried = mean if design.weighted else latent

        state, attention = hidden, features.new_ones(1)
        if design.recurrence:
            state = self.gru(
                torch.cat([features, _with_global_row(self.latent_features(carried).relu())], dim=1), before, graph
            )
        if self.attention is not None:
            states = torch.stack([*past, state])
            summaries = states[:, -1] if design.global_node else states[:, :-1].mean(dim=1)
            state, attention = self.attention(states, summaries, head_start=_HEAD_START * design.weighted)

        summary = state[-1] if design.global_node else state[:-1].mean(dim=0)
        return {
            "state": state,
            "attention": attention,
            "summary": summary,
            "windows": torch.cat([summary, population]),
            "before": before[:-1],
            "latent": latent,
            "mean": mean,
            "std": std,
            "prior_mean": prior_mean,
            "prior_std": prior_std,
            "graph": graph,
            "population": population,
        }

    def loss(self, step: dict[str, Any], window: Window, earlier: dict[str, Any] | None) -> torch.Tensor:
        loss = self.free_energy(step, window)
        if self.design.weighted and self.design.recurrence:
            loss = loss + self.prediction_loss(step, window)
        return loss + self.population_loss(step, earlier) if self.n_activities else loss

    def free_energy(self, step: dict[str, Any], window: Window) -> torch.Tensor:
        """One window's term of equation 6, for each unit."""
        loss = (
            self._misfit(step["latent"], step["graph"])
            if self.design.weighted
            else edge_cross_entropy(step["latent"], window.edges)
        )
        if self.design.variational:
            loss = loss + gaussian_kl(step["mean"], step["std"], step["prior_mean"], step["prior_std"])
        return loss.sum() / self.design.n_units

    def prediction_loss(self, step: dict[str, Any], window: Window) -> torch.Tensor:
        """How badly the prior foresaw the weights and, on a sample of rows, the edges. Noise cannot be fitted here."""
        rows = torch.randperm(self.design.n_units, device=window.edges.device)[:_PREDICTED_ROWS]
        edges = functional.binary_cross_entropy_with_logits(self.edge_logits(step, rows), window.edges[rows].float())
        return self._misfit(step["prior_mean"], step["graph"]).sum() / self.design.n_units + edges

    def population_loss(self, step: dict[str, Any], earlier: dict[str, Any] | None) -> torch.Tensor:
        """The global node must give back the population's activity, and have foreseen it a window before."""
        loss = functional.mse_loss(self.population_decoder(step["summary"])[:POPULATION_SIZE], step["population"])
        if earlier is not None:
            loss = loss + functional.mse_loss(
                self.population_decoder(earlier["summary"])[POPULATION_SIZE:], step["population"]
            )
        return _POPULATION_WEIGHT * loss

    def edge_logits(self, step: dict[str, torch.Tensor], rows: Any = slice(None)) -> torch.Tensor:
        """Log odds of a window's edges, from the windows before it."""
        if not self.design.weighted:
            return step["prior_mean"][rows] @ step["prior_mean"].T
        loadings = (step["prior_mean"] * self._gains()).detach()
        biases = self.unit_edge_bias + self.edge_bias(step["before"])[:, 0]
        return self.edge_gain * len(loadings) ** 0.5 * loadings[rows] @ loadings.T + biases[rows, None] + biases

    def _prior(self, before: torch.Tensor, previous: torch.Tensor | None) -> tuple[torch.Tensor, torch.Tensor]:
        mean = before.new_zeros(len(before), self.design.n_components)
        std = torch.ones_like(mean)
        if self.design.weighted:
            mean = self.unit_start if previous is None or not self.design.recurrence else previous
        if self.prior is None:
            return mean, std
        if not self.design.weighted:
            return self._gaussian(self.prior(before))
        change, spread = self._gaussian(self.prior(torch.cat([before, mean], dim=1)))
        return mean * self.persistence.sigmoid() + change.tanh(), _TYPICAL_STEP * (
            spread if self.design.variational else std
        )

    def _evidence(self, prior_mean: torch.Tensor, graph: CentredWeights) -> tuple[torch.Tensor, torch.Tensor]:
        """The likelihood's pull on each unit's embedding, in standard deviations, and its precision."""
        gains, n = self._gains(), len(prior_mean)
        loadings = prior_mean * gains
        overlaps, noise_precision = loadings.T @ loadings, n * torch.exp(-2 * self.log_noise)
        # Row sums bound the overlaps, so the step cannot overshoot where dimensions are correlated.
        precision = gains**2 * overlaps.abs().sum(dim=0) * noise_precision + 1e-6
        pull = gains * (graph.among_units(loadings) - loadings @ overlaps) * noise_precision
        return pull * precision.rsqrt(), precision

    def _misfit(self, latent: torch.Tensor, graph: CentredWeights) -> torch.Tensor:
        n = len(latent)
        return (
            n * squared_residual(latent * self._gains(), graph) / 4 * torch.exp(-2 * self.log_noise)
            + n * (n - 1) / 2 * self.log_noise
        )

    def _features(self, window: Window, graph: Any) -> tuple[torch.Tensor, torch.Tensor]:
        """The paper's phi_x of each node's row of weights; and the population's activity, which the global node reads."""
        units = (
            graph.among_units(self.unit_features)
            if self.design.weighted
            else propagate(window.weights, self.unit_features)
        )
        whole, population = units.mean(dim=0), units.new_zeros(0)
        if self.n_activities:
            activity = (self.raw_activity(window) - self.unit_moments[:, 0]) / self.unit_moments[:, 1]
            units = units + self.own_activity(activity)
            population = torch.einsum("na,nah->h", activity, self.unit_population)
            if self.population_features is not None:
                whole = whole + self.population_features(population)
        features = torch.cat([units, whole[None]]) + self.feature_bias
        return (features if self.design.weighted else features.relu()), population

    def _gaussian(self, outputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        if not self.design.variational:
            return outputs, torch.zeros_like(outputs)
        mean, spread = outputs.chunk(2, dim=1)
        return mean, functional.softplus(spread + _SOFTPLUS_OF_ONE * self.design.weighted) + _MIN_STD

    def _gains(self) -> torch.Tensor:
        # A gain for each unit takes up how strongly it is correlated, which leaves the embedding to say with whom.
        return self.unit_log_gain.exp() / self.design.n_units**0.5


def _with_global_row(units: torch.Tensor) -> torch.Tensor:
    return torch.cat([units, units.mean(dim=0, keepdim=True)])
