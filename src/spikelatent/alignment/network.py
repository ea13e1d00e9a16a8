"""RAVE's encoder f, decoder g and adversary h, and their min-max training (equations 3 and 4 of the paper)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ..core.training import Descent, mlp, train

_BATCH_SIZE = 256
_ENOUGH_CELLS, _INPUT_NOISE = 1000, 0.4
_STEPS_PER_EPOCH = (20, 40)
_VALIDATION_SHARE, _MIN_CELLS_TO_VALIDATE = 0.05, 500
_RECONSTRUCTION_WEIGHT, _EMBEDDING_NOISE, _EMBEDDING_PENALTY = 20.0, 0.1, 0.01


@dataclass(frozen=True)
class Design:
    n_inputs: int
    n_sessions: int
    n_types: int
    n_components: int
    hidden_sizes: tuple[int, ...]
    dropout: float
    informed: bool  # the default model, whose decoder is told the session


class Network(nn.Module):
    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, k = design, design.n_components

        def layers(*sizes: int) -> nn.Sequential:
            return mlp(*sizes, activation=lambda: nn.Sequential(nn.SiLU(), nn.Dropout(design.dropout)))

        self.encoder = layers(design.n_inputs, *design.hidden_sizes, k)
        self.decoder = layers(k + design.informed * design.n_sessions, *design.hidden_sizes[::-1], design.n_inputs)
        self.classifier = nn.Linear(k, design.n_types) if design.n_types else None
        self.adversary = layers(k, *design.hidden_sizes, design.n_sessions)

    def decode(self, embeddings: torch.Tensor, sessions: torch.Tensor) -> torch.Tensor:
        if self.design.informed:
            embeddings = torch.cat([embeddings, functional.one_hot(sessions, self.design.n_sessions)], dim=1)
        return self.decoder(embeddings)

    def signal_loss(
        self, embeddings: torch.Tensor, inputs: torch.Tensor, sessions: torch.Tensor, labels: torch.Tensor
    ) -> torch.Tensor:
        """The distance d(g(f(x)), (x, s)). Cells with a label of -1 add to the reconstruction alone."""
        loss = functional.mse_loss(self.decode(embeddings, sessions), inputs) * (
            _RECONSTRUCTION_WEIGHT if self.design.informed else 1
        )
        if self.classifier is None:
            return loss
        return loss + functional.cross_entropy(
            self.classifier(embeddings), labels, ignore_index=-1, reduction="sum"
        ) / (labels >= 0).sum().clamp(min=1)


def session_priors(groups: np.ndarray, sessions: np.ndarray, n_sessions: int) -> np.ndarray:
    """(cells, sessions): how each cell's group is spread over the sessions."""
    table = np.full((groups.max() + 1, n_sessions), 0.1)
    np.add.at(table, (groups, sessions), 1)
    return (table / table.sum(axis=1, keepdims=True))[groups]


def fit_network(
    network: Network,
    inputs: torch.Tensor,
    session_codes: np.ndarray,
    label_codes: np.ndarray,
    groups: np.ndarray,
    *,
    label_overlap: float,
    adversary_weight: float,
    adversary_steps: int,
    learning_rate: float,
    adversary_learning_rate: float,
    max_epochs: int,
    patience: int | None,
    rng: np.random.Generator,
) -> dict[str, list[float]]:
    """The adversary is told how a cell's group is spread over the sessions, and scores only by doing better than that.

    `label_overlap` is the share of the labelled cells that a linear classifier gets wrong.
    """
    device, informed = inputs.device, network.design.informed
    sessions, labels = torch.from_numpy(session_codes).to(device), torch.from_numpy(label_codes).to(device)
    priors = torch.from_numpy(session_priors(groups, session_codes, network.design.n_sessions)).float().to(device)
    validating = patience is not None and len(inputs) >= _MIN_CELLS_TO_VALIDATE
    held_out, kept = np.split(rng.permutation(len(inputs)), [round(_VALIDATION_SHARE * len(inputs)) * validating])
    n_steps = int(np.clip(len(kept) // _BATCH_SIZE, *_STEPS_PER_EPOCH)) if informed else -(-len(kept) // _BATCH_SIZE)
    own = [weight for name, weight in network.named_parameters() if not name.startswith("adversary")]
    outer = Descent(own, learning_rate, n_steps * max_epochs if informed else None, clip=informed)
    inner = Descent(network.adversary.parameters(), adversary_learning_rate, clip=informed)

    # With few cells the adversary learns them by heart, and the encoder can only answer by discarding what tells them apart.
    plenty = min(np.median(np.bincount(session_codes)) / _ENOUGH_CELLS, 1.0)
    # The encoder would likewise learn by heart the labels that the responses cannot explain.
    input_noise = max(_INPUT_NOISE * (1 - plenty), label_overlap)

    def embed(cells: np.ndarray) -> torch.Tensor:
        if not (informed and network.training):
            return network.encoder(inputs[cells])
        embeddings = network.encoder(inputs[cells] + input_noise * torch.randn_like(inputs[cells]))
        # Noise keeps the encoder from hiding the session in differences too fine for the adversary.
        return embeddings + _EMBEDDING_NOISE * torch.randn_like(embeddings)

    def guess(embeddings: torch.Tensor, cells: np.ndarray) -> torch.Tensor:
        return network.adversary(embeddings) + priors[cells].log()

    def outer_loss(cells: np.ndarray) -> torch.Tensor:
        embeddings = embed(cells)
        loss = network.signal_loss(embeddings, inputs[cells], sessions[cells], labels[cells])
        if not informed:
            return loss - adversary_weight * functional.cross_entropy(guess(embeddings, cells), sessions[cells])
        # Aiming at the prior, unlike maximizing the adversary's loss, has a minimum and does not overshoot.
        confusion = functional.kl_div(guess(embeddings, cells).log_softmax(dim=1), priors[cells], reduction="batchmean")
        return loss + adversary_weight * plenty**2 * confusion + _EMBEDDING_PENALTY * embeddings.square().mean()

    def run_epoch() -> Iterator[dict[str, float]]:
        for _ in range(n_steps):
            batches = rng.choice(kept, (adversary_steps, _BATCH_SIZE))
            with torch.no_grad():
                fixed = embed(batches.ravel()).split(_BATCH_SIZE)
            losses = [
                inner.step(functional.cross_entropy(guess(each, cells), sessions[cells]))
                for each, cells in zip(fixed, batches, strict=True)
            ]
            yield {"loss": outer.step(outer_loss(rng.choice(kept, _BATCH_SIZE))), "adversary_loss": losses[-1]}

    return train(
        network,
        run_epoch,
        max_epochs=max_epochs,
        description="train alignment",
        validation_loss=(lambda: outer_loss(held_out).item()) if validating else None,
        patience=patience,
    )
