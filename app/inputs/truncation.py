"""A distribution cut off at a lower and an upper bound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.inputs.families import Family, Pair
from app.reliability.limit_state import Array

# Where the probability between a value and a bound is below this share of the tails at the bound,
# their difference has lost its digits, and the midpoint rule takes its place.
_NEAR = 1e-5
_TINY = np.finfo(float).tiny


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
