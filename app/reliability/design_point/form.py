"""The first-order reliability method: the probability beyond the design points' tangent planes."""

from dataclasses import dataclass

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
from app.reliability.design_point.search import MOST_STARTS, find_design_points
from app.reliability.evidence import Estimate
from app.reliability.run import Run
from app.reliability.settings import whole


@dataclass(frozen=True)
class Settings:
    """`starts` counts the searches for design points: the first is from the origin."""

    starts: int = whole(1, most=MOST_STARTS)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Find the design points, and take g as linear at each."""
    note_limits(run, "FORM", settings.starts)
    survey = find_design_points(run, settings.starts)
    planes = planes_of(survey)
    if not planes:
        return without_design_point(run, survey)
    result = approximate(run, survey, first_order(planes))
    run.offer(result)
    check_elsewhere(run, planes)
    check_model(run, planes[0], lambda offsets: np.zeros(len(offsets)), factor=1.5)
    return result
