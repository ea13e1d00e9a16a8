"""Training TAVRNN on sequences of windows, and running it over one. Memory follows a chunk, not the sequence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from ..core.training import Descent, export_weights, resolve_device, seeded, train
from .graphs import Graphs
from .network import POPULATION_SIZE, Design, Network, Window

CHUNK_WINDOWS = 20
_VALIDATION_EVERY = 5
# By whether the model is weighted. That one loses more by giving up windows of a short sequence than it gains by stopping.
_MIN_HELD_OUT = {False: 1, True: 10}
_CALIBRATION_WINDOWS = 20
_MIN_UNITS_FOR_THREADS = 400


def _window(graphs: Graphs, index: int, device: torch.device) -> Window:
    def tensor(array: np.ndarray, dtype: str) -> torch.Tensor:
        return torch.from_numpy(np.require(array[index], dtype, ["C", "W"])).to(device)

    rates = None if graphs.rates_hz is None else tensor(graphs.rates_hz, "float32")
    return Window(tensor(graphs.weights, "float32"), tensor(graphs.edges, "bool"), rates)


def run(network: Network, graphs: Graphs) -> Iterator[tuple[Window, dict[str, torch.Tensor]]]:
    """Each window with the network's outputs. Gradients reach back to the start of the window's chunk."""
    past: list[torch.Tensor] = []
    previous: torch.Tensor | None = None
    reach = network.design.attention_windows
    for index in range(len(graphs)):
        if graphs.starts_sequence(index):
            past, previous = [], None
        elif index % CHUNK_WINDOWS == 0:
            past, previous = [state.detach() for state in past], None if previous is None else previous.detach()
        window = _window(graphs, index, network.scale.device)
        step = network(window, past, previous)
        previous = step["mean"]
        past = [*past, step["state"]][-(len(graphs) if reach is None else max(reach, 1)) :]
        yield window, step


def _leading_axes(matrix: torch.Tensor, n_axes: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Right singular vectors as columns, and singular values, padded with zeros to `n_axes`."""
    _, values, axes = torch.svd_lowrank(matrix, q=min(2 * n_axes, *matrix.shape), niter=6)
    missing = (0, n_axes - len(values[:n_axes]))
    return nn.functional.pad(axes[:, :n_axes], missing), nn.functional.pad(values[:n_axes], missing)


@torch.no_grad()
def _calibrate_activity(network: Network, places: list[tuple[Graphs, int]]) -> None:
    """Standardize each unit's activity, and let the global node read the population along its principal axes."""
    activity = torch.stack([network.raw_activity(_window(*place, network.scale.device)) for place in places])
    spread = activity.std(dim=0, correction=0)
    # Part of the scale is common to all units, so that a nearly silent one is not blown up.
    network.unit_moments.copy_(torch.stack([activity.mean(dim=0), spread + spread.mean(dim=0) + 1e-6], dim=1))
    activity = (activity - network.unit_moments[:, 0]) / network.unit_moments[:, 1]
    if network.design.use_rates:
        activity[..., :-1] = 0  # strengths mostly repeat the rates, with more noise
    axes, values = _leading_axes(activity.flatten(1), POPULATION_SIZE)
    # Weak axes are mostly noise. They are shrunk, and mixed with the others so that standardizing does not undo that.
    rotation = nn.init.orthogonal_(axes.new_empty(POPULATION_SIZE, POPULATION_SIZE))
    weights = values / values[0].clamp(min=1e-12)
    scale = (len(places) / (values * weights).square().mean().clamp(min=1e-12)).sqrt()
    network.unit_population.copy_((axes * weights @ rotation * scale).view_as(network.unit_population))


