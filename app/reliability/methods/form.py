"""The first-order reliability method: the probability beyond the design points' tangent planes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from app.reliability.design_points import Plane, across, cell_entries
from app.reliability.evidence import Estimate, Lines
from app.reliability.half_spaces import find_half_spaces
from app.reliability.limit_state import Array
from app.reliability.modes import listed_modes
from app.reliability.run import Run
from app.reliability.settings import whole
from app.reliability.starts import (
    MOST_STARTS,
    find_design_points,
    unexplained,
    without_design_point,
)
from app.reliability.weights import log_mean, log_sum, normalised

#: The points at which g is held against the approximation, and the ratio in pf that is tolerated.
_CHECKED_POINTS, _TOLERATED_RATIO = 12, 1.5
#: Another design point is worth a warning if it may add this share to pf.
_MISSED_SHARE = 0.1
#: The points of the rule that shares out overlaps, which is then good to about 0.3%.
_OVERLAP_POINTS = 20_000
#: How many coordinates the lines that stand for a tangent plane may take, and how many lines.
_COORDINATES, _MOST_LINES = 400_000, 400


@dataclass(frozen=True)
class Settings:
    """`starts` counts the searches for design points: the first is from the origin."""

    starts: int = whole(1, most=MOST_STARTS)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Find the design points, and take g as linear at each."""
    note_limits(run, "FORM", settings.starts)
    found = find_design_points(run, settings.starts)
    if not (planes := found.planes):
        return without_design_point(run, found)
    result = approximate(run, planes, log_ndtr([-plane.index for plane in planes]), "form")
    check_approximation(run, planes, lambda offsets: np.zeros(len(offsets)), _TOLERATED_RATIO)
    return result


def note_limits(run: Run, name: str, starts: int) -> None:
    """Say what such an approximation cannot promise."""
    run.note(f"{name} is an approximation, so it has no confidence interval.")
    searched = "one start" if starts == 1 else f"{starts} starts"
    run.note(f"Other design points may exist: the search had {searched}. Raise `starts` to look.")


def approximate(run: Run, planes: Sequence[Plane], log_beyond: Array, estimator: str) -> Estimate:
    """Offer the estimate from the log probability beyond each surface, with overlaps counted once.

    Lines through the planes are its evidence.
    """
    if any(plane.corner for plane in planes):
        run.warn(
            "corner",
            "A search ended at a corner or a jump of the surface g = 0, where a smooth model is "
            "poor. Use a sampling method.",
        )
    log_probabilities = log_beyond + _log_own_shares(planes)
    result = Estimate(
        float(np.exp(log_sum(log_probabilities))),
        modes=listed_modes(planes, normalised(log_probabilities)),
        parts=tuple(map(_as_lines, planes, log_probabilities)),
        estimator=estimator,
    )
    run.offer(result)
    return result


def check_approximation(
    run: Run, planes: Sequence[Plane], shifts: Callable[[Array], Array], ratio: float
) -> None:
    """Warn where g changes sign elsewhere, or departs from its model at the nearest design point.

    Args:
        run: Pays for the points.
        planes: At the design points, the nearest first.
        shifts: From offsets within that plane (n, d): how far beyond it the model puts g = 0.
        ratio: That in pf which is tolerated, either way.
    """
    plane = planes[0]
    _check_margins(run, planes)
    with run.stage("check"):
        halfway = np.copysign(ndtri_exp(log_ndtr(-abs(plane.index)) - np.log(2)), plane.index)
        if (run.values(halfway * plane.direction[None])[0] <= 0) != (halfway >= 0):
            run.warn(
                "several-crossings",
                "Just beyond the design point g changes sign again, which the approximation cannot "
                "count. Use a sampling method such as is.",
            )
        if len(unexplained(run, planes, _MISSED_SHARE)):
            run.warn(
                "missed-region",
                "g also changes sign away from the design points that were found, so another one "
                "may matter. Raise `starts`, or use the default icered.",
            )
        if run.dimension == 1:
            return
        offsets = across(run.rng.standard_normal((_CHECKED_POINTS, run.dimension)), plane.direction)
        actual = run.values(plane.point + offsets) / plane.slope
        seen, modelled = (log_mean(log_ndtr(-plane.index - s)) for s in (actual, shifts(offsets)))
    if abs(seen - modelled) > np.log(ratio):
        run.warn(
            "poor-approximation",
            "Around the design point, g departs from the approximation: pf may be much "
            f"{'higher' if seen > modelled else 'lower'}. Use a sampling method.",
        )


def _check_margins(run: Run, planes: Sequence[Plane]) -> None:
    """Warn if g's margins, each with a plane of its own, fail more often than the `planes`."""
    structure = run.limit_state.structure
    if structure is None or (structure.margins or run.margin_count or 1) == 1:
        return
    union = find_half_spaces(run).rough_probability()
    if union > _TOLERATED_RATIO * ndtr([-plane.index for plane in planes]).sum():
        run.warn(
            "many-modes",
            "g fails in more places or ways than the design points stand for: the planes of all "
            f"its margins give a pf of roughly {min(union, 1):.0e}. Use the default icered.",
        )


def _log_own_shares(planes: Sequence[Plane]) -> Array:
    """For each plane, the log of the share of the probability beyond it that is in its own cell."""
    if len(planes) == 1:
        return np.zeros(1)
    # Only the span of the directions matters. The fixed seed makes this a quadrature rule.
    directions = np.linalg.qr(np.array([plane.direction for plane in planes]).T, mode="r").T
    small = [Plane(d, plane.index, 1.0) for plane, d in zip(planes, directions, strict=True)]
    points = np.random.default_rng(0).standard_normal((_OVERLAP_POINTS, directions.shape[1]))
    shares = []
    for owner, plane in enumerate(small):
        owners = np.full(len(points), owner)
        entries = cell_entries(small, owners, across(points, plane.direction))
        beyond = log_ndtr(-np.maximum(entries, plane.index))
        shares.append(log_mean(beyond) - log_ndtr(-plane.index))
    return np.array(shares)


def _as_lines(plane: Plane, log_probability: float) -> Lines:
    dimension = len(plane.direction)
    count = min(_MOST_LINES, max(4, _COORDINATES // dimension)) // 2
    half = np.random.default_rng(0).standard_normal((count, dimension))
    ones = np.ones(2 * count)
    return Lines(
        direction=plane.direction,
        base_points=across(np.concatenate([half, -half]), plane.direction),
        roots=plane.index * ones,
        slopes=-plane.slope * ones,
        values=0 * ones,
        log_weights=(log_probability - log_ndtr(-plane.index) - np.log(2 * count)) * ones,
    )
