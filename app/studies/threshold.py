"""pf against the threshold, P(g <= t), over the range that the samples support."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel, log_ndtr

from app.reliability.evidence import Draws, Estimate, Lines
from app.reliability.limit_state import Array
from app.studies.failures import log_probability

_POINTS_A_SIDE = 20
_LARGEST_CV = 0.3
_FEWEST_EFFECTIVE = 15
#: How far a line is followed from its root, in standard normal units.
_REACH = 1.0
#: The relative change of a line's slope over one such unit: at least, and when nothing is known.
_LEAST_BEND, _USUAL_BEND = 0.02, 0.15


def threshold_curve(
    estimate: Estimate, constant: tuple[str, float, float] | None = None
) -> dict[str, Any] | None:
    """The curve as it stands in the result, or None if the samples support no range.

    Args:
        estimate: With a positive probability.
        constant: The name, the value and dg/dc of a constant that only shifts g. The curve is
            then given against it instead of t.
    """
    parts = [part for part in estimate.parts if np.isfinite(log_probability(part))]
    if not parts or not estimate.probability:
        return None
    low, high = _range(max(parts, key=log_probability))
    down, up = (np.linspace(0, end, _POINTS_A_SIDE + 1) for end in (low, high))
    levels = np.unique(np.concatenate([down, up]))
    probabilities, cvs, supported = _curve(parts, levels, estimate)
    keep = _around(supported, int(np.searchsorted(levels, 0.0)))
    levels, probabilities, cvs = levels[keep], probabilities[keep], cvs[keep]
    if len(levels) < 3:
        return None

    name, current, slope = constant or (None, 0.0, -1.0)
    thresholds = current - levels / slope
    logs = np.log10(probabilities)
    decades = range(int(np.floor(logs[-1])), int(np.ceil(logs[0])) - 1, -1)
    order = np.argsort(thresholds)
    return {
        "constant": name,
        "current": current,
        "thresholds": thresholds[order].tolist(),
        "failure_probability": probabilities[order].tolist(),
        "cv": cvs[order].tolist(),
        "targets": [
            {
                "failure_probability": float(f"1e{decade}"),
                "threshold": float(np.interp(decade, logs, thresholds)),
            }
            for decade in decades
            if decade < 0
        ],
    }


def _range(part: Draws | Lines) -> tuple[float, float]:
    if isinstance(part, Lines):
        reach = _REACH * _usual_slope(part)
        return -reach, reach
    failed, safe = part.values[part.values <= 0], part.values[part.values > 0]
    low = float(np.sort(failed)[min(_FEWEST_EFFECTIVE, len(failed) - 1)])
    # Beyond most of the safe samples, a proposal may not have reached all that would fail.
    return low, min(float(np.quantile(safe, 0.7)), -2 * low) if len(safe) else 0.0


def _usual_slope(lines: Lines) -> float:
    slopes = -lines.slopes[lines.slopes < 0]
    return float(np.median(slopes)) if len(slopes) else 0.0


def _curve(
    parts: Sequence[Draws | Lines], levels: Array, estimate: Estimate
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """At each level: the probability, its cv, and whether the samples support it."""
    assert estimate.probability
    log_scale = np.logaddexp.reduce([log_probability(part) for part in parts])
    total, variance, squares, bias = np.zeros((4, len(levels)))
    for part in parts:
        if isinstance(part, Lines):
            terms, bent = _line_terms(part, levels, log_scale, estimate.median_value)
            bias += bent
        else:
            terms = _draw_terms(part, levels, log_scale)
            squares += np.sum(terms**2, axis=1)
        total += terms.sum(axis=1)
        variance += terms.shape[1] * terms.var(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = (variance + bias**2) / total**2
        enough = total**2 >= _FEWEST_EFFECTIVE * squares
    # What the parts do not show, such as the early levels of subset simulation.
    hidden = max(0.0, (estimate.cv or 0.0) ** 2 - relative[np.searchsorted(levels, 0.0)])
    probabilities = np.minimum(1.0, estimate.probability * total)
    return probabilities, np.sqrt(relative + hidden), enough & (relative <= _LARGEST_CV**2)


def _draw_terms(draws: Draws, levels: Array, log_scale: float) -> Array:
    """Each group's part of the probability, shape (levels, groups)."""
    _, groups = np.unique(draws.groups, return_inverse=True)
    weights = np.exp(np.minimum(draws.log_weights - log_scale, 100))
    return np.array([np.bincount(groups, weights * (draws.values <= level)) for level in levels])


def _line_terms(
    lines: Lines, levels: Array, log_scale: float, median_value: float | None
) -> tuple[Array, Array]:
    """Each line's part, shape (levels, n), with g straight along it; and what bending could add."""
    shifts = np.divide(
        levels[:, None],
        lines.slopes,
        out=np.zeros((len(levels), len(lines.roots))),
        where=lines.slopes < 0,
    )
    bend = _bend(lines, median_value)

    def terms(roots: Array) -> Array:
        return np.exp(lines.log_weights - log_scale + log_ndtr(-roots))

    straight = terms(lines.roots + shifts)
    bent = terms(lines.roots + shifts - bend * shifts**2 / 2)
    return straight, np.sum(bent - straight, axis=1)


def _bend(lines: Lines, median_value: float | None) -> float:
    """|g'' / g'| at the root, from curves with its slope that pass through g at the origin."""
    root, slope = float(np.median(lines.roots)), _usual_slope(lines)
    if median_value is None or slope == 0 or not 1 < root < np.inf:
        return _USUAL_BEND
    height = median_value / slope
    parabola = 2 * abs(height - root) / root**2
    rates = np.linspace(5, 0, 100)
    exponential = np.interp(height, root * exprel(-rates * root), rates)
    return max(_LEAST_BEND, parabola, float(exponential))


def _around(supported: NDArray[np.bool_], centre: int) -> slice:
    """The unbroken run of supported levels that holds `centre`."""
    gaps = np.flatnonzero(~supported)
    start = gaps[gaps <= centre].max(initial=-1) + 1
    return slice(start, gaps[gaps >= centre].min(initial=len(supported)))
