"""The schedules of intermediate targets, each a stand-in for the failure indicator."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from app.reliability.cross_entropy.indicators import Indicator
from app.reliability.cross_entropy.smoothing import next_smoothing
from app.reliability.limit_state import Array
from app.reliability.progress import TIE
from app.reliability.weights import weight_cv


class Target(Protocol):
    """A density proportional to f(g) times the prior. Arrays have shape (n,)."""

    def log_indicator(self, values: Array) -> Array:
        """ln f at these values of g."""

    def is_close(self, values: Array) -> bool:
        """Whether the proposal fitted to this target, which gave `values`, will do for pf."""

    def tightened(self, values: Array, log_ratios: Array) -> Self:
        """The next target: as near to failure as these samples can describe."""

    def row(self) -> dict[str, float]:
        """Its parameter, for the table of levels."""


@dataclass(frozen=True)
class Smoothed:
    """iCE's target: a smooth indicator whose `smoothing` (s) shrinks from level to level."""

    indicator: Indicator
    delta: float
    smoothing: float = math.inf

    def log_indicator(self, values: Array) -> Array:
        return self.indicator.log_value(values, self.smoothing)

    def is_close(self, values: Array) -> bool:
        log_quotients = np.where(values <= 0, -self.log_indicator(values), -np.inf)
        return weight_cv(log_quotients) <= self.delta

    def tightened(self, values: Array, log_ratios: Array) -> Self:
        smoothing = next_smoothing(self.indicator, values, log_ratios, self.smoothing, self.delta)
        return replace(self, smoothing=smoothing)

    def row(self) -> dict[str, float]:
        return {"smoothing": self.smoothing}


@dataclass(frozen=True)
class Thresholded:
    """CE's target: the indicator of g <= `threshold` (gamma), the `rho`-quantile of a level."""

    rho: float
    threshold: float = math.inf

    def log_indicator(self, values: Array) -> Array:
        below = values <= self.threshold * (1 - TIE)
        tied = ~below & (values <= self.threshold * (1 + TIE))
        # On a plateau the tied samples say nothing: together they weigh as much as those below.
        share = min(1.0, max(1, int(below.sum())) / max(1, int(tied.sum())))
        return np.select([below, tied], [0.0, math.log(share)], -np.inf)

    def is_close(self, values: Array) -> bool:
        needed = 0.5 if self.threshold > 0 else self.rho
        return bool(np.mean(values <= 0) >= needed)

    def tightened(self, values: Array, log_ratios: Array) -> Self:
        quantile = float(np.quantile(values, self.rho, method="inverted_cdf"))
        return replace(self, threshold=max(0.0, quantile))

    def row(self) -> dict[str, float]:
        return {"threshold": self.threshold}
