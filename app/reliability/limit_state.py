"""The one thing that an estimator sees of a model."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from app.reliability.errors import SettingError

type Array = NDArray[np.float64]
type BatchFunction = Callable[[Array], Array]

MAX_DIMENSION = 1_000_000


@dataclass(frozen=True)
class Structure:
    """What is known of a limit state that has the jobs of `app.reliability.margins`.

    Attributes:
        margins: Their number, m, if it is known beforehand.
        free: The coordinates that can change with no new solve.
        fields: The coordinates of each random field.
        right_hand_sides: How many further ones a solve takes, to serve any free coordinates.
        differenced: Whether a Jacobian takes a call for each coordinate.
    """

    margins: int | None = None
    free: tuple[int, ...] = ()
    fields: tuple[range, ...] = ()
    right_hand_sides: int = 0
    differenced: bool = False


@dataclass(frozen=True)
class LimitState:
    """A function g of independent standard normal inputs. Failure is g <= 0.

    Attributes:
        dimension: The number of inputs, d.
        value: From points of shape (n, d) to values of shape (n,), or to margins of shape (n, m),
            of which g is the lowest. NaN marks a failed solve.
        gradient: From points of shape (n, d) to g's gradients, of shape (n, d), if there are any.
        jacobian: From one point, of shape (d,), to all margins' gradients, of shape (m, d).
        responses: How many columns follow the margins in a reply of `value`. They hold the
            responses that a problem file's g is a formula of.
        extras: Further jobs by name, each from n rows to n rows, which a method that uses the
            margins asks for.
        structure: What that method needs to know of them.
    """

    dimension: int
    value: BatchFunction
    gradient: BatchFunction | None = None
    jacobian: Callable[[Array], Array] | None = None
    _: KW_ONLY
    responses: int = 0
    extras: Mapping[str, BatchFunction] = field(default_factory=dict, compare=False)
    structure: Structure | None = None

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
        if self.jacobian is not None and not callable(self.jacobian):
            raise SettingError("must be a function of one point, or None.", "jacobian")

    def jobs(self) -> dict[str, BatchFunction]:
        """All that can be asked of the model, by name. A reply's row depends on its own alone."""
        gradient = {"gradient": self.gradient} if self.gradient else {}
        return {"value": self.value, **gradient, **self.extras}

    def with_jobs(self, jobs: Mapping[str, BatchFunction]) -> "LimitState":
        """The same limit state, served by these `jobs`: this is what a wrapper gives back."""
        extras = {name: jobs[name] for name in self.extras}
        return replace(self, value=jobs["value"], gradient=jobs.get("gradient"), extras=extras)
