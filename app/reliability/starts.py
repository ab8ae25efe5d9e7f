"""The design points of the named methods: searches from the origin, and from `starts` around it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from app.reliability.design_points import FINE, Plane, search
from app.reliability.diagnostics import MOST_EXPLORED_DIMENSION, warn_of_plateau
from app.reliability.evidence import Estimate, Samples
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.sampling import monte_carlo

MOST_STARTS = 1000
#: Where the origin leads nowhere, this many points are tried at each of these deviations.
_ESCAPES, _ESCAPE_DEVIATIONS = 24, (1.0, 2.0, 4.0)
#: Further starts lie this far beyond the nearest design point. A point this far short of every
#: plane is not explained by a gentle bend.
_MARGIN = 1.0
#: A design point matters if it has this share of the nearest one's probability.
_LEAST_SHARE = 0.02
#: The random directions in which failure is looked for, beside the axes.
_DIRECTIONS = 12


@dataclass(frozen=True)
class DesignPoints:
    """What the searches have found.

    Attributes:
        planes: At the design points, the nearest first; only that one where the origin fails.
        origin_fails: Whether the median inputs fail.
        crossed: Whether any search met the other side of g = 0.
        flat: Whether g had no gradient at the origin.
    """

    planes: list[Plane]
    origin_fails: bool
    crossed: bool
    flat: bool


def find_design_points(run: Run, starts: int, tolerance: float = FINE) -> DesignPoints:
    """Search from the origin, and from `starts - 1` random points around it.

    With more than one start, any failure that a few further points reveal starts a search too.
    """
    found: list[Plane] = []

    def search_from(samples: Samples, gradients: Array | None = None) -> list[Plane]:
        """All the planes with a slope so far, the nearest first."""
        known = [plane for plane in found if plane.slope > 0]
        seek = partial(search, known=known, tolerance=tolerance, origin_fails=origin_fails)
        found.extend(seek(run, samples.points, samples.values, gradients))
        # Rounded, so that a solver's noise cannot swap the two ends of a symmetric problem.
        return sorted((p for p in found if p.slope > 0), key=lambda p: round(abs(p.index), 3))

    with run.stage("search") as row:
        origin = run.evaluate(np.zeros((1, run.dimension)))
        median, gradient = float(origin.values[0]), run.gradients(origin.points)
        origin_fails, flat = median <= 0, not Plane.tangent(origin.points[0], median, gradient[0])
        planes = search_from(origin, gradient)
        for deviation in _ESCAPE_DEVIATIONS:
            if not planes:
                planes = search_from(_furthest_on(run, median, deviation))
        if planes and flat:  # A gradient that vanishes at the origin often comes from a symmetry.
            planes = search_from(run.evaluate(-planes[0].point[None]))
        if starts > 1:
            # In high dimension they lie farther out, so that each coordinate still varies by 1.
            radius = max(abs(planes[0].index) + _MARGIN if planes else 4.0, run.dimension**0.5)
            with run.probing():
                around = run.evaluate(radius * _directions(run.rng, starts - 1, run.dimension))
            planes = search_from(around)
            if planes and not origin_fails:
                planes = search_from(unexplained(run, planes, _LEAST_SHARE))
        row["design_points"] = len(planes)
    if planes:
        _check_completeness(run, planes, found, starts)
    return DesignPoints(planes[:1] if origin_fails else planes, origin_fails, bool(found), flat)


def unexplained(run: Run, planes: Sequence[Plane], share: float) -> Samples:
    """Points beyond g = 0 that no plane accounts for.

    One point is tried opposite the nearest plane. In low dimension, more lie on each axis and in
    random directions.

    Args:
        run: Pays for the points.
        planes: Those that were found, the nearest first.
        share: Sets the distance: that of a plane with this share of the nearest one's probability.
    """
    side = 1.0 if planes[0].index >= 0 else -1.0
    directions = -side * planes[0].direction[None]
    if 1 < run.dimension <= MOST_EXPLORED_DIMENSION:
        axes, others = np.eye(run.dimension), _directions(run.rng, _DIRECTIONS, run.dimension)
        directions = np.vstack([directions, axes, -axes, others])
    points = -ndtri_exp(log_ndtr(-abs(planes[0].index)) + np.log(share)) * directions
    margins = np.min([side * plane.margin(points) for plane in planes], axis=0)
    samples = run.evaluate(points[margins > _MARGIN])
    return samples[(samples.values <= 0) == (side > 0)]


def without_design_point(run: Run, found: DesignPoints) -> Estimate:
    """The answer where no search ended at a plane with a slope."""
    if found.crossed:
        run.warn(
            "no-design-point",
            "g changes sign, but no search reached g = 0: it may jump, or have no useful gradient "
            "there. Use a method that needs no design point, such as icered or subset.",
        )
        return Estimate(None, status="stalled")
    if found.origin_fails:
        run.note("Every point that was tried fails.")
        return Estimate(1.0, estimator="form")
    if found.flat:
        warn_of_plateau(run)
    return Estimate(None, status="no-failure")


def without_rare_failure(run: Run, found: DesignPoints, batch: int) -> Estimate:
    """Where no design point stands between the origin and failure: Monte Carlo, if any failed."""
    if not found.origin_fails and not found.crossed:
        return without_design_point(run, found)
    reason = "The median inputs fail" if found.origin_fails else "No search reached g = 0"
    run.note(f"{reason}, so the estimate is by plain Monte Carlo.")
    return monte_carlo(run, batch)


def _furthest_on(run: Run, median: float, deviation: float) -> Samples:
    """The random point that gets furthest towards g = 0, or beyond; none if all are no nearer."""
    samples = run.evaluate(deviation * run.rng.standard_normal((_ESCAPES, run.dimension)))
    gaps = samples.values * (-1.0 if median <= 0 else 1.0)
    best = np.argmin(gaps, keepdims=True)
    return samples[best[gaps[best] < (1 - 1e-6) * abs(median)]]


def _check_completeness(run: Run, planes: list[Plane], found: list[Plane], starts: int) -> None:
    """Warn if so many starts led to new design points that there are more, or to a flat failure."""
    least = log_ndtr(-abs(planes[0].index)) + np.log(_LEAST_SHARE)
    weighty = [plane for plane in found if log_ndtr(-abs(plane.index)) > least]
    if sum(plane.slope > 0 for plane in weighty) > max(starts / 2 + 1, 4):
        run.warn(
            "many-modes",
            f"{starts} starts led to {len(planes)} design points, so there are probably more, and "
            "pf may be too low. Raise `starts`, or use subset.",
        )
    flat = [plane.point for plane in weighty if not plane.slope]
    if any(min(abs(plane.margin(point)) for plane in planes) > _MARGIN for point in flat):
        run.warn(
            "missed-region",
            "A search met failure away from the design points, where g has no gradient. "
            "pf may be too low. Use the default icered.",
        )


def _directions(rng: np.random.Generator, count: int, dimension: int) -> Array:
    """Unit vectors in opposite pairs, the pairs at right angles as far as the dimension allows."""
    pairs = (count + 1) // 2
    half = np.concatenate(
        [
            np.linalg.qr(rng.standard_normal((min(dimension, pairs - done), dimension)).T)[0].T
            for done in range(0, pairs, dimension)
        ]
    )
    return np.stack([half, -half], axis=1).reshape(-1, dimension)[:count]
