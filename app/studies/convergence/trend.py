"""Where a series of failure probabilities leads: Richardson's extrapolation, and what is left open.

It works on the reliability index, into which an error of the response enters about linearly.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from app.reliability.limit_state import Array
from app.studies.convergence.outcome import Finding, Series, Trend

#: A relative change of pf below this does not matter. It is the default sampling cv.
TOLERANCE = 0.05
#: A lower order than this is a singularity's, or the steps are still too coarse to show one.
_LOWEST_ORDER = 0.6
#: No element here converges faster, so a higher observed order is chance.
_HIGHEST_ORDER = 4.0
_STANDARD_ERRORS = 2.0


@dataclass(frozen=True)
class Rest:
    """What the last model of a series still lacks, as a change of log pf.

    Attributes:
        best: The likeliest change.
        sides: How far below and above that it may lie.
        cv: The sampling error of `best`.
    """

    best: float = 0.0
    sides: tuple[float, float] = (0.0, 0.0)
    cv: float = 0.0

    @classmethod
    def of(cls, probability: float, shift: float, doubt: float) -> "Rest":
        """From the model's pf, a change of its reliability index, and the doubt in that change."""
        indices = index_of(np.array(probability)) + np.array(
            [0, shift, shift + doubt, shift - doubt]
        )
        now, best, low, high = log_ndtr(-indices).tolist()
        return cls(best - now, (best - low, high - best))

    @classmethod
    def unknown(cls) -> "Rest":
        """Where nothing could be measured."""
        return cls(sides=(math.inf, math.inf))

    @property
    def doubt(self) -> float:
        """The larger of the two sides."""
        return max(self.sides)


def find_trend(series: Series, formal_order: int | None = None) -> Trend:
    """The value that a series leads to, and whether its first step is near enough to that.

    `formal_order` is the one that theory gives for a smooth solution. A lower observed order has
    two causes that three steps cannot tell apart: a singularity, for which that order is right,
    or a first step too coarse to show the formal one. The value is then midway between both limits.
    """
    probabilities = np.array([step.failure_probability for step in series.steps])
    indices = index_of(probabilities)
    best, weights = float(probabilities[-1]), np.zeros(len(indices))
    weights[-1] = 1
    order = _observed_order(series, indices)
    extrapolated = order is not None and order >= _LOWEST_ORDER and _is_steady(indices)
    limits = None
    if order is not None and extrapolated:
        rest = 1 / (2 ** min(order, _HIGHEST_ORDER) - 1)
        ends = [indices[-1] + rest * (indices[-1] - indices[-2])]
        if formal_order is not None and order < formal_order:
            ends.append(_two_term_limit(indices[-3:], formal_order))
            limits = float(ndtr(-max(ends))), float(ndtr(-min(ends)))
        best = float(ndtr(-np.mean(ends)))
        weights[-3:] = rest**2, -2 * rest * (1 + rest), (1 + rest) ** 2
    weights[0] -= 1
    cv = series.cv(weights)
    return Trend(
        finding=_judge(probabilities, best, cv, None if extrapolated else order),
        failure_probability=best,
        cv=cv,
        order=order,
        extrapolated=extrapolated,
        limits=limits,
    )


def shifted(probability: float, before: float, after: float) -> float:
    """`probability`, with its reliability index moved as far as that of `before` is to `after`."""
    return float(ndtr(-index_of(np.array([probability, before, after])) @ [1, -1, 1]))


def index_of(probabilities: Array) -> Array:
    """Their reliability indices, all finite."""
    return -ndtri(probabilities.clip(1e-300, 1 - 1e-12))


def _two_term_limit(indices: Array, order: int) -> float:
    """The limit of three steps whose error is a h^order + b h^(order + 1)."""
    sizes = np.array([[4.0], [2.0], [1.0]])
    return float(np.linalg.solve(sizes ** [0, order, order + 1], indices)[0])


def _observed_order(series: Series, indices: Array) -> float | None:
    """From the last two changes, if they go the same way and stand out of the noise."""
    if len(indices) < 3:
        return None
    changes = np.abs(np.diff(np.log([step.failure_probability for step in series.steps[-3:]])))
    noise = _STANDARD_ERRORS * np.array([series.cv([-1, 1, 0]), series.cv([0, -1, 1])])
    earlier, later = np.diff(indices[-3:])
    if earlier * later <= 0 or (changes <= np.maximum(noise, 1e-3)).any():
        return None
    return math.log2(earlier / later)


def _is_steady(indices: Array) -> bool:
    """Whether a fourth step, if there is one, shows about the same order."""
    if len(indices) < 4:
        return True
    first, second, third = np.diff(indices[-4:])
    return bool(0.4 < first * third / second**2 < 2.5)


def _judge(
    probabilities: Array, best: float, cv: float, unsupported_order: float | None
) -> Finding:
    if len(probabilities) < 2:
        return "unknown"
    changes = np.abs(np.log(np.append(probabilities, max(best, 1e-300)) / probabilities[0]))
    last = abs(math.log(probabilities[-1] / probabilities[-2]))
    tolerance = math.log1p(TOLERANCE)
    if unsupported_order is not None and unsupported_order < _LOWEST_ORDER and last > tolerance / 4:
        return "not-converging"
    if changes[-1] > max(tolerance, _STANDARD_ERRORS * cv):
        return "insufficient"
    # One step shows only half of the error of a method of first order.
    doubt = changes.max() * (2 if len(probabilities) == 2 else 1)
    return "sufficient" if doubt <= tolerance and cv <= tolerance / 2 else "unknown"
