"""Families of distributions, accurate in both tails.

A probability always travels as the pair (below, above) that adds up to 1, since only the smaller
of the two keeps its digits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from app.reliability.limit_state import Array

type Pair = tuple[Array, Array]

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Where the probability between a value and a bound is below this share of the tails at the bound,
# their difference has lost its digits, and the midpoint rule takes its place.
_NEAR = 1e-5
_TINY = np.finfo(float).tiny


class Family(Protocol):
    """A distribution with its parameters."""

    @property
    def support(self) -> tuple[float, float]:
        """Its least and greatest value."""

    def tails(self, x: Array) -> Pair:
        """The probabilities below and above `x`, which lies in the support."""

    def quantile(self, below: Array, above: Array) -> Pair:
        """The value with these tails, and the logarithm of the density there."""


def normal_quantile(below: Array, above: Array) -> Array:
    """The standard normal value with these tails."""
    return np.copysign(special.ndtri(np.minimum(below, above)), below - above)


def _minus_log(probability: Array, complement: Array) -> Array:
    return np.where(probability < 0.5, -np.log(probability), -np.log1p(-complement))


def _invert(low: Callable, high: Callable, below: Array, above: Array) -> Array:
    """`low` of the lower tail or `high` of the upper one, whichever tail is smaller."""
    x = np.empty_like(below)
    lower = below < above
    x[lower], x[~lower] = low(below[lower]), high(above[~lower])
    return x


@dataclass(frozen=True)
class Normal:
    """The normal distribution of x or, if `logarithmic`, of log x."""

    centre: float
    spread: float
    logarithmic: bool = False

    @property
    def support(self) -> tuple[float, float]:
        return (0.0 if self.logarithmic else -math.inf, math.inf)

    def value(self, z: Array) -> Array:
        """The value that lies z standard deviations from the centre."""
        linear = self.centre + self.spread * z
        return np.exp(linear) if self.logarithmic else linear

    def slope(self, z: Array) -> Array:
        """The derivative of `value`."""
        return self.spread * (self.value(z) if self.logarithmic else np.ones_like(z))

    def score(self, x: Array) -> Array:
        """The inverse of `value`."""
        return ((np.log(x) if self.logarithmic else x) - self.centre) / self.spread

    def tails(self, x: Array) -> Pair:
        z = self.score(x)
        return special.ndtr(z), special.ndtr(-z)

    def quantile(self, below: Array, above: Array) -> Pair:
        z = normal_quantile(below, above)
        return self.value(z), -0.5 * z**2 - LOG_ROOT_TWO_PI - np.log(self.slope(z))


@dataclass(frozen=True)
class Gumbel:
    """Of maxima: P(X <= x) = exp(-exp(-(x - mode) / scale))."""

    mode: float
    scale: float
    support = (-math.inf, math.inf)

    def tails(self, x: Array) -> Pair:
        rate = np.exp((self.mode - x) / self.scale)
        return np.exp(-rate), -np.expm1(-rate)

    def quantile(self, below: Array, above: Array) -> Pair:
        rate = _minus_log(below, above)
        return self.mode - self.scale * np.log(rate), np.log(rate) - rate - math.log(self.scale)


@dataclass(frozen=True)
class Weibull:
    """P(X > x) = exp(-(x / scale)^shape). The shape 1 gives the exponential distribution."""

    shape: float
    scale: float
    support = (0.0, math.inf)

    def tails(self, x: Array) -> Pair:
        hazard = (x / self.scale) ** self.shape
        return -np.expm1(-hazard), np.exp(-hazard)

    def quantile(self, below: Array, above: Array) -> Pair:
        hazard = _minus_log(above, below)
        log_density = (1 - 1 / self.shape) * np.log(hazard) - hazard
        x = self.scale * hazard ** (1 / self.shape)
        return x, log_density + math.log(self.shape / self.scale)


@dataclass(frozen=True)
class Gamma:
    """With a density proportional to x^(shape - 1) exp(-x / scale)."""

    shape: float
    scale: float
    support = (0.0, math.inf)

    def tails(self, x: Array) -> Pair:
        y = x / self.scale
        return special.gammainc(self.shape, y), special.gammaincc(self.shape, y)

    def quantile(self, below: Array, above: Array) -> Pair:
        k = self.shape
        y = _invert(
            lambda p: special.gammaincinv(k, p), lambda p: special.gammainccinv(k, p), below, above
        )
        log_density = special.xlogy(k - 1, y) - y - special.gammaln(k)
        return self.scale * y, log_density - math.log(self.scale)


@dataclass(frozen=True)
class NarrowGamma:
    """A gamma distribution of so large a shape that SciPy's lower tail is wrong.

    Its value is a polynomial in a standard normal one, the Cornish-Fisher series.
    """

    mean: float
    cv: float
    support = (0.0, math.inf)

    @cached_property
    def _series(self) -> Polynomial:
        z, cv = Polynomial([0, 1]), self.cv
        return self.mean * (
            1
            + cv * z
            + cv**2 * (z**2 - 1) / 3
            + cv**3 * (z**3 - 7 * z) / 36
            - cv**4 * (3 * z**4 + 7 * z**2 - 16) / 810
            + cv**5 * (9 * z**5 + 256 * z**3 - 433 * z) / 38880
        )

    def tails(self, x: Array) -> Pair:
        x = np.clip(x, self._series(-40), self._series(40))
        z = np.zeros_like(x)
        for _ in range(6):
            z = z - (self._series(z) - x) / self._series.deriv()(z)
        return special.ndtr(z), special.ndtr(-z)

    def quantile(self, below: Array, above: Array) -> Pair:
        z = normal_quantile(below, above)
        return self._series(z), -0.5 * z**2 - LOG_ROOT_TWO_PI - np.log(self._series.deriv()(z))


@dataclass(frozen=True)
class Beta:
    """With a density proportional to (x - lower)^(a - 1) (upper - x)^(b - 1)."""

    a: float
    b: float
    support: tuple[float, float]

    def tails(self, x: Array) -> Pair:
        lower, upper = self.support
        y, rest = (x - lower) / (upper - lower), (upper - x) / (upper - lower)
        a, b = self.a, self.b
        return (
            np.where(y < rest, special.betainc(a, b, y), special.betaincc(b, a, rest)),
            np.where(y < rest, special.betaincc(a, b, y), special.betainc(b, a, rest)),
        )

    def quantile(self, below: Array, above: Array) -> Pair:
        """Each value is measured from its nearer end, where the digits are."""
        lower, upper = self.support
        below_middle, above_middle = self.tails(np.array(0.5 * (lower + upper)))
        left = np.where(below < above, below < below_middle, above > above_middle)
        gap, log_density = np.empty_like(below), np.empty_like(below)
        gap[left], log_density[left] = _unit_beta(self.a, self.b, below[left], above[left])
        gap[~left], log_density[~left] = _unit_beta(self.b, self.a, above[~left], below[~left])
        width = upper - lower
        x = np.where(left, lower + width * gap, upper - width * gap)
        return x, log_density - math.log(width)


def _unit_beta(a: float, b: float, below: Array, above: Array) -> Pair:
    if a == b == 1:
        return below, np.zeros_like(below)
    log_beta = special.betaln(a, b)
    y = _invert(
        lambda p: special.betaincinv(a, b, p), lambda p: special.betainccinv(a, b, p), below, above
    )
    # SciPy's inverse gives NaN or stalls at some tiny values, where this leading term is exact.
    leading = np.exp((np.log(below) + math.log(a) + log_beta) / a)
    y = np.where(np.isnan(y) | (leading * (1 + b) < 1e-15), leading, y)
    return y, special.xlogy(a - 1, y) + special.xlog1py(b - 1, -y) - log_beta


@dataclass(frozen=True)
class Triangular:
    """With a density that rises in a line to its peak at `mode`, and falls in another."""

    mode: float
    support: tuple[float, float]

    def tails(self, x: Array) -> Pair:
        lower, upper = self.support
        rising = (x < self.mode) | (self.mode == upper)
        gap = np.where(rising, x - lower, upper - x)
        side = np.where(rising, self.mode - lower, upper - self.mode)
        outer = gap**2 / side / (upper - lower)
        inner = 1 - side / (upper - lower) + abs(x - self.mode) * (1 + gap / side) / (upper - lower)
        return np.where(rising, outer, inner), np.where(rising, inner, outer)

    def quantile(self, below: Array, above: Array) -> Pair:
        lower, upper = self.support
        width, left, right = upper - lower, self.mode - lower, upper - self.mode
        rising = np.where(below < above, below * width <= left, above * width > right)
        gap = np.sqrt(width * np.where(rising, below * left, above * right))
        side = np.where(rising, left, right)
        # Beside a peak that is itself an end, the digits are in the distance from the peak.
        inward = width * np.where(rising, above, below) - (width - side)
        x = np.where(
            gap < side / 2,
            np.where(rising, lower + gap, upper - gap),
            self.mode + np.where(rising, -inward, inward) / (1 + gap / side),
        )
        return x, np.log(2 * gap / side / width)


@dataclass(frozen=True)
class Stretched:
    """The distribution of `shift` + `factor` X, where X has that of `parent`."""

    parent: Family
    shift: float
    factor: float = 1.0

    @property
    def support(self) -> tuple[float, float]:
        first, second = (self.shift + self.factor * end for end in self.parent.support)
        return min(first, second), max(first, second)

    def tails(self, x: Array) -> Pair:
        own = np.clip((x - self.shift) / self.factor, *self.parent.support)
        below, above = self.parent.tails(own)
        return (below, above) if self.factor > 0 else (above, below)

    def quantile(self, below: Array, above: Array) -> Pair:
        tails = (below, above) if self.factor > 0 else (above, below)
        x, log_density = self.parent.quantile(*tails)
        return self.shift + self.factor * x, log_density - math.log(abs(self.factor))


@dataclass(frozen=True)
class Truncated:
    """The family `parent`, given that its value lies in `support`; itself a `Family`."""

    parent: Family
    support: tuple[float, float]

    @cached_property
    def _ends(self) -> Pair:
        """The parent's tails at the two bounds."""
        with np.errstate(all="ignore"):
            return self.parent.tails(np.array(self.support))

    @cached_property
    def mass(self) -> float:
        """The parent's probability between the bounds."""
        below, above = self._ends
        return float(below[1] - below[0] if below[0] < 0.5 else above[0] - above[1])

    def tails(self, x: Array) -> Pair:
        below, above = self.parent.tails(x)
        inner = []
        for end, sign in enumerate((1, -1)):
            below_end, above_end = self._ends[0][end], self._ends[1][end]
            between = sign * np.where(below < above, below - below_end, above_end - above)
            near = between < _NEAR * min(below_end, above_end)
            density = self._density_inside(end, between[near] / 2)
            between[near] = np.abs(x[near] - self.support[end]) * density
            inner.append(np.clip(between / self.mass, 0.0, 1.0))
        return inner[0], inner[1]

    def quantile(self, below: Array, above: Array) -> Pair:
        inner = (self.mass * below, self.mass * above)
        x, log_density = self.parent.quantile(
            np.maximum(self._ends[0][0] + inner[0], _TINY),
            np.maximum(self._ends[1][1] + inner[1], _TINY),
        )
        for end, sign in enumerate((1, -1)):
            near = inner[end] < _NEAR * min(self._ends[0][end], self._ends[1][end])
            between = inner[end][near]
            x[near] = self.support[end] + sign * between / self._density_inside(end, between / 2)
        return np.clip(x, *self.support), log_density - np.log(self.mass)

    def _density_inside(self, end: int, probability: Array) -> Array:
        """The parent's density, this much probability inside the lower (0) or upper (1) bound."""
        step = -probability if end else probability
        return np.exp(self.parent.quantile(self._ends[0][end] + step, self._ends[1][end] - step)[1])


