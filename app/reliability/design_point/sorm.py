"""The second-order reliability method: the probability beyond a paraboloid at each design point."""

from functools import partial

import numpy as np

from app.reliability.design_point.approximation import (
    approximate,
    check_elsewhere,
    check_model,
    first_order,
    note_limits,
    planes_of,
    without_design_point,
)
from app.reliability.design_point.cells import log_own_shares
from app.reliability.design_point.curvature import Curvatures, bend, find_curvatures
from app.reliability.design_point.descent import Tangent
from app.reliability.design_point.form import Settings
from app.reliability.design_point.paraboloid import log_beyond_paraboloid
from app.reliability.design_point.search import find_design_points
from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array
from app.reliability.run import Run

__all__ = ["Settings", "estimate"]

_LARGEST_ERROR = 0.05
#: At an index times curvature of -1, the surface keeps its distance from the origin.
_NEARLY_SPHERE = 0.9


def estimate(run: Run, settings: Settings) -> Estimate:
    """Find the design points, and take g as quadratic at each."""
    note_limits(run, "SORM", settings.starts)
    survey = find_design_points(run, settings.starts)
    planes = planes_of(survey)
    if not planes:
        return without_design_point(run, survey)
    linear = approximate(run, survey, first_order(planes))
    run.offer(linear)
    run.note(f"Without curvatures, FORM gives pf = {linear.probability:.4g}.")
    beyond = [_second_order(run, plane) for plane in planes]
    result = approximate(run, survey, beyond + log_own_shares(planes))
    run.offer(result)
    check_elsewhere(run, planes)
    check_model(run, planes[0], partial(_shifts, run, planes[0]), factor=1.3)
    return result


def _second_order(run: Run, plane: Tangent) -> float:
    curvatures = find_curvatures(run, plane)
    _check(run, plane, curvatures)
    return log_beyond_paraboloid(plane.index, curvatures.values, curvatures.counts)


def _check(run: Run, plane: Tangent, curvatures: Curvatures) -> None:
    if np.any(plane.index * curvatures.values <= -_NEARLY_SPHERE):
        run.warn(
            "saddle",
            "Beside the point that the search found, g = 0 is about as near to the origin, or "
            "nearer, so no paraboloid stands for it. Raise `starts`, or use a sampling method.",
        )
    if curvatures.error > _LARGEST_ERROR:
        run.warn(
            "many-curvatures",
            f"The many curvatures leave pf uncertain by about {curvatures.error:.0%}, besides the "
            "approximation's own error. Use a sampling method.",
        )
    elif curvatures.error >= 1e-3:
        run.note(f"The small curvatures were sampled, to {curvatures.error:.1%} of pf.")


def _shifts(run: Run, plane: Tangent, offsets: Array) -> Array:
    return np.sum(offsets * bend(run, plane, offsets), axis=1) / 2
