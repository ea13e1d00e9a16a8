"""Names for the plain data that travel through the package."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Json: TypeAlias = dict[str, Any]
Weights: TypeAlias = dict[str, np.ndarray]
History: TypeAlias = dict[str, list[float]]
Features: TypeAlias = pd.DataFrame | np.ndarray
# A value for each row, or the name of a column or property that holds them.
Labels: TypeAlias = pd.Series | ArrayLike
UnitIds: TypeAlias = Sequence[str | int] | np.ndarray
# Whatever a user names plates, recordings or sessions by.
Name = TypeVar("Name", bound=Hashable)


@dataclass(frozen=True)
class Training:
    """The settings that every estimator has for its training."""

    max_epochs: int
    learning_rate: float
    patience: int | None
    device: str
    seed: int


@dataclass(frozen=True)
class Fit:
    """All that training leaves behind: an estimator's ``weights_``, ``assumptions_`` and ``history_``."""

    weights: Weights
    assumptions: Json
    history: History
