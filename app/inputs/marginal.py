"""One random number as a function of one standard normal number."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from app.inputs import families
from app.inputs.families import Family, Normal, Stretched, Triangular, Truncated
from app.inputs.kernels import piecewise_cubic
from app.inputs.tabulated import rising_spline
from app.reliability.limit_state import Array
from app.support.errors import InputError

POSITIVE_KINDS = ("lognormal", "weibull", "gamma", "exponential")
KINDS = ("normal", "gumbel", "gumbel-min", *POSITIVE_KINDS, "uniform", "triangular", "beta")
# Further out, a tail probability underflows, and the value stays where it is.
_FARTHEST = 37.0
# A field's values are interpolated within this reach of z = 0, on steps that leave about 1e-11.
_REACH, _STEPS_A_UNIT = 8, 256


@dataclass(frozen=True)
class Form:
    """A distribution that its moments do not determine, with those and the words for it."""

    family: Family
    mean: float
    std: float
    text: str


@dataclass(frozen=True)
class Marginal:
    """A distribution. Bad parameters raise an `InputError`.

    Attributes:
        kind: One of `KINDS`, or ``scipy.NAME``.
        mean: Before any truncation.
        std: Before any truncation. Both are infinite if the distribution has no variance.
        lower: With `upper`, the ends of a uniform or beta distribution; they truncate the others.
        location: Where a distribution of the `POSITIVE_KINDS` starts.
        form: Of a triangular distribution or one of SciPy's. It is shifted and stretched to
            `mean` and `std`.
    """

    kind: str
    mean: float
    std: float
    lower: float = -math.inf
    upper: float = math.inf
    location: float = 0.0
    form: Form | None = None

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise InputError(f"lower ({self.lower:g}) must be below upper ({self.upper:g}).")
        if self.kind in POSITIVE_KINDS and self.mean <= self.location:
            remedy = (
                "Check both." if self.location else "Put a minus sign in the formula that uses it."
            )
            raise InputError(
                f"a {self.kind} distribution starts at {self.location:g}, so its mean must be "
                f"above {self.location:g}, not {self.mean:g}. {remedy}"
            )
        if not (0 < self.std < math.inf or self.form):
            raise InputError("the standard deviation must be above 0. Use a constant instead.")
        if (
            self.kind in POSITIVE_KINDS
            and not 1e-9 <= self.std / (self.mean - self.location) <= 1e4
        ):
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

    @classmethod
    def triangular(cls, lower: float, mode: float, upper: float) -> "Marginal":
        """The triangular distribution between two bounds, with its peak at `mode`."""
        if not (lower <= mode <= upper and lower < upper):
            raise InputError(
                f"lower ({lower:g}) must be below upper ({upper:g}), with mode ({mode:g}) between."
            )
        mean = (lower + mode + upper) / 3
        std = math.hypot(upper - lower, mode - lower, upper - mode) / 6
        text = f"triangular on [{lower:g}, {upper:g}], mode {mode:g}"
        form = Form(Triangular(mode, (lower, upper)), mean, std, text)
        return cls("triangular", mean, std, form=form)

    @cached_property
    def _family(self) -> Family:
        if self.form is None:
            bounds = (self.lower, self.upper)
            family = families.with_moments(self.kind, self.mean - self.location, self.std, bounds)
            family = Stretched(family, self.location) if self.location else family
        elif (self.mean, self.std) == (self.form.mean, self.form.std):
            family = self.form.family
        else:
            factor = self.std / self.form.std
            family = Stretched(self.form.family, self.mean - factor * self.form.mean, factor)
        least, greatest = family.support
        support = (max(self.lower, least), max(min(self.upper, greatest), least))
        return family if support == family.support else Truncated(family, support)

    @property
    def support(self) -> tuple[float, float]:
        """Its least and greatest value."""
        return self._family.support

    @property
    def is_truncated(self) -> bool:
        """Whether `lower` or `upper` cuts a part off."""
        return isinstance(self._family, Truncated)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Which of ``mean`` and ``std`` can be varied alone."""
        if self.std == math.inf:
            return ()
        return ("mean",) if self.kind == "exponential" else ("mean", "std")

    @property
    def median(self) -> float:
        """The value at z = 0."""
        return float(self.from_normal(0.0))

    def with_moments(self, mean: float, std: float) -> "Marginal":
        """The same family with these moments. A uniform one, or a `form`, takes its ends along."""
        if self.kind == "uniform":
            return self.uniform(mean - math.sqrt(3) * std, mean + math.sqrt(3) * std)
        std = mean - self.location if self.kind == "exponential" else std
        return replace(self, mean=mean, std=std)

    @np.errstate(all="ignore")
    def from_normal(self, z: ArrayLike) -> Array:
        """The value that is as far into its tail as the standard normal `z`; any shape."""
        z = np.asarray(z, dtype=float)
        if isinstance(self._family, Normal):
            return self._family.value(z)
        return self._quantile(z)[0].reshape(z.shape)

    @np.errstate(invalid="ignore")
    def interpolated(self, z: Array) -> Array:
        """`from_normal` by a table, for the many values of a field: up to 50 times as fast."""
        if isinstance(self._family, Normal):
            return self.from_normal(z)
        values = piecewise_cubic(self._cubics, (z + _REACH) * _STEPS_A_UNIT)
        if (beyond := np.abs(z) >= _REACH).any():
            values[beyond] = self.from_normal(z[beyond])
        return values

    @cached_property
    def _cubics(self) -> Array:
        steps = np.arange(2.0 * _REACH * _STEPS_A_UNIT + 1)
        z = steps / _STEPS_A_UNIT - _REACH
        return rising_spline(steps, self.from_normal(z), self.derivative(z) / _STEPS_A_UNIT).c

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
        x = np.clip(np.asarray(x, dtype=float), *self.support)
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
        moments = f"mean {self.mean:g}, std {self.std:g}" if self.parameters else "no variance"
        text = f"{self.form.text if self.form else self.kind}, {moments}"
        text += f", from {self.location:g}" if self.location else ""
        if self.kind == "beta":
            return f"{text}, on {bounds}"
        return f"{text}, then truncated to {bounds}" if self.is_truncated else text