@torch.no_grad()
def _calibrate_weights(network: Network, places: list[tuple[Graphs, int]]) -> None:
    """Scale the weights, and start the input layer and the first prior at the leading axes of the mean graph."""
    n_units, k, device = network.design.n_units, network.design.n_components, network.scale.device
    some = places[:: -(-len(places) // _CALIBRATION_WINDOWS)]
    norms = torch.stack([network.graph(_window(*place, device)).squared_norm() for place in some])
    # Centred weights get a variance of 1 / units, at which noise has a spectral radius of 2.
    network.scale.copy_((n_units / norms.mean().clamp(min=1e-12)).sqrt())
    mean = torch.zeros(n_units, n_units, device=device)
    for place in places:
        mean += _window(*place, device).weights / len(places)
    centred = network.graph(Window(mean, mean, None)).among_units(torch.eye(n_units, device=device))
    axes, values = _leading_axes(centred, max(network.design.hidden_size, k))
    network.unit_start.copy_((axes * (n_units * values).sqrt())[:, :k])
    strong = axes * n_units**0.5 * (values / (values[0] + 1e-6)) ** 2 / values[0].clamp(min=1)
    network.unit_features.copy_(strong[:, : network.design.hidden_size])


def fit_network(
    design: Design,
    sequences: list[Graphs],
    *,
    max_epochs: int,
    learning_rate: float,
    patience: int | None,
    device: str,
    seed: int,
) -> tuple[dict[str, np.ndarray], dict[str, list[float]]]:
    """Given enough windows, every fifth is an input only, and its loss decides when to stop."""
    validating = (
        patience is not None
        and sum(len(graphs) // _VALIDATION_EVERY for graphs in sequences) >= _MIN_HELD_OUT[design.weighted]
    )
    n_chunks = sum(-(-len(graphs) // CHUNK_WINDOWS) for graphs in sequences)

    def held_out(index: int) -> bool:
        return validating and index % _VALIDATION_EVERY == _VALIDATION_EVERY - 1

    with seeded(seed, n_threads=1 if design.n_units < _MIN_UNITS_FOR_THREADS else None):
        network = Network(design).to(resolve_device(device))
        places = [(graphs, index) for graphs in sequences for index in range(len(graphs)) if not held_out(index)]
        if network.n_activities:
            _calibrate_activity(network, places)
        if design.weighted:
            _calibrate_weights(network, places)
        n_steps = n_chunks * max_epochs if design.weighted else None
        descent = Descent(network.parameters(), learning_rate, n_steps, clip=design.weighted)
        held_out_losses: list[float] = []

        def run_epoch() -> Iterator[dict[str, float]]:
            held_out_losses.clear()
            for graphs in sequences:
                losses, earlier = [], None
                for index, (window, step) in enumerate(run(network, graphs)):
                    loss = network.loss(step, window, None if graphs.starts_sequence(index) else earlier)
                    if held_out(index):
                        held_out_losses.append(loss.item())
                    else:
                        losses.append(loss)
                    earlier = step
                    if (index + 1) % CHUNK_WINDOWS == 0 or index + 1 == len(graphs):
                        yield {"loss": descent.step(torch.stack(losses).mean())}
                        losses, earlier = [], None

        history = train(
            network,
            run_epoch,
            max_epochs=max_epochs,
            description="train connectivity embeddings",
            validation_loss=(lambda: float(np.mean(held_out_losses))) if validating else None,
            patience=patience,
        )
        return export_weights(network), history


@torch.no_grad()
def collect(network: Network, graphs: Graphs) -> dict[str, Any]:
    """The network's outputs for every window, as arrays; attention by lag, from 0."""
    names = ("mean", "std", "windows", "attention")
    steps = [[step[name].cpu().numpy().copy() for name in names] for _, step in run(network, graphs)]
    *columns, attention = zip(*steps, strict=True)
    width = max(map(len, attention))
    by_lag = [np.pad(weights[::-1], (0, width - len(weights))) for weights in attention]
    return dict(zip(names, map(np.array, [*columns, by_lag]), strict=True))


@torch.no_grad()
def predict_edges(network: Network, graphs: Graphs) -> np.ndarray:
    probabilities = np.empty(graphs.edges.shape, "float32")
    for index, (_, step) in enumerate(run(network, graphs)):
        probabilities[index] = network.edge_logits(step).sigmoid().fill_diagonal_(0).cpu().numpy()
    return probabilities
