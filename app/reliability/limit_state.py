"""The one thing that an estimator sees of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from app.reliability.errors import SettingError

type Array = NDArray[np.float64]
type BatchFunction = Callable[[Array], Array]

MAX_DIMENSION = 1_000_000


@dataclass(frozen=True)
class LimitState:
    """A function g of independent standard normal inputs. Failure is g <= 0.

    Attributes:
        dimension: The number of inputs, d.
        value: From points of shape (n, d) to values of shape (n,). NaN marks a failed solve.
        gradient: From points of shape (n, d) to gradients of shape (n, d), if there is one.
    """

    dimension: int
    value: BatchFunction
    gradient: BatchFunction | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.dimension, Integral) or not 1 <= self.dimension <= MAX_DIMENSION:
            raise SettingError(
                f"must be a whole number from 1 to {MAX_DIMENSION:,}, not {self.dimension!r}.",
                "dimension",
            )
        if not callable(self.value):
            raise SettingError("must be a function of an (n, d) array.", "value")
        if self.gradient is not None and not callable(self.gradient):
            raise SettingError("must be a function of an (n, d) array, or None.", "gradient")
