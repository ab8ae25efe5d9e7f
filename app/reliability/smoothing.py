"""The smooth indicator f(g; s) of failure, and the choice of its smoothing s for each level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, log_ndtr

from app.reliability.limit_state import Array
from app.reliability.weights import normal_hazard, weight_cv

#: The paper's delta: the cv of a level's weights, which leaves about 30% of it effective.
DELTA = 1.5
#: Values that agree to this share of their size are equal: the rest is a solver's noise.
TIE = 1e-8
#: The scan for s goes down by this factor, over 21 decades. Bisection then gives 11 digits.
_SCAN_FACTOR, _SCAN_STEPS, _BISECTIONS = 1.5, 120, 36


@dataclass(frozen=True)
class Indicator:
    """A distribution function F, with f = F(-g / s). In logarithms, so that f never underflows."""

    log_cdf: Callable[[Array], Array]
    log_cdf_slope: Callable[[Array], Array]

    def log_value(self, values: Array, smoothing: float) -> Array:
        """ln f at these values of g. With infinite smoothing, f is 1/2."""
        return self.log_cdf(-values / smoothing)

    def mismatch(self, values: Array, smoothing: float) -> float:
        """The cv of the exact indicator over f; infinite if no value fails."""
        return weight_cv(np.where(values <= 0, -self.log_value(values, smoothing), -np.inf))

    def log_slope(self, values: Array, smoothing: float) -> Array:
        """d(ln f)/dg, which turns the gradient of g into that of ln f."""
        return -self.log_cdf_slope(-values / smoothing) / smoothing


INDICATORS = {
    "logistic": Indicator(lambda x: log_expit(2 * x), lambda x: 2 * expit(-2 * x)),
    "erf": Indicator(log_ndtr, lambda x: normal_hazard(-x)),
}


def is_flat(values: Array) -> bool:
    """Whether g is the same at all samples, so that they point nowhere."""
    return bool(np.ptp(values) <= TIE * np.abs(values).max())


def next_smoothing(
    indicator: Indicator, values: Array, log_ratios: Array, previous: float, delta: float
) -> float:
    """The s below `previous` at which the cv of f(g; s) times the ratios rises through `delta`.

    There may be no such s. If the cv is above `delta` for every s, the s with the least cv is
    taken: often `previous`, so that the level mends the proposal. If the cv never rises to `delta`,
    s becomes the size of the values nearest to zero, where f still has a gradient.

    Args:
        indicator: The smooth indicator f.
        values: g at the samples, shape (n,).
        log_ratios: The log of the prior's density over the proposal's, shape (n,).
        previous: The last level's s; infinite at first.
        delta: The target cv.
    """
    if is_flat(values):
        return previous

    def cv(smoothing: float) -> float:
        return weight_cv(indicator.log_value(values, smoothing) + log_ratios)

    sizes = np.abs(values[values != 0])
    top = min(previous, 100 * float(np.quantile(sizes, 0.9)))
    scan = top / _SCAN_FACTOR ** np.arange(_SCAN_STEPS)
    scan = scan[scan >= min(top, TIE * sizes.min())]
    cvs = np.array([cv(smoothing) for smoothing in scan])
    if cvs.min() > delta:
        return float(scan[np.argmax(cvs <= 1.001 * cvs.min())])
    above = cvs > delta
    rises = np.flatnonzero(~above[:-1] & above[1:])
    if not len(rises):
        return min(previous, float(np.quantile(sizes, 0.1)))
    return _bisect(lambda smoothing: cv(smoothing) > delta, scan[rises[0] + 1], scan[rises[0]])


def _bisect(too_small: Callable[[float], bool], low: float, high: float) -> float:
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if too_small(middle) else (low, middle)
    return float(high)
