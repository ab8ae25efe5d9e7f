"""Statistics of importance weights. As a logarithm, a weight of zero is ``-inf``."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, stdtrit

from app.reliability.limit_state import Array

#: Fewer positive weights than this say nothing about their tail.
_FEWEST_FOR_TAIL = 25
#: One outlier would leave a cv two degrees of freedom, and its interval would say nothing.
_LEAST_FREEDOM = 8
#: Terms are heavy-tailed while one holds this share of their squares.
_HEAVY = 0.4
#: Two estimates contradict each other beyond both this ratio and so many standard errors.
_CONTRADICTING_RATIO, _CONTRADICTING_ERRORS = 1.5, 4


def normal_hazard(distance: Array) -> Array:
    """phi(x) / Phi(-x): how fast ln Phi(-x) falls."""
    return math.sqrt(2 / math.pi) / erfcx(distance / np.sqrt(2))


def log_sum(log_weights: Array) -> float:
    """The logarithm of the weights' sum."""
    largest = float(log_weights.max(initial=-np.inf))
    if not math.isfinite(largest):
        return largest
    return largest + math.log(np.exp(log_weights - largest).sum())


def log_mean(log_weights: Array) -> float:
    """The logarithm of the weights' mean."""
    return log_sum(log_weights) - math.log(len(log_weights))


def normalised(log_weights: Array) -> Array:
    """The weights, scaled to add up to 1. At least one must be positive."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Array) -> float:
    """How many equal weights would give as good a mean (Kish); 0 if all are zero."""
    if log_weights.max(initial=-np.inf) == -np.inf:
        return 0.0
    return float(1 / np.sum(normalised(log_weights) ** 2))


def weight_cv(log_weights: Array) -> float:
    """The weights' coefficient of variation; infinite if all are zero."""
    if log_weights.max(initial=-np.inf) == -np.inf:
        return math.inf
    return float(np.std(normalised(log_weights)) * len(log_weights))


def pareto_shape(log_weights: Array) -> float | None:
    """The shape k of a generalised Pareto fit to the largest weights; None if they are too few.

    Only moments below 1/k exist, so the variance is infinite from k = 1/2. The fit is the posterior
    mean of Zhang and Stephens (2009), on the tail that Pareto smoothed importance sampling uses.
    """
    positive = np.sort(log_weights[log_weights > -np.inf])
    if len(positive) < _FEWEST_FOR_TAIL:
        return None
    size = int(min(len(positive) / 5, 3 * math.sqrt(len(positive))))
    tail = np.exp(positive[-size - 1 :] - positive[-1])
    excess = tail[1:] - tail[0]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if excess[-1] < 1e-9:
        return None
    nodes = 30 + int(math.sqrt(size))
    spread = 1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))
    rates = 1 / excess[-1] + spread / (3 * max(quartile, 1e-12))
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    likelihood = size * (np.log(-rates / shapes) - shapes - 1)
    return float(np.log1p(-(normalised(likelihood) @ rates) * excess).mean())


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

    @property
    def heavy_tailed(self) -> bool:
        """Whether one term decides the cv."""
        return self.dominance > _HEAVY

    def contradicts(self, other: "Average | None") -> bool:
        """Whether two estimates differ by more than their errors allow."""
        if other is None:
            return False
        gap = abs(math.log(self.mean / other.mean))
        errors = _CONTRADICTING_ERRORS * math.hypot(self.cv, other.cv)
        return gap > max(math.log(_CONTRADICTING_RATIO), errors)

    def interval(self, bias: float = 0.0) -> tuple[float, float]:
        """The 95% interval, widened by a bound on the relative bias."""
        quantile = float(stdtrit(self.freedom, 0.975))
        factor = math.exp(quantile * math.sqrt(math.log1p(self.cv**2))) * (1 + bias)
        return self.mean / factor, self.mean * factor


def average(terms: Array, unseen: float = 1.0) -> Average:
    """Average at least two terms, of which one at least is positive.

    n terms cannot rule out something that happens to one term in n. So the variance counts one
    more term, which is off by `unseen` times the mean. The cv is never below `unseen` / n.
    """
    count, mean = len(terms), float(terms.mean())
    ratios = terms / mean
    squares = np.append((ratios - 1) ** 2, unseen**2)
    total = float(squares.sum())
    return Average(
        mean=mean,
        cv=math.sqrt(total / (count * (count - 1))),
        freedom=float(np.clip(2 * total**2 / (squares @ squares), _LEAST_FREEDOM, count - 1)),
        dominance=float(ratios.max() ** 2 / (ratios @ ratios)),
    )
