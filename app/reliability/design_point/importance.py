"""Importance sampling from a mixture of unit Gaussians, one at each design point."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr

from app.reliability.coverage import check_weights, scout_all_around
from app.reliability.cross_entropy.gaussian import SubspaceGaussian
from app.reliability.design_point.approximation import (
    first_order,
    modes_of,
    planes_of,
    without_design_point,
)
from app.reliability.design_point.descent import Tangent
from app.reliability.design_point.search import MOST_STARTS, Survey, find_design_points
from app.reliability.evidence import Draws, Estimate
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.sampling import Tally, sample_to_target
from app.reliability.settings import whole
from app.reliability.weights import log_sum, normalised

#: This share of the samples is split evenly, in case FORM misjudges a design point's probability.
_EVEN_SHARE = 0.2


@dataclass(frozen=True)
class Settings:
    """`samples` a batch, after `starts` searches for design points."""

    samples: int = whole(100)
    starts: int = whole(13, most=MOST_STARTS)


@dataclass(frozen=True)
class Mixture:
    """Unit Gaussians at `centres` (k, d), with `shares` (k,) that add up to 1."""

    centres: Array
    shares: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Fresh points, shape (count, d). One more normal number a point picks its component."""
        normal = rng.standard_normal((count, 1 + self.centres.shape[1]))
        components = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(normal[:, 0]))
        return normal[:, 1:] + self.centres[components]

    def log_ratios(self, points: Array) -> Array:
        """The log of the prior's density over this one's, shape (n,)."""
        exponents = points @ self.centres.T - np.sum(self.centres**2, axis=1) / 2
        return -logsumexp(exponents + np.log(self.shares), axis=1)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Find the design points, and sample around them until the target cv is met."""
    survey = find_design_points(run, settings.starts)
    planes = planes_of(survey)
    if survey.origin_fails or not planes:
        return without_rare_failure(run, survey, settings.samples)
    log_probabilities = first_order(planes)
    proposal = Mixture(np.array([plane.point for plane in planes]), effort(log_probabilities))
    scouts = scout_all_around(run, float(np.exp(log_sum(log_probabilities))))
    tally = Tally(run.dimension)
    result = sample_to_target(run, proposal, tally, batch=settings.samples)
    check_weights(run, result, proposal, tally, scouts)
    for part in result.parts:
        if isinstance(part, Draws) and len(part.kept):
            log_probabilities = _by_nearest_plane(planes, part)
    return replace(result, modes=modes_of(planes, log_probabilities))


def effort(log_probabilities: Array) -> Array:
    """The share of the samples that each design point gets."""
    shares = normalised(log_probabilities)
    return (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)


def without_rare_failure(run: Run, survey: Survey, batch: int) -> Estimate:
    """Where no design point stands between the origin and failure: Monte Carlo, if any failed."""
    if not survey.origin_fails and not survey.crossed:
        return without_design_point(run, survey)
    reason = "The median inputs fail" if survey.origin_fails else "No search reached g = 0"
    run.note(f"{reason}, so the estimate is by plain Monte Carlo.")
    prior = SubspaceGaussian.prior(run.dimension)
    return sample_to_target(run, prior, Tally(run.dimension), batch=batch)


def _by_nearest_plane(planes: list[Tangent], draws: Draws) -> Array:
    """The log of the failed samples' probability in each plane's cell."""
    cells = np.argmax([draws.points @ plane.direction - plane.index for plane in planes], axis=0)
    log_weights = draws.log_weights[draws.kept]
    return np.array([log_sum(log_weights[cells == cell]) for cell in range(len(planes))])
