"""Statistics of importance weights, given as logarithms. A weight of zero is ``-inf``."""

import math

import numpy as np

from app.reliability.limit_state import Array

#: Fewer positive weights than this say nothing about their tail.
_FEWEST_FOR_TAIL = 25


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


def mean_cv(log_weights: Array) -> float:
    """The coefficient of variation of the mean of independent weights; infinite for only one."""
    count = len(log_weights)
    return weight_cv(log_weights) / math.sqrt(count - 1) if count > 1 else math.inf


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
