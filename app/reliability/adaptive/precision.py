"""The mean of independent terms, with an error bar that allows for small and skewed samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from app.reliability.limit_state import Array


@dataclass(frozen=True)
class Average:
    """A mean of terms that are not negative.

    Attributes:
        mean: The estimate.
        cv: Its coefficient of variation.
        freedom: The degrees of freedom of that cv, which heavy tails reduce.
        dominance: The largest term's share of the sum of squares.
    """

    mean: float
    cv: float
    freedom: float
    dominance: float

    def contradicts(self, other: "Average | None") -> bool:
        """Whether two estimates differ by half, and by four standard errors."""
        if other is None:
            return False
        gap = abs(math.log(self.mean / other.mean))
        return gap > max(math.log(1.5), 4 * math.hypot(self.cv, other.cv))

    def interval(self, bias: float = 0.0) -> tuple[float, float]:
        """The 95% interval, widened by a bound on the relative bias."""
        quantile = float(stdtrit(self.freedom, 0.975))
        factor = math.exp(quantile * math.sqrt(math.log1p(self.cv**2))) * (1 + bias)
        return self.mean / factor, self.mean * factor


def average(terms: Array) -> Average:
    """Average at least two terms, of which one at least is positive.

    n terms cannot rule out something that happens to one term in n. So the variance counts one
    unseen term that is off by the whole mean, and the cv is never below 1/n.
    """
    count, mean = len(terms), float(terms.mean())
    ratios = terms / mean
    squares = np.append((ratios - 1) ** 2, 1.0)
    total = float(squares.sum())
    return Average(
        mean=mean,
        cv=math.sqrt(total / (count * (count - 1))),
        freedom=float(np.clip(2 * total**2 / (squares @ squares), 8, count - 1)),
        dominance=float(ratios.max() ** 2 / (ratios @ ratios)),
    )
