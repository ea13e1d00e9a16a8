"""The user-facing localizer."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.checks import check_choice, check_count, check_memory, check_number, check_sizes, resolve_seed
from ..core.estimator import Estimator
from ..probes.contacts import Contacts
from ..probes.neighbourhoods import Neighbourhoods, choose_slots
from .features import POLARITIES, SpikeReader
from .inference import AmortizedLocator
from .inputs import check_peaks, check_spacing, recording_contacts
from .levels import Levels
from .sampling import NoiseSample, sample_spikes
from .source_model import LOCATION_DTYPE, get_source_model

_SLOT_TOLERANCE_UM = 2.0


class VAELocalizer(Estimator):
    """Locate the source of each spike with a variational autoencoder.

    The encoder learns from the recording alone: its positions must explain the spike's amplitudes on the channels
    around it, by a decay with distance. A fitted model applies to any recording with the same contact spacing.

    Parameters
    ----------
    radius_um : float, default: 75.0
        Channels within this distance of a spike's central channel are read. It shrinks where it would hold more than 49.
    source_model : {"measured", "published"}, default: "measured"
        The amplitudes, likelihood and priors. "measured" uses the recording's own noise and gives calibrated standard
        deviations. "published" is the paper's model, for traces in microvolts.
    amplitude_jitter_uv : float, default: 0.0
        Average the positions found by centring on every channel within this much of the largest amplitude.
    peak_sign : {"both", "neg", "pos"}, default: "both"
        The polarity of the spikes. "both" decides for each spike.
    hidden_sizes : tuple of int, default: (128, 64)
        Widths of the encoder's layers.
    max_training_spikes : int, default: 10000
        Size of the random sample that the encoder trains on.
    max_epochs : int, default: 30
        Passes over the sample. A small sample is repeated to fill 20 batches an epoch.
    learning_rate : float, default: 0.012
    patience : int or None, default: 15
        Stop after this many epochs without a better loss on held-out spikes. Needs 2,000 spikes.
    device : str, default: "auto"
        Where to train. Inference always runs in numpy.
    random_state : int or None, default: None

    Attributes
    ----------
    history_ : dict of lists
        The negative evidence lower bound at each epoch.
    assumptions_ : dict
        The radius and sampling rate that the model was trained with.
    weights_ : dict of ndarray

    See Also
    --------
    spikelatent.plot_localized_spikes, spikelatent.load_model

    References
    ----------
    Hurwitz, Xu, Srivastava, Buccino and Hennig (2019). Scalable spike source localization in extracellular recordings
    using amortized variational inference. NeurIPS.

    Examples
    --------
    >>> import spikelatent as sl
    >>> truth = sl.simulate_point_sources(duration_s=2.0, seed=0)
    >>> localizer = sl.VAELocalizer(max_epochs=2, random_state=0).fit(truth.recording, truth.peaks)
    >>> localizer.transform(truth.recording, truth.peaks).dtype.names
    ('x', 'y', 'z', 'alpha', 'x_std', 'y_std', 'z_std')
    """

    def __init__(
        self,
        *,
        radius_um: float = 75.0,
        source_model: str = "measured",
        amplitude_jitter_uv: float = 0.0,
        peak_sign: str = "both",
        hidden_sizes: tuple[int, ...] = (128, 64),
        max_training_spikes: int = 10_000,
        max_epochs: int = 30,
        learning_rate: float = 0.012,
        patience: int | None = 15,
        device: str = "auto",
        random_state: int | None = None,
    ) -> None:
        self.radius_um = radius_um
        self.source_model = source_model
        self.amplitude_jitter_uv = amplitude_jitter_uv
        self.peak_sign = peak_sign
        self.hidden_sizes = hidden_sizes
        self.max_training_spikes = max_training_spikes
        self.max_epochs = max_epochs
        self.learning_rate = learning_rate
        self.patience = patience
        self.device = device
        self.random_state = random_state

    @classmethod
    def published(cls, **changes: Any) -> Self:
        """The paper's settings (sections 3 and 4.2, appendix F), with any `changes`."""
        settings = {
            "radius_um": 45.0, "source_model": "published", "amplitude_jitter_uv": 10.0, "peak_sign": "neg",
            "hidden_sizes": (500, 250), "max_training_spikes": 100_000, "max_epochs": 400, "learning_rate": 1e-3,
            "patience": None,
        }  # fmt: skip
        return cls().set_params(**settings | changes)

    def fit(
        self, recording: BaseRecording, peaks: np.ndarray, *, dead_channel_ids: Sequence[Any] | None = None
    ) -> Self:
        """Train on a sample of the peaks.

        Parameters
        ----------
        recording : BaseRecording
            Band-pass filtered, with a probe.
        peaks : ndarray
            As from ``detect_peaks``.
        dead_channel_ids : sequence, optional
            Channels to treat as unobserved, beyond the flat and very noisy ones, which are found automatically.
        """
        recording_contacts(recording)
        check_peaks(recording, peaks)
        return self._fit_recording(recording, peaks, None, dead_channel_ids)

    def transform(
        self,
        recording: BaseRecording,
        peaks: np.ndarray,
        *,
        dead_channel_ids: Sequence[Any] | None = None,
        **job_kwargs: Any,
    ) -> np.ndarray:
        """Locate the peaks, as ``localize_peaks(method="vae")`` does with this model.

        Returns
        -------
        locations : structured ndarray
            ``x``, ``y`` in the probe's frame, the distance ``z`` from its plane, their standard deviations (all in um),
            and the amplitude ``alpha`` at the source.
        """
        from spikeinterface.sortingcomponents.peak_localization import localize_peaks

        self._check_fitted()
        recording_contacts(recording)
        check_peaks(recording, peaks)
        if len(peaks) == 0:
            return np.empty(0, LOCATION_DTYPE)
        arguments = {"model": self, "dead_channel_ids": dead_channel_ids}
        return localize_peaks(recording, peaks, method="vae", method_kwargs=arguments, job_kwargs=job_kwargs)

    def _check_parameters(self) -> None:
        check_number("radius_um", self.radius_um, above=0, at_most=500)
        get_source_model(self.source_model)
        check_number("amplitude_jitter_uv", self.amplitude_jitter_uv, at_least=0)
        check_choice("peak_sign", self.peak_sign, POLARITIES)
        check_sizes("hidden_sizes", self.hidden_sizes)
        check_count("max_training_spikes", self.max_training_spikes)
        super()._check_parameters()

    def _choose_slots(self, contacts: Contacts) -> tuple[np.ndarray, float]:
        self._check_parameters()
        check_spacing(contacts, self.radius_um)
        return choose_slots(contacts, self.radius_um)

    def _fit_recording(
        self,
        recording: BaseRecording,
        spikes: np.ndarray,
        unit_channels: np.ndarray | None,
        dead_channel_ids: Sequence[Any] | None,
    ) -> Self:
        contacts = recording_contacts(recording)
        slots_um, radius_um = self._choose_slots(contacts)
        if len(spikes) == 0:
            raise ValueError("There are no spikes to train on. Lower the detection threshold, or pass a fitted model.")
        levels = Levels.measure(recording, dead_channel_ids)
        reader = self._reader(
            Neighbourhoods.fill(contacts, levels.live, slots_um, radius_um), levels, recording.sampling_frequency
        )
        n_spikes = min(len(spikes), self.max_training_spikes)
        check_memory(
            8 * n_spikes * len(reader.filters) * len(slots_um), "The training sample", "Lower max_training_spikes."
        )
        seed = resolve_seed(self.random_state)
        values, rows = sample_spikes(
            recording, reader, spikes, unit_channels, self.max_training_spikes, np.random.default_rng(seed)
        )
        noise = NoiseSample.measure(recording, reader)
        return self._fit_values(values, rows, reader, noise, slots_um, radius_um, recording.sampling_frequency)

    def _fit_values(
        self,
        values: np.ndarray,
        rows: np.ndarray,
        reader: SpikeReader,
        noise: NoiseSample,
        slots_um: np.ndarray,
        radius_um: float,
        sampling_frequency: float,
    ) -> Self:
        from .network import fit_encoder

        weights, self.history_ = fit_encoder(
            values,
            rows,
            reader,
            noise,
            slots_um,
            get_source_model(self.source_model),
            hidden_sizes=tuple(self.hidden_sizes),
            max_epochs=self.max_epochs,
            learning_rate=self.learning_rate,
            patience=self.patience,
            device=self.device,
            seed=resolve_seed(self.random_state),
        )
        self.weights_ = {**weights, "slots_um": slots_um}
        shifts_um = np.linalg.norm(reader.neighbourhoods.offsets_um - slots_um, axis=2)
        self.assumptions_ = {
            "radius_um": radius_um,
            "sampling_frequency_hz": float(sampling_frequency),
            "max_shift_um": float(shifts_um.max()),
        }
        return self

    def _reader(self, neighbourhoods: Neighbourhoods, levels: Levels, sampling_frequency: float) -> SpikeReader:
        return SpikeReader.build(neighbourhoods, levels, sampling_frequency, self.source_model, self.peak_sign)

    def _fitted_neighbourhoods(self, contacts: Contacts, live: np.ndarray, sampling_frequency: float) -> Neighbourhoods:
        """Neighbourhoods in this model's slots, if the model fits the probe and the sampling rate."""
        slots_um, radius_um = self.weights_["slots_um"], self.assumptions_["radius_um"]
        check_spacing(contacts, radius_um)
        trained_hz = self.assumptions_["sampling_frequency_hz"]
        if self.source_model == "published" and not np.isclose(trained_hz, sampling_frequency, rtol=1e-3):
            raise ValueError(
                f"The model reads whole waveforms at {trained_hz:g} Hz, and the recording is at "
                f"{sampling_frequency:g} Hz. Resample the recording, or fit a model on it."
            )
        neighbourhoods = Neighbourhoods.fill(contacts, live, slots_um, radius_um)
        shift_um = np.linalg.norm(neighbourhoods.offsets_um - slots_um, axis=2).max()
        if shift_um > self.assumptions_["max_shift_um"] + _SLOT_TOLERANCE_UM:
            raise ValueError(
                f"The probe's geometry differs from the model's: some contacts lie {shift_um:.0f} um from where the "
                "model expects a neighbour. Fit a model on a recording from this probe."
            )
        return neighbourhoods

    def _locator(self, reader: SpikeReader) -> AmortizedLocator:
        self._check_parameters()
        return AmortizedLocator(self.weights_, reader, get_source_model(self.source_model), self.amplitude_jitter_uv)

    def _bind(self, recording: BaseRecording, dead_channel_ids: Sequence[Any] | None) -> AmortizedLocator:
        contacts = recording_contacts(recording)
        levels = Levels.measure(recording, dead_channel_ids)
        neighbourhoods = self._fitted_neighbourhoods(contacts, levels.live, recording.sampling_frequency)
        return self._locator(self._reader(neighbourhoods, levels, recording.sampling_frequency))
