"""Importance sampling from a mixture of unit Gaussians, one at each design point."""

from dataclasses import dataclass, replace

import numpy as np

from app.reliability.design_points import nearest_plane
from app.reliability.diagnostics import check_weights, explore_all_around
from app.reliability.evidence import Draws, Estimate
from app.reliability.modes import listed_modes, masses
from app.reliability.proposals import Gaussian, Mixture, evened
from app.reliability.run import Run
from app.reliability.sampling import RunningEstimate, sample_to_target
from app.reliability.settings import whole
from app.reliability.starts import MOST_STARTS, find_design_points, without_rare_failure
from app.reliability.weights import normalised


@dataclass(frozen=True)
class Settings:
    """`samples` a batch, after `starts` searches for design points."""

    samples: int = whole(100)
    starts: int = whole(13, most=MOST_STARTS)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Find the design points, and sample around them until the target cv is met."""
    found = find_design_points(run, settings.starts)
    if found.origin_fails or not found.planes:
        return without_rare_failure(run, found, settings.samples)
    planes, shares = found.planes, masses(found.planes)
    proposal = Mixture(tuple(Gaussian.around(plane.point) for plane in planes), evened(shares))
    with run.stage("exploration"):
        explored = explore_all_around(run, float(shares.sum()))
    running = RunningEstimate(run.dimension)
    with run.stage("sampling"):
        result = sample_to_target(run, proposal, running, batch=settings.samples)
    check_weights(run, result, proposal, running, explored)
    for draws in result.parts:
        if isinstance(draws, Draws) and len(draws.kept):
            weights = normalised(draws.log_weights[draws.kept])
            shares = np.bincount(nearest_plane(planes, draws.points), weights, len(planes))
    return replace(result, modes=listed_modes(planes, shares))
