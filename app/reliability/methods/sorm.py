"""The second-order reliability method: the probability beyond a paraboloid at each design point."""

import numpy as np
from scipy.special import log_ndtr

from app.reliability.curvatures import (
    CurvatureProduct,
    curvature_product,
    find_curvatures,
    log_beyond_paraboloid,
)
from app.reliability.design_points import Plane
from app.reliability.evidence import Estimate
from app.reliability.methods.form import Settings, approximate, check_approximation, note_limits
from app.reliability.run import Run
from app.reliability.starts import find_design_points, without_design_point

__all__ = ["Settings", "estimate"]

#: What the sampled curvatures may leave uncertain in pf, as the usual cv; and the ratio in pf by
#: which g may depart from the paraboloid.
_LARGEST_ERROR, _TOLERATED_RATIO = 0.05, 1.3
#: At an index times curvature of -1, the surface keeps its distance from the origin.
_NEARLY_SPHERE = 0.9


def estimate(run: Run, settings: Settings) -> Estimate:
    """Find the design points, and take g as quadratic at each."""
    note_limits(run, "SORM", settings.starts)
    found = find_design_points(run, settings.starts)
    if not (planes := found.planes):
        return without_design_point(run, found)
    linear = approximate(run, planes, log_ndtr([-plane.index for plane in planes]), "form")
    run.note(f"Without curvatures, FORM gives pf = {linear.probability:.4g}.")
    with run.stage("curvatures"):
        products = [curvature_product(run, plane) for plane in planes]
        beyond = [_log_beyond(run, *pair) for pair in zip(planes, products, strict=True)]
    result = approximate(run, planes, np.array(beyond), "sorm")
    check_approximation(
        run, planes, lambda offsets: np.sum(offsets * products[0](offsets), 1) / 2, _TOLERATED_RATIO
    )
    return result


def _log_beyond(run: Run, plane: Plane, product: CurvatureProduct) -> float:
    curvatures = find_curvatures(run, plane, product)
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
    return log_beyond_paraboloid(plane.index, curvatures.values, curvatures.counts)
