"""Line sampling along the design points' directions, through base points of the prior."""

from dataclasses import dataclass

import numpy as np

from app.reliability.design_points import ROUGH
from app.reliability.errors import BudgetExhausted
from app.reliability.evidence import Estimate
from app.reliability.lines import FEWEST_LINES, LineSample, LineSampler, Paraboloid, misplaced
from app.reliability.run import Run
from app.reliability.settings import whole
from app.reliability.starts import MOST_STARTS, find_design_points, without_rare_failure
from app.reliability.weights import average

#: As `mc` has it.
_MONTE_CARLO_BATCH = 1000
#: If this many lines meet no failure, the direction is of no use.
_MOST_EMPTY_LINES = 2000
#: What a line usually costs at most. A first batch is cut to fit the cap on calls.
_CALLS_A_LINE = 3
#: Who chooses lines takes g for nearly flat, so the line that was not met is off by half the mean.
_UNSEEN = 0.5
#: Lines run along a design point's direction, whose error adds to their scatter.
_SEARCH_TOLERANCE = ROUGH / 3


@dataclass(frozen=True)
class Settings:
    """`samples` lines for each design point at first, after `starts` searches for those."""

    samples: int = whole(20, least=FEWEST_LINES)
    starts: int = whole(7, most=MOST_STARTS)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Find the design points, and add lines until the target cv is met."""
    found = find_design_points(run, settings.starts, _SEARCH_TOLERANCE)
    if found.origin_fails or not found.planes:
        return without_rare_failure(run, found, _MONTE_CARLO_BATCH)
    sampler = LineSampler([Paraboloid.flat(plane) for plane in found.planes], unseen=_UNSEEN)
    least = settings.samples * len(found.planes)
    with run.stage("lines"):
        if (affordable := run.remaining // _CALLS_A_LINE) < least:
            if affordable >= FEWEST_LINES:
                run.offer(sampler.estimate(sampler.draw(run, affordable)))
            raise BudgetExhausted
        for lines, batch in sampler.batches(run, sampler.draw(run, least), least):
            if len(lines) >= _MOST_EMPTY_LINES and not lines.terms.any():
                return Estimate(None, status="stalled")
            _check(run, sampler, batch)
    if average(lines.terms).heavy_tailed:
        run.warn(
            "degenerate-weights",
            "A few lines carry much of the estimate, so its cv is unreliable. Ask for a lower "
            "--target-cv, or use the default icered.",
        )
    return run.offered


def _check(run: Run, sampler: LineSampler, batch: LineSample) -> None:
    """Warn of what a batch shows against the method's assumptions."""
    if len(misplaced(run, sampler.planes, batch)):
        run.warn(
            "several-crossings",
            "A line crosses g = 0 more than once, which line sampling cannot count: there may "
            "be another failure mode, or a bounded one. Use the default icered, or is.",
        )
    distances = np.hypot(np.linalg.norm(batch.base_points, axis=1), np.maximum(batch.roots, 0))
    indices = np.array([plane.index for plane in sampler.planes])[batch.owners]
    if len(nearer := distances[distances < indices - _SEARCH_TOLERANCE]):
        run.warn(
            "missed-region",
            f"A line fails at {nearer.min():.2f} from the origin, nearer than its design point: "
            "there is another failure mode. Raise `starts`, or use the default icered.",
        )
