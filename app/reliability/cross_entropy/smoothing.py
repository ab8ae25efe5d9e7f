"""The next smoothing parameter s: the one at which the weights have the target cv."""

from collections.abc import Callable

import numpy as np

from app.reliability.cross_entropy.indicators import Indicator
from app.reliability.limit_state import Array
from app.reliability.progress import TIE, is_flat
from app.reliability.weights import weight_cv

_SCAN_FACTOR = 1.5
_SCAN_STEPS = 120
_BISECTIONS = 36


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
