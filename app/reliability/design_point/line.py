"""Line sampling: random lines along each design point's direction, each integrated exactly."""

import math
from dataclasses import dataclass, replace

import numpy as np

from app.reliability.design_point.approximation import first_order, modes_of, planes_of
from app.reliability.design_point.bundle import Bundle, combine
from app.reliability.design_point.importance import effort, without_rare_failure
from app.reliability.design_point.search import MOST_STARTS, find_design_points
from app.reliability.errors import BudgetExhausted, Interrupted
from app.reliability.evidence import Estimate, Status
from app.reliability.run import Run
from app.reliability.settings import whole

_FEWEST_LINES = 4
#: Later batches add a quarter, up to this many times the first.
_GROWTH = 10
_MONTE_CARLO_BATCH = 1000
#: If this many lines meet no failure, the direction is of no use.
_MOST_EMPTY_LINES = 2000


@dataclass(frozen=True)
class Settings:
    """`samples` lines in the first batch, after `starts` searches for design points."""

    samples: int = whole(20, least=_FEWEST_LINES)
    starts: int = whole(7, most=MOST_STARTS)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Find the design points, and add lines until the target cv is met."""
    survey = find_design_points(run, settings.starts)
    planes = planes_of(survey)
    if survey.origin_fails or not planes:
        return without_rare_failure(run, survey, _MONTE_CARLO_BATCH)
    log_probabilities = first_order(planes)
    counts = np.ceil(effort(log_probabilities) * settings.samples * len(planes) - 1e-3)
    bundles = [Bundle(plane, planes) for plane in planes]
    status: Status = "converged"
    try:
        while not _is_enough(run, bundles):
            if bundles[0].count >= _MOST_EMPTY_LINES and not run.offered.probability:
                return Estimate(None, status="stalled")
            for bundle, count in zip(bundles, counts, strict=True):
                more = min(bundle.count // 4, _GROWTH * count) if bundle.count else count
                bundle.extend(run, max(int(more), _FEWEST_LINES))
            run.offer(combine(bundles))
    except (BudgetExhausted, Interrupted) as stop:
        status = "budget" if isinstance(stop, BudgetExhausted) else "interrupted"

    result = replace(combine(bundles), status=status)
    if not result.probability:
        return result
    for bundle in bundles:
        bundle.report(run, result)
    shares = np.array([bundle.log_probability for bundle in bundles])
    parts = tuple(bundle.lines() for bundle in bundles)
    return replace(result, parts=parts, modes=modes_of(planes, shares))


def _is_enough(run: Run, bundles: list[Bundle]) -> bool:
    """Whether the cv meets the target even at the upper end of what so few lines can tell."""
    result = run.offered
    if result.cv is None or not result.probability:
        return False
    if result.cv * (1 + 2 / math.sqrt(sum(bundle.count for bundle in bundles))) > run.target_cv:
        return False
    return all(bundle.is_settled(run.target_cv * result.probability) for bundle in bundles)
