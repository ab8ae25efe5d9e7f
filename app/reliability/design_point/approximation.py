"""What FORM and SORM share: from a local model at each design point to an estimate."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from app.reliability.batches import values_at
from app.reliability.design_point.cells import across, log_own_shares
from app.reliability.design_point.descent import Tangent
from app.reliability.design_point.outposts import unexplained
from app.reliability.design_point.search import Survey
from app.reliability.evidence import Estimate, Lines, Mode
from app.reliability.limit_state import Array
from app.reliability.progress import warn_of_plateau
from app.reliability.run import Run
from app.reliability.weights import log_mean, log_sum, normalised

_PROBES = 12
#: Another design point is worth a warning if it may add this share to pf.
_MISSED_SHARE = 0.1
#: How many coordinates the lines that stand for a tangent plane may take, and how many lines.
_COORDINATES, _MOST_LINES = 400_000, 400


def planes_of(survey: Survey) -> list[Tangent]:
    """The tangent planes to work with; only the nearest where the origin fails."""
    planes = list(survey.found)
    for corner in survey.corners:
        if not any(corner.faces(plane) for plane in planes):
            planes.append(corner)
    return planes[:1] if survey.origin_fails else planes


def first_order(planes: Sequence[Tangent]) -> Array:
    """The log of the probability beyond each plane, with each overlap given to one of them."""
    return log_ndtr([-plane.index for plane in planes]) + log_own_shares(planes)


def modes_of(planes: Sequence[Tangent], log_probabilities: Array) -> tuple[Mode, ...]:
    """The design points with their shares, the largest first."""
    shares = normalised(log_probabilities)
    modes = (Mode(float(share), plane.point) for share, plane in zip(shares, planes, strict=True))
    return tuple(sorted(modes, key=lambda mode: -round(mode.share, 6)))


def without_design_point(run: Run, survey: Survey) -> Estimate:
    """The answer where no search reached g = 0."""
    if survey.crossed:
        run.warn(
            "no-design-point",
            "g changes sign, but no search reached g = 0: it may jump, or have no useful gradient "
            "there. Use a method that needs no design point, such as icered or subset.",
        )
        return Estimate(None, status="stalled")
    if survey.origin_fails:
        run.note("Every point that was tried fails.")
        return Estimate(1.0)
    if survey.flat:
        warn_of_plateau(run)
    return Estimate(None, status="no-failure")


def approximate(run: Run, survey: Survey, log_probabilities: Array) -> Estimate:
    """The estimate from each plane's probability. Lines through the planes are its evidence."""
    planes = planes_of(survey)
    if any(plane is corner for plane in planes for corner in survey.corners):
        run.warn(
            "corner",
            "A search reached g = 0 but did not converge, as at a corner or a jump of the surface. "
            "A smooth model is poor there. Use a sampling method.",
        )
    return Estimate(
        float(np.exp(log_sum(log_probabilities))),
        status="converged" if survey.found else "stalled",
        modes=modes_of(planes, log_probabilities),
        parts=tuple(map(_as_lines, planes, log_probabilities)),
    )


def check_model(
    run: Run, plane: Tangent, shifts: Callable[[Array], Array], *, factor: float
) -> None:
    """Warn if g at random points of the plane gives a pf that is `factor` away from the model's.

    Args:
        run: Pays for the points.
        plane: The tangent plane at a design point.
        shifts: From offsets within the plane (n, d): how far beyond it the model puts g = 0.
        factor: The ratio that is tolerated, either way.
    """
    if run.dimension == 1:
        return
    offsets = across(run.rng.standard_normal((_PROBES, run.dimension)), plane.direction)
    actual = values_at(run, plane.point + offsets) / plane.steepness
    seen, modelled = (
        log_mean(log_ndtr(-plane.index - shift)) for shift in (actual, shifts(offsets))
    )
    if abs(seen - modelled) > np.log(factor):
        run.warn(
            "poor-approximation",
            "Around the design point, g departs from the approximation: pf may be much "
            f"{'higher' if seen > modelled else 'lower'}. Use a sampling method.",
        )


def check_elsewhere(run: Run, planes: Sequence[Tangent]) -> None:
    """Warn if g changes sign again just beyond the nearest design point, or away from them all."""
    index = planes[0].index
    halfway = np.copysign(ndtri_exp(log_ndtr(-abs(index)) - np.log(2)), index)
    if (run.values(halfway * planes[0].direction[None])[0] <= 0) != (index >= 0):
        run.warn(
            "several-crossings",
            "Just beyond the design point g changes sign again, which the approximation cannot "
            "count. Use a sampling method such as is.",
        )
    if len(unexplained(run, planes, _MISSED_SHARE)[0]):
        run.warn(
            "missed-region",
            "g also changes sign away from the design points that were found, so another one may "
            "matter. Raise `starts`, or use the default icered.",
        )


def note_limits(run: Run, name: str, starts: int) -> None:
    """Say what such an approximation cannot promise."""
    run.note(f"{name} is an approximation, so it has no confidence interval.")
    searched = "one start" if starts == 1 else f"{starts} starts"
    run.note(f"Other design points may exist: the search had {searched}. Raise `starts` to look.")


def _as_lines(plane: Tangent, log_probability: float) -> Lines:
    dimension = len(plane.point)
    count = min(_MOST_LINES, max(4, _COORDINATES // dimension)) // 2
    half = np.random.default_rng(0).standard_normal((count, dimension))
    ones = np.ones(2 * count)
    return Lines(
        direction=plane.direction,
        base_points=across(np.concatenate([half, -half]), plane.direction),
        roots=plane.index * ones,
        slopes=-plane.steepness * ones,
        values=plane.value * ones,
        log_weights=(log_probability - log_ndtr(-plane.index) - np.log(2 * count)) * ones,
    )
