"""One random number as a function of one standard normal number."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from app.inputs import families
from app.inputs.families import Family, Normal
from app.inputs.truncation import Truncated
from app.reliability.limit_state import Array
from app.support.errors import InputError

KINDS = ("normal", "lognormal", "gumbel", "weibull", "gamma", "exponential", "uniform", "beta")
_POSITIVE = ("lognormal", "weibull", "gamma", "exponential")
# Further out, a tail probability underflows, and the value stays where it is.
_FARTHEST = 37.0


@dataclass(frozen=True)
class Marginal:
    """A distribution. Bad parameters raise an `InputError`.

    Attributes:
        kind: One of `KINDS`.
        mean: Before any truncation.
        std: Before any truncation.
        lower: With `upper`, the ends of a uniform or beta distribution; they truncate the others.
    """

    kind: str
    mean: float
    std: float
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise InputError(f"lower ({self.lower:g}) must be below upper ({self.upper:g}).")
        if self.kind in _POSITIVE and self.mean <= 0:
            raise InputError(
                f"a {self.kind} distribution is positive, so its mean must be above 0, not "
                f"{self.mean:g}. Put a minus sign in the formula that uses it."
            )
        if not 0 < self.std < math.inf:
            raise InputError("the standard deviation must be above 0. Use a constant instead.")
        if self.kind in _POSITIVE and not 1e-9 <= self.std / self.mean <= 1e4:
            raise InputError("the cv, std / mean, must be from 1e-9 to 10,000. Check the units.")
        if self.kind == "beta":
            self._check_beta()
        if isinstance(self._family, Truncated) and not self._family.mass > 1e-100:
            raise InputError(
                "lower and upper cut off the whole distribution. Its mean and standard deviation "
                "are those before truncation; check them against the bounds."
            )

    def _check_beta(self) -> None:
        if not self.lower < self.mean < self.upper:
            raise InputError(f"the mean ({self.mean:g}) must lie between lower and upper.")
        widest = math.sqrt(self.mean - self.lower) * math.sqrt(self.upper - self.mean)
        if not 1e-6 * widest < self.std < widest * (1 - 1e-12):
            raise InputError(
                f"with this mean and these bounds, std must be below {widest:.6g} and above a "
                f"millionth of that, not {self.std:g}."
            )

    @classmethod
    def uniform(cls, lower: float, upper: float) -> "Marginal":
        """The uniform distribution between two bounds."""
        return cls("uniform", (lower + upper) / 2, (upper - lower) / math.sqrt(12), lower, upper)

    @cached_property
    def _family(self) -> Family:
        family = families.with_moments(self.kind, self.mean, self.std, (self.lower, self.upper))
        least, greatest = family.support
        support = (max(self.lower, least), max(min(self.upper, greatest), least))
        return family if support == family.support else Truncated(family, support)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Which of ``mean`` and ``std`` can be varied alone."""
        return ("mean",) if self.kind == "exponential" else ("mean", "std")

    @property
    def median(self) -> float:
        """The value at z = 0."""
        return float(self.from_normal(0.0))

    def with_moments(self, mean: float, std: float) -> "Marginal":
        """The same family with these parameters. Only a uniform distribution's bounds move."""
        if self.kind == "uniform":
            return self.uniform(mean - math.sqrt(3) * std, mean + math.sqrt(3) * std)
        return replace(self, mean=mean, std=mean if self.kind == "exponential" else std)

    @np.errstate(all="ignore")
    def from_normal(self, z: ArrayLike) -> Array:
        """The value that is as far into its tail as the standard normal `z`; any shape."""
        z = np.asarray(z, dtype=float)
        if isinstance(self._family, Normal):
            return self._family.value(z)
        return self._quantile(z)[0].reshape(z.shape)

    @np.errstate(all="ignore")
    def derivative(self, z: ArrayLike) -> Array:
        """The derivative of `from_normal`."""
        z = np.asarray(z, dtype=float)
        if isinstance(self._family, Normal):
            return self._family.slope(z)
        log_density = self._quantile(z)[1].reshape(z.shape)
        slope = np.exp(-0.5 * z**2 - families.LOG_ROOT_TWO_PI - log_density)
        return np.where(np.abs(z) > _FARTHEST, 0.0, slope)

    @np.errstate(all="ignore")
    def to_normal(self, x: ArrayLike) -> Array:
        """The inverse of `from_normal`; infinite at and beyond the ends of the distribution."""
        x = np.clip(np.asarray(x, dtype=float), *self._family.support)
        if isinstance(self._family, Normal):
            return self._family.score(x)
        return families.normal_quantile(*self._family.tails(x.ravel())).reshape(x.shape)

    def _quantile(self, z: Array) -> families.Pair:
        flat = np.clip(z.ravel(), -_FARTHEST, _FARTHEST)
        return self._family.quantile(ndtr(flat), ndtr(-flat))

    def describe(self) -> str:
        """One line for the user."""
        bounds = f"[{self.lower:g}, {self.upper:g}]"
        if self.kind == "uniform":
            return f"uniform on {bounds}"
        text = f"{self.kind}, mean {self.mean:g}, std {self.std:g}"
        if self.kind == "beta":
            return f"{text}, on {bounds}"
        return (
            f"{text}, then truncated to {bounds}" if isinstance(self._family, Truncated) else text
        )