def with_moments(kind: str, mean: float, std: float, bounds: tuple[float, float]) -> Family:
    """The member of a family with this mean and standard deviation. Only two use the `bounds`."""
    match kind:
        case "normal":
            return Normal(mean, std)
        case "lognormal":
            variance = math.log1p((std / mean) ** 2)
            return Normal(math.log(mean) - variance / 2, math.sqrt(variance), logarithmic=True)
        case "gumbel":
            scale = std * math.sqrt(6) / math.pi
            return Gumbel(mean - np.euler_gamma * scale, scale)
        case "gumbel-min":
            return Stretched(with_moments("gumbel", -mean, std, bounds), 0.0, -1.0)
        case "weibull":
            shape = _weibull_shape(std / mean)
            return Weibull(shape, mean / math.gamma(1 + 1 / shape))
        case "exponential":
            return Weibull(1.0, mean)
        case "gamma" if std < 0.004 * mean:
            return NarrowGamma(mean, std / mean)
        case "gamma":
            return Gamma((mean / std) ** 2, std * (std / mean))
        case "uniform":
            return Beta(1.0, 1.0, bounds)
    left, right = (mean - bounds[0]) / std, (bounds[1] - mean) / std
    count = (left * right - 1) / (left + right)
    return Beta(count * left, count * right, bounds)


def _weibull_shape(cv: float) -> float:
    from scipy.optimize import brentq

    def excess(log_shape: float) -> float:
        t = math.exp(-log_shape)
        if t < 1e-4:  # The difference below would cancel; this is its series.
            spread = special.zeta(2) * t**2 - 2 * special.zeta(3) * t**3
        else:
            spread = special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t)
        return spread - math.log1p(cv**2)

    return math.exp(brentq(excess, -5, 40, xtol=1e-14))
