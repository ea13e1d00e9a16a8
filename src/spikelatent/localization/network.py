"""The inference network and the evidence lower bound of Hurwitz et al. 2019, section 3.3.2."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from ..core.training import Descent, resolve_device, seeded, train
from ..probes.symmetry import find_symmetries
from .features import SpikeReader
from .inference import MAX_LOG_STD, MEAN_SCALE_UM, STD_SCALE_UM, geometry_inputs, waveform_inputs
from .sampling import NoiseSample
from .source_model import AMPLITUDE_PRIOR_FACTOR, RELATIVE_ERROR, SourceModel

_BATCH_SIZE = 256
_MIN_STEPS_PER_EPOCH = 20
_ADDED_NOISE = 0.6
_DROPPED_SHARE = 0.2
_VALIDATION_SHARE, _MIN_SPIKES_TO_VALIDATE = 0.05, 2000


class Encoder(nn.Module):
    """Maps a spike's inputs to the mean and standard deviation of its source, about the central channel.

    The default activation is smooth, which keeps training from amplifying rounding differences in the traces.
    """

    def __init__(
        self, n_inputs: int, hidden_sizes: tuple[int, ...], prior_mean_um: tuple[float, ...], published: bool
    ) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for n_in, n_out in pairwise((n_inputs, *hidden_sizes)):
            layers += [nn.Linear(n_in, n_out), *([nn.BatchNorm1d(n_out), nn.ReLU()] if published else [nn.SiLU()])]
        head = nn.Linear(hidden_sizes[-1], 6)
        with torch.no_grad():
            head.bias[:3] += torch.tensor(prior_mean_um) / MEAN_SCALE_UM
        self.layers = nn.Sequential(*layers, head)

    def forward(self, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        outputs = self.layers(inputs)
        return MEAN_SCALE_UM * outputs[:, :3], STD_SCALE_UM * outputs[:, 3:].clamp(-MAX_LOG_STD, MAX_LOG_STD).exp()

    def export(self) -> dict[str, np.ndarray]:
        """Plain matrices, with batch normalization folded in, for inference without torch."""
        linears: list[nn.Linear] = []
        for layer in self.layers.eval():
            if isinstance(layer, nn.Linear):
                linears.append(layer)
            elif isinstance(layer, nn.BatchNorm1d):
                linears[-1] = nn.utils.fuse_linear_bn_eval(linears[-1], layer)
        weights = {}
        for index, linear in enumerate(linears):
            weights[f"weight_{index}"] = linear.weight.detach().cpu().numpy().T.copy()
            weights[f"bias_{index}"] = linear.bias.detach().cpu().numpy().copy()
        return weights


def kl_from_prior(mean: torch.Tensor, std: torch.Tensor, model: SourceModel) -> torch.Tensor:
    prior_mean, prior_std = mean.new_tensor(model.prior_mean_um), mean.new_tensor(model.prior_std_um)
    ratio = std / prior_std
    return (0.5 * (((mean - prior_mean) / prior_std) ** 2 + ratio**2 - 1) - ratio.log()).sum(dim=1)


def footprint(sources: torch.Tensor, offsets: torch.Tensor, observed: torch.Tensor, decay_um: float) -> torch.Tensor:
    """The decoder for a source of amplitude one."""
    x, y, z = sources.T[..., None]
    squared = (offsets[..., 0] - x) ** 2 + (offsets[..., 1] - y) ** 2 + (z**2 + 1e-4)
    return torch.exp(squared.sqrt() / -decay_um) * observed


def profiled_misfit(
    amplitudes: torch.Tensor, shape: torch.Tensor, axes: torch.Tensor, variances: torch.Tensor
) -> torch.Tensor:
    """Half the squared Mahalanobis distance to ``a * shape``, at the best ``a >= 0``."""
    precision = 1 / (variances + (RELATIVE_ERROR * amplitudes.amax(dim=1, keepdim=True)) ** 2)
    seen, expected = (torch.stack([amplitudes, shape], dim=1) @ axes).unbind(dim=1)
    weighted = precision * expected
    # The misfit is flat in a at its best value, so no gradient needs to pass through it.
    best = ((weighted * seen).sum(dim=1) / (weighted * expected).sum(dim=1).clamp(min=1e-20)).clamp(min=0).detach()
    return 0.5 * (precision * (seen - best[:, None] * expected) ** 2).sum(dim=1)


class _Objective(nn.Module):
    """The negative evidence lower bound on a sample of spikes."""

    def __init__(
        self,
        values: np.ndarray,
        rows: np.ndarray,
        reader: SpikeReader,
        noise: NoiseSample,
        slots_um: np.ndarray,
        model: SourceModel,
        hidden_sizes: tuple[int, ...],
        device: torch.device,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        self.values, self.rows, self.reader, self.noise = values, rows, reader, noise
        self.slots_um, self.model, self.device, self.rng = slots_um, model, device, rng
        self.published = reader.whole_waveforms
        self.amplitudes = reader.fitted_amplitudes(values, rows)
        self.observed = reader.neighbourhoods.observed
        self.shifts = reader.neighbourhoods.offsets_um - slots_um
        self.symmetries = _axis_symmetries(slots_um)
        n_inputs = self._inputs(np.arange(1), augment=False)[0].shape[1]
        self.encoder = Encoder(n_inputs, hidden_sizes, model.prior_mean_um, self.published)
        if self.published:
            peaks_uv = torch.from_numpy(self.amplitudes.max(axis=1) * reader.levels.noise_uv)
            self.source_amplitudes_uv = nn.Parameter(AMPLITUDE_PRIOR_FACTOR * peaks_uv)

    def forward(self, spikes: np.ndarray) -> torch.Tensor:
        rows = self.rows[spikes]
        inputs, turn = self._inputs(spikes, augment=self.training and not self.published)
        mean, std = self.encoder(self._tensor(inputs))
        back = self._tensor(turn)
        mean, std = mean @ back, std @ back.abs()
        sources = mean + std * torch.randn_like(mean)
        offsets = self._tensor(self.reader.neighbourhoods.offsets_um[rows])
        shape = footprint(sources, offsets, self._tensor(self.observed[rows]), self.model.decay_um)
        amplitudes = self._tensor(self.amplitudes[spikes])
        if self.published:
            expected_uv = self.source_amplitudes_uv[spikes, None] * shape
            misfit = 0.5 * ((amplitudes * self.reader.levels.noise_uv - expected_uv) ** 2).sum(dim=1)
        else:
            axes, variances = self._tensor(self.noise.axes[rows]), self._tensor(self.noise.variances[rows])
            misfit = profiled_misfit(amplitudes, shape, axes, variances)
        return (misfit + kl_from_prior(mean, std, self.model)).mean()

    def _inputs(self, spikes: np.ndarray, augment: bool) -> tuple[np.ndarray, np.ndarray]:
        """The encoder's inputs, and the (3, 3) symmetry that they were moved by.

        Augmentation adds recorded noise, hides channels and mirrors the probe, in the inputs alone.
        """
        rows = self.rows[spikes]
        values, observed, shifts, turn = self.values[spikes], self.observed[rows], self.shifts[rows], np.eye(3)
        if augment:
            moments = self.rng.integers(len(self.noise.values), size=(len(spikes), 1))
            added = self.noise.values[moments, self.reader.neighbourhoods.channels[rows]].transpose(0, 2, 1)
            hidden_share = _DROPPED_SHARE * (self.rng.random((len(spikes), 1)) < 0.25)
            observed = observed & (self.rng.random(observed.shape) >= hidden_share)
            order, turn[:2, :2] = self.symmetries[self.rng.integers(len(self.symmetries))]
            values = ((values + _ADDED_NOISE * added) * observed[:, None])[..., order]
            observed, shifts = observed[:, order], shifts[:, order] @ turn[:2, :2].T
        inputs = [waveform_inputs(values, observed), geometry_inputs(observed, shifts)]
        return np.concatenate(inputs, axis=1), turn

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self.device, torch.float32)


def _axis_symmetries(slots_um: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Symmetries of the slots that keep the axes, and so keep a diagonal posterior diagonal."""
    pairs = zip(*find_symmetries(slots_um), strict=True)
    return [(order, matrix.round()) for order, matrix in pairs if np.allclose(matrix, matrix.round(), atol=1e-3)]


