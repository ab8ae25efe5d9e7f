"""Averages over the failure domain, from an estimator's samples or lines alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from app.reliability.evidence import Draws, Indices, Lines
from app.reliability.limit_state import Array

#: Gauss-Laguerre nodes that stand for the failed part of a line.
_NODES = 12
#: How many coordinates the points along lines may take in all: 80 MB.
_COORDINATES = 10_000_000
#: With fewer effective groups of failed samples, not even their standard errors can be trusted.
FEWEST_EFFECTIVE = 8
#: With fewer lines, fitting control variates adds more noise than it removes.
_LINES_FOR_CONTROLS = 15


@dataclass(frozen=True)
class Failures:
    """Weighted points of the failure domain, from one part of an estimate.

    Attributes:
        part: The samples or lines that they come from.
        points: Shape (k, d).
        weights: Shape (k,). Over all parts they add up to 1.
        groups: Shape (k,): which of `count` independent groups each point belongs to.
        count: The number of groups, those without a failed point included.
    """

    part: Draws | Lines
    points: Array
    weights: Array
    groups: Indices
    count: int

    def totals(self, values: Array | float) -> Array:
        """Each group's weighted sum of `values`, given for each point. Shape (count,)."""
        return np.bincount(self.groups, self.weights * values, self.count)


def log_probability(part: Draws | Lines) -> float:
    """The logarithm of the probability that one part stands for."""
    if isinstance(part, Lines):
        return float(np.logaddexp.reduce(part.log_weights + log_ndtr(-part.roots), initial=-np.inf))
    return float(np.logaddexp.reduce(part.log_weights[part.values <= 0], initial=-np.inf))


def collect_failures(parts: Sequence[Draws | Lines]) -> list[Failures]:
    """The failed points of those parts that have any."""
    logs = np.array([log_probability(part) for part in parts])
    total = np.logaddexp.reduce(logs, initial=-np.inf)
    found = []
    for part, log_part in zip(parts, logs, strict=True):
        if not np.isfinite(log_part):
            continue
        points, log_weights, groups, count = (
            _along_lines(part) if isinstance(part, Lines) else _among_draws(part)
        )
        if len(points):
            weights = np.exp(log_weights - np.logaddexp.reduce(log_weights) + log_part - total)
            found.append(Failures(part, points, weights, groups, count))
    return found


def effective_size(failures: Sequence[Failures]) -> float:
    """How many equally weighted, independent groups would be as good as these."""
    return 1 / sum(float(np.sum(sample.totals(1.0) ** 2)) for sample in failures)


def one_sided_kernel(gaps: Array, width: float) -> Array:
    """Its mean over samples at `gaps` >= 0 from an edge is their density there, to second order."""
    scaled = np.minimum(gaps / width, 1.0)
    return (1 - scaled) ** 2 * (8 - 20 * scaled) / width


def conditional_mean(
    failures: Sequence[Failures],
    totals: Callable[[Failures], Array],
    controls: Callable[[Lines], Array] | None = None,
) -> tuple[float, float]:
    """The mean of a quantity given failure, and its standard error.

    Args:
        failures: From `collect_failures`.
        totals: The quantity's weighted sum in each group, as `Failures.totals` gives it.
        controls: Functions of each line's base point whose prior mean is 0, shape (n, c). Where
            those are plain prior draws, what they explain of the quantity is removed as noise.
    """
    sums = [totals(sample) for sample in failures]
    plain_mean = float(sum(total.sum() for total in sums))
    mean, variance = plain_mean, 0.0
    for sample, total in zip(failures, sums, strict=True):
        excess = total - plain_mean * sample.totals(1.0)
        design = np.ones((sample.count, 1))
        if controls and isinstance(sample.part, Lines) and _takes_controls(sample):
            design = np.column_stack([design, controls(sample.part)[: sample.count]])
        solver = np.linalg.pinv(design, rcond=1e-8)
        residuals = excess - design @ (solver @ excess)
        leverages = np.einsum("ij,ji->i", design, solver)
        mean += sample.count * float(solver[0] @ excess) - float(excess.sum())
        # The jackknife form, which holds when the groups' variances differ.
        spread = sample.count * solver[0] * residuals / np.maximum(1 - leverages, 1e-3)
        variance += float(spread @ spread)
    return mean, variance**0.5


def _takes_controls(sample: Failures) -> bool:
    log_weights = sample.part.log_weights
    plain = np.allclose(log_weights, -np.log(len(log_weights)))
    return bool(plain) and sample.count >= _LINES_FOR_CONTROLS


def _among_draws(draws: Draws) -> tuple[Array, Array, Indices, int]:
    """The kept points. They are the first failed ones, so only the draws up to the last count."""
    complete = len(draws.kept) == np.count_nonzero(draws.values <= 0)
    end = len(draws.values) if complete else draws.kept.max(initial=0) + 1
    labels, groups = np.unique(draws.groups[:end], return_inverse=True)
    return draws.points, draws.log_weights[draws.kept], groups[draws.kept], len(labels)


def _along_lines(lines: Lines) -> tuple[Array, Array, Indices, int]:
    """A quadrature of each line's tail, in the exponential variable -log(P(t' > t | t' > root))."""
    dimension = len(lines.direction)
    count = min(len(lines.base_points), max(_COORDINATES // (_NODES * dimension), FEWEST_EFFECTIVE))
    failing = np.flatnonzero(lines.roots[:count] < np.inf)
    nodes, node_weights = np.polynomial.laguerre.laggauss(_NODES)
    log_tails = log_ndtr(-lines.roots[failing])[:, None]
    distances = -ndtri_exp(log_tails - nodes)
    points = lines.base_points[failing, None, :] + distances[:, :, None] * lines.direction
    log_weights = lines.log_weights[failing, None] + log_tails + np.log(node_weights)
    return points.reshape(-1, dimension), log_weights.ravel(), np.repeat(failing, _NODES), count
