"""The user-facing localizer."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from spikeinterface.core import BaseRecording

from ..core.checks import check_choice, check_count, check_number, check_sizes
from ..core.estimator import Estimator, check_fitted
from ..core.threads import one_thread
from .cells_reader import CellReader
from .features import POLARITIES, SpikeReader
from .fitting import Design
from .inputs import check_peaks, recording_contacts
from .levels import ChannelIds
from .measured_reader import SmoothedReader
from .pretrained import SHIPPED, PretrainedDesign
from .published_reader import WaveformReader
from .source_model import LOCATION_DTYPE

_MODELS: dict[str, type[SpikeReader]] = {"cells": CellReader, "measured": SmoothedReader, "published": WaveformReader}
_TRAINING_SETTINGS = ("hidden_sizes", "max_training_spikes", "max_epochs", "learning_rate", "patience")
_EPOCHS = 30


class VAELocalizer(Estimator):
    """Locate the source of each spike with a variational autoencoder.

    By default the encoder comes trained, on simulated cells, and reads any flat probe; `fit` only steadies it against
    the recording's noise. It can instead learn from the recording alone, as in the paper: its positions must then explain
    each spike's amplitudes by a decay with distance, and it applies to any recording with the same contact spacing.

    Parameters
    ----------
    radius_um : float or None, default: 75.0
        Channels within this distance of a spike's central channel are read. It shrinks where it would hold more than 49.
        None follows the probe, and reads the nine or so nearest channels, as the paper does.
    source_model : {"auto", "cells", "measured", "published"}, default: "auto"
        "cells" is the pretrained encoder. "measured" trains on the recording, with a point source in the recording's own
        noise. "published" is the paper's model, for traces in microvolts. "auto" is "cells", or "measured" if any of
        the five settings from `hidden_sizes` to `patience` is changed.
    amplitude_jitter_uv : float, default: 0.0
        Average the positions found by centring on every channel within this much of the largest amplitude.
    peak_sign : {"both", "neg", "pos"}, default: "both"
        The polarity of the spikes. "both" decides for each spike.
    hidden_sizes : tuple of int, default: (128, 64)
        Widths of the encoder's layers.
    max_training_spikes : int, default: 10000
        Size of the random sample that the encoder trains on.
    max_epochs : int, optional
        Passes over the sample, by default 30. A small sample is repeated to fill 20 batches an epoch.
    learning_rate : float, default: 0.012
    patience : int or None, default: 15
        Stop after this many epochs without a better loss on held-out spikes. Needs 2,000 spikes.
    device : str, default: "auto"
        Where to train. Inference always runs in numpy.
    random_state : int or None, default: None

    Attributes
    ----------
    history_ : dict of lists
        The variational loss at each epoch; for "cells", of its pretraining.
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
    >>> localizer = sl.VAELocalizer().fit(truth.recording, truth.peaks)
    >>> localizer.transform(truth.recording, truth.peaks).dtype.names
    ('x', 'y', 'z', 'alpha', 'x_std', 'y_std', 'z_std')
    """

    shipped: ClassVar[dict[str, str]] = {SHIPPED: SHIPPED}

    def __init__(
        self,
        *,
        radius_um: float | None = 75.0,
        source_model: str = "auto",
        amplitude_jitter_uv: float = 0.0,
        peak_sign: str = "both",
        hidden_sizes: tuple[int, ...] = (128, 64),
        max_training_spikes: int = 10_000,
        max_epochs: int | None = None,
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
            "radius_um": None, "source_model": "published", "amplitude_jitter_uv": 10.0, "peak_sign": "neg",
            "hidden_sizes": (500, 250), "max_training_spikes": 100_000, "max_epochs": 400, "learning_rate": 1e-3,
            "patience": None,
        }  # fmt: skip
        return cls().set_params(**settings | changes)

    @one_thread
    def fit(self, recording: BaseRecording, peaks: np.ndarray, *, dead_channel_ids: ChannelIds | None = None) -> Self:
        """Train on a sample of the peaks, or tune the pretrained encoder to them in a moment.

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
        return self._keep(clone(self).design().fit_recording(recording, peaks, dead_channel_ids))

    @one_thread
    def transform(
        self,
        recording: BaseRecording,
        peaks: np.ndarray,
        *,
        dead_channel_ids: ChannelIds | None = None,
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

        check_fitted(self)
        recording_contacts(recording)
        check_peaks(recording, peaks)
        if len(peaks) == 0:
            return np.empty(0, LOCATION_DTYPE)
        arguments = {"model": self, "dead_channel_ids": dead_channel_ids}
        return localize_peaks(recording, peaks, method="vae", method_kwargs=arguments, job_kwargs=job_kwargs)

    def check_parameters(self) -> None:
        if self.radius_um is not None:
            check_number("radius_um", self.radius_um, above=0, at_most=500)
        check_choice("source_model", self.source_model, ["auto", *_MODELS])
        check_number("amplitude_jitter_uv", self.amplitude_jitter_uv, at_least=0)
        check_choice("peak_sign", self.peak_sign, POLARITIES)
        check_sizes("hidden_sizes", self.hidden_sizes)
        check_count("max_training_spikes", self.max_training_spikes)
        super().check_parameters()
        if self.source_model == "cells" and (changed := self._changed_training()):
            raise ValueError(
                f"source_model='cells' is not trained again. Remove {', '.join(changed)}, or use 'measured'."
            )

    def _changed_training(self) -> list[str]:
        defaults = type(self)()
        return [name for name in _TRAINING_SETTINGS if not np.array_equal(getattr(self, name), getattr(defaults, name))]

    def design(self) -> Design:
        """The checked settings with the model that they choose, as SpikeInterface's pipelines use them."""
        self.check_parameters()
        name = self.source_model
        if name == "auto" and hasattr(self, "weights_"):
            name = "measured" if "slots_um" in self.weights_ else "cells"
        elif name == "auto":
            name = "measured" if self._changed_training() else "cells"
        return (PretrainedDesign if name == "cells" else Design)(
            _MODELS[name],
            self.radius_um,
            self.peak_sign,
            self.amplitude_jitter_uv,
            tuple(self.hidden_sizes),
            self.max_training_spikes,
            self._training(_EPOCHS),
        )
