"""The networks of the Roll-AE paper: the set autoencoder, and the standard one that it is compared with.

Each network here and in local_network.py has `loss(wells, rng)`, on a batch that it draws from a list of
(electrodes, bins) counts, and `embed(counts)` for a stack of wells.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import nn

from ..core.training import Descent, export_weights, mlp, resolve_device, seeded, train

_MIN_WELLS_TO_VALIDATE, _VALIDATION_SHARE = 200, 0.05
_BINS_PER_BATCH, _UNITS_PER_BLOCK = 2**16, 32


def cut_stretches(wells: Sequence[np.ndarray], starts: Any, n_bins: int, like: torch.Tensor) -> torch.Tensor:
    """(wells, electrodes, `n_bins`) counts from each start, going round the end as a shift does."""
    stretches = [
        well.take(np.arange(start, start + n_bins), axis=1, mode="wrap")
        for well, start in zip(wells, starts, strict=True)
    ]
    return torch.from_numpy(np.stack(stretches).astype("float32")).to(like.device)


def assignment_loss(rasters: torch.Tensor, guesses: torch.Tensor, permutations: torch.Tensor) -> torch.Tensor:
    """Mean squared error at the best shift and symmetry: by lemma A.1, the assignment loss over the size of the group."""
    spectra, guessed = torch.fft.rfft(rasters), torch.fft.rfft(guesses)
    overlaps = torch.fft.irfft((spectra[:, permutations] * guessed[:, None].conj()).sum(dim=2), n=rasters.shape[-1])
    energies = rasters.square().sum(dim=(1, 2)) + guesses.square().sum(dim=(1, 2))
    return (energies - 2 * overlaps.amax(dim=(1, 2))).mean() / rasters[0].numel()


class _Autoencoder(nn.Module):
    """The paper's layers (appendix D.2), on rasters normalized by the training set's mean and deviation."""

    permutations: torch.Tensor
    moments: torch.Tensor

    def __init__(self, permutations: np.ndarray, n_bins: int, k: int) -> None:
        super().__init__()
        self.n_bins, n_inputs = n_bins, permutations.shape[1] * n_bins
        self.register_buffer("permutations", torch.from_numpy(permutations), persistent=False)
        self.register_buffer("moments", torch.tensor([0.0, 1.0]))
        self.encoder, self.decoder = mlp(n_inputs, 4 * k, 2 * k, k), mlp(k, 2 * k, 4 * k, n_inputs)

    def calibrate(self, wells: Sequence[np.ndarray], rng: np.random.Generator) -> None:
        mean, square = np.mean([(well.mean(), np.square(well, dtype="float64").mean()) for well in wells], axis=0)
        self.moments.copy_(torch.tensor([mean, np.sqrt(max(square - mean**2, 0)) or 1.0]))

    def normalized(self, counts: torch.Tensor) -> torch.Tensor:
        return (counts - self.moments[0]) / self.moments[1]

    def windows(self, wells: Sequence[np.ndarray], rng: np.random.Generator) -> torch.Tensor:
        starts = rng.integers([well.shape[1] - self.n_bins + 1 for well in wells])
        return self.normalized(cut_stretches(wells, starts, self.n_bins, self.moments))

    def members(self, rasters: torch.Tensor, elements: np.ndarray) -> torch.Tensor:
        """(wells, n, inputs): each raster moved by its row of `elements`, which number the shifts and symmetries."""
        symmetries, shifts = (torch.from_numpy(part).to(rasters.device) for part in np.divmod(elements, self.n_bins))
        shifted = torch.cat([rasters, rasters], dim=2).unfold(2, self.n_bins, 1)
        wells = torch.arange(len(rasters), device=rasters.device)[:, None, None]
        return shifted[wells, self.permutations[symmetries], shifts[..., None]].flatten(2)


class SetAutoencoder(_Autoencoder):
    """Roll-AE as published: the encoder's mean over all shifts and symmetries of a raster."""

    def __init__(self, permutations: np.ndarray, n_bins: int, k: int, shift_rate: float) -> None:
        super().__init__(permutations, n_bins, k)
        self.shift_rate = shift_rate
        self._spectra: dict[int, list[torch.Tensor]] = {}

    def loss(self, wells: Sequence[np.ndarray], rng: np.random.Generator) -> torch.Tensor:
        rasters, n_elements = self.windows(wells, rng), len(self.permutations) * self.n_bins
        if self.shift_rate == 1:
            pooled = self._pool(rasters, self._weight_spectrum(self.n_bins), self.n_bins) / n_elements
        else:
            n_sampled = max(round(self.shift_rate * n_elements), 1)
            elements = np.array([rng.choice(n_elements, n_sampled, replace=False) for _ in wells])
            pooled = self.encoder[:-1](self.members(rasters, elements)).mean(dim=1)
        return assignment_loss(rasters, self.decoder(self.encoder[-1](pooled)).view_as(rasters), self.permutations)

    def embed(self, counts: torch.Tensor) -> torch.Tensor:
        """The mean over the whole group. The last layer is linear, so it is applied once, after the mean."""
        rasters, n_total = self.normalized(counts), counts.shape[-1]
        # A recording longer than the first layer goes through in overlapping blocks, and is still one circle.
        length = self.n_bins if n_total == self.n_bins else 2 * self.n_bins
        if length not in self._spectra:
            self._spectra[length] = self._weight_spectrum(length)
        pooled = rasters.new_zeros(len(rasters), self.encoder[-1].in_features)
        for well, raster in enumerate(rasters):
            for start in range(0, n_total, self.n_bins):
                block = raster[None, :, torch.arange(start, start + length) % n_total]
                pooled[well] += self._pool(block, self._spectra[length], min(self.n_bins, n_total - start))[0]
        return self.encoder[-1](pooled / (len(self.permutations) * n_total))

    def _weight_spectrum(self, length: int) -> list[torch.Tensor]:
        """(frequencies, electrodes, hidden units), in blocks of units small enough to stay in the processor's cache."""
        weight = self.encoder[0].weight.view(-1, self.permutations.shape[1], self.n_bins)
        return [
            torch.fft.rfft(block, n=length).permute(2, 1, 0).contiguous().conj_physical()
            for block in weight.split(_UNITS_PER_BLOCK)
        ]

    def _pool(self, rasters: torch.Tensor, spectrum: list[torch.Tensor], n_shifts: int) -> torch.Tensor:
        """The second layer's sum over symmetries and the first `n_shifts` shifts. The first is a cross-correlation."""
        first, second, sums = self.encoder[0], self.encoder[2], []
        for moved in torch.fft.rfft(rasters)[:, self.permutations].permute(0, 3, 1, 2).contiguous():
            blocks = [
                torch.fft.irfft(torch.bmm(moved, weights).permute(1, 2, 0), n=rasters.shape[-1])[..., :n_shifts]
                .add_(bias[:, None])
                .relu_()
                for weights, bias in zip(spectrum, first.bias.split(_UNITS_PER_BLOCK), strict=True)
            ]
            copies = (torch.cat([block[index] for block in blocks]) for index in range(len(self.permutations)))
            sums.append(
                torch.stack(
                    [torch.addmm(second.bias, hidden.T, second.weight.T).relu_().sum(dim=0) for hidden in copies]
                ).sum(dim=0)
            )
        return torch.stack(sums)