def fit_encoder(
    values: np.ndarray,
    rows: np.ndarray,
    reader: SpikeReader,
    noise: NoiseSample,
    slots_um: np.ndarray,
    model: SourceModel,
    *,
    hidden_sizes: tuple[int, ...],
    max_epochs: int,
    learning_rate: float,
    patience: int | None,
    device: str,
    seed: int,
) -> tuple[dict[str, np.ndarray], dict[str, list[float]]]:
    """Train an encoder on a sample of spikes; return its weights and the history."""
    rng = np.random.default_rng(seed)
    target = resolve_device(device)
    validating = len(values) >= _MIN_SPIKES_TO_VALIDATE and not reader.whole_waveforms
    held_out, kept = np.split(rng.permutation(len(values)), [round(_VALIDATION_SHARE * len(values)) * validating])
    n_steps = max(len(kept) // _BATCH_SIZE, _MIN_STEPS_PER_EPOCH)
    # The network is too small to gain from threads, and processes forked after threaded work can hang in torch.
    with seeded(seed, n_threads=1):
        objective = _Objective(values, rows, reader, noise, slots_um, model, hidden_sizes, target, rng).to(target)
        if objective.published:
            descent = Descent(objective.parameters(), learning_rate, clip=False)
        else:
            descent = Descent(objective.parameters(), learning_rate, n_steps * max_epochs)

        def run_epoch() -> Iterator[dict[str, float]]:
            for spikes in np.resize(rng.permutation(kept), (n_steps, _BATCH_SIZE)):
                yield {"loss": descent.step(objective(spikes))}

        def validation_loss() -> float:
            with seeded(seed):  # the same draws at every epoch
                return objective(held_out).item()

        history = train(
            objective,
            run_epoch,
            max_epochs=max_epochs,
            description="train localizer",
            validation_loss=validation_loss if validating else None,
            patience=patience,
        )
        return objective.encoder.export(), history
