"""Smooth stand-ins f(g; s) for the indicator of g <= 0, in logarithms so that none underflows."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, expit, log_expit, log_ndtr

from app.reliability.limit_state import Array


@dataclass(frozen=True)
class Indicator:
    """A distribution function F, with f = F(-g / s): ln F, and the derivative of ln F."""

    log_cdf: Callable[[Array], Array]
    log_cdf_slope: Callable[[Array], Array]

    def log_value(self, values: Array, smoothing: float) -> Array:
        """ln f at these values of g. With infinite smoothing, f is 1/2."""
        return self.log_cdf(-values / smoothing)

    def log_slope(self, values: Array, smoothing: float) -> Array:
        """d(ln f)/dg, which turns the gradient of g into that of ln f."""
        return -self.log_cdf_slope(-values / smoothing) / smoothing


def normal_hazard(distance: Array) -> Array:
    """phi(x) / Phi(-x): how fast ln Phi(-x) falls."""
    return math.sqrt(2 / math.pi) / erfcx(distance / np.sqrt(2))


INDICATORS = {
    "logistic": Indicator(lambda x: log_expit(2 * x), lambda x: 2 * expit(-2 * x)),
    "erf": Indicator(log_ndtr, lambda x: normal_hazard(-x)),
}