class PlainAutoencoder(_Autoencoder):
    """The baseline. With augmentation it gets a moved raster, and must still give back the original."""

    def __init__(self, permutations: np.ndarray, n_bins: int, k: int, moved_share: float) -> None:
        super().__init__(permutations, n_bins, k)
        self.moved_share = moved_share

    def loss(self, wells: Sequence[np.ndarray], rng: np.random.Generator) -> torch.Tensor:
        rasters = self.windows(wells, rng)
        elements = rng.integers(len(self.permutations) * self.n_bins, size=(len(wells), 1))
        inputs = self.members(rasters, elements * (rng.random(elements.shape) < self.moved_share))[:, 0]
        return nn.functional.mse_loss(self.decoder(self.encoder(inputs)), rasters.flatten(1))

    def embed(self, counts: torch.Tensor) -> torch.Tensor:
        windows = self.normalized(counts).unfold(2, self.n_bins, self.n_bins)
        return self.encoder(windows.transpose(1, 2).flatten(2)).mean(dim=1)


def fit_network(
    build: Any,
    wells: list[np.ndarray],
    *,
    batch_size: int,
    steps_per_epoch: int,
    max_epochs: int,
    learning_rate: float,
    published: bool,
    patience: int | None,
    device: str,
    seed: int,
) -> tuple[dict[str, np.ndarray], dict[str, list[float]]]:
    """Train the network that `build` returns; return its weights and the history."""
    rng = np.random.default_rng(seed)
    n_held_out = (
        round(_VALIDATION_SHARE * len(wells)) if patience is not None and len(wells) >= _MIN_WELLS_TO_VALIDATE else 0
    )
    held_out, kept = np.split(rng.permutation(len(wells)), [min(n_held_out, 4 * batch_size)])
    with seeded(seed):
        network = build().to(resolve_device(device))
        network.calibrate([wells[index] for index in kept], rng)
        n_steps = None if published else steps_per_epoch * max_epochs
        descent = Descent(network.parameters(), learning_rate, n_steps, clip=not published)

        def run_epoch() -> Iterator[dict[str, float]]:
            for batch in np.resize(rng.permutation(kept), (steps_per_epoch, batch_size)):
                yield {"loss": descent.step(network.loss([wells[index] for index in batch], rng))}

        def validation_loss() -> float:
            same_draws = np.random.default_rng(seed)
            batches = np.resize(held_out, (4, batch_size))
            return float(
                np.mean([network.loss([wells[index] for index in batch], same_draws).item() for batch in batches])
            )

        history = train(
            network,
            run_epoch,
            max_epochs=max_epochs,
            description="train well embeddings",
            validation_loss=validation_loss if n_held_out else None,
            patience=patience,
        )
        return export_weights(network), history


def embed_all(network: Any, wells: list[np.ndarray]) -> np.ndarray:
    """Embed wells in batches of equal length and bounded size."""
    rows = []
    with torch.no_grad():
        for _, alike in groupby(wells, key=np.shape):
            group = list(alike)
            step = max(_BINS_PER_BATCH // group[0].size, 1)
            for start in range(0, len(group), step):
                counts = torch.from_numpy(np.stack(group[start : start + step]).astype("float32"))
                rows.append(network.embed(counts.to(next(network.parameters()).device)).cpu().numpy())
    return np.concatenate(rows)
