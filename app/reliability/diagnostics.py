"""Checks that an estimate's samples cover the failure domain, which its cv cannot tell."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from app.reliability.evidence import Draws, Estimate, Samples
from app.reliability.limit_state import Array
from app.reliability.proposals import Gaussian, Proposal
from app.reliability.run import Run
from app.reliability.sampling import RunningEstimate
from app.reliability.weights import effective_size, log_sum, normalised, pareto_shape

#: Enough exploration samples to meet a missed region twice, and few beside a level of 1,000.
_EXPLORATION_SAMPLES = 200
#: In higher dimension, a few samples of a wider prior carry no weight.
MOST_EXPLORED_DIMENSION = 20
#: Missed probability matters above this many standard errors, and this share of pf.
_ERRORS, _SHARE = 2.0, 0.03
#: Fewer effective failed samples than this cannot judge their own variance.
FEWEST_EFFECTIVE = 10
#: The failed samples' second moment along an axis of the proposal, over the proposal's own. From
#: 2 on, the weights of a Gaussian target have no variance; the rest is room for noise.
_WIDEST = 2.5
#: Weights are degenerate beyond this Pareto shape, if the largest also holds this share of pf.
_HEAVY_SHAPE, _HEAVY_SHARE = 0.7, 0.1
#: A tangent plane is a sign of failure if its sample lies this near to it, and it holds this share
#: of pf. It takes so many of them to warn, and those of one level may take so many coordinates.
_NEAR_PLANE, _PLANE_SHARE, _FEWEST_PLANES, _PLANE_COORDINATES = 2.5, 0.1, 3, 200_000


def explore(run: Run, proposal: Proposal) -> list[Draws]:
    """A few samples that only check an estimate; none if the calls are nearly used up."""
    if run.remaining < _EXPLORATION_SAMPLES:
        return []
    running = RunningEstimate(run.dimension)
    running.sample(run, proposal, _EXPLORATION_SAMPLES)
    return [part for part in running.estimate().parts if isinstance(part, Draws)]


def explore_all_around(run: Run, probability: float) -> list[Draws]:
    """Samples of a prior widened to reach, in any direction, a failure this likely."""
    if run.dimension > MOST_EXPLORED_DIMENSION or not 0 < probability < 0.5:
        return []
    deviation = math.sqrt(1 + (1 - ndtri(probability)) ** 2 / run.dimension)
    ones = np.ones(run.dimension)
    return explore(run, Gaussian(np.diag(ones), 0 * ones, deviation * ones))


def warn_if_missed(run: Run, estimate: Estimate, others: Draws, unseen: NDArray[np.bool_]) -> None:
    """Warn if failed samples that the estimate's own samples never came near hold much probability.

    Args:
        run: Takes the warning.
        estimate: The estimate in doubt.
        others: Exploration samples, from another density.
        unseen: For each of their kept points, whether it lies outside the estimate's samples.
    """
    if not estimate.probability or estimate.cv is None:
        return
    # The heaviest is left out, so that no single sample can raise the alarm.
    log_missed = log_sum(np.sort(others.log_weights[others.kept][unseen])[:-1])
    share = math.exp(min(log_missed - math.log(estimate.probability), 100))
    if share > max(_ERRORS * estimate.cv, _SHARE):
        run.warn(
            "missed-region",
            "Other samples failed where those of the estimate never came, and would add about "
            f"{math.exp(log_missed):.1g} to pf. It is probably too low: there may be another "
            "failure mode. Use the default icered, which searches for them.",
        )


def check_weights(
    run: Run,
    estimate: Estimate,
    proposal: Proposal,
    running: RunningEstimate,
    explored: Sequence[Draws],
) -> None:
    """Warn if a few weights decide an importance-sampling estimate, or larger ones were missed."""
    for others in explored:
        unseen = proposal.log_ratios(others.points) > running.largest_log_ratio
        warn_if_missed(run, estimate, others, unseen)
    for part in estimate.parts:
        if isinstance(part, Draws) and estimate.interval is None and _is_degenerate(part):
            run.warn(
                "degenerate-weights",
                "A few samples carry much of the estimate, so its cv is unreliable and pf may be "
                "too low. Use more --samples, or the default icered.",
            )


def check_width(run: Run, estimate: Estimate, proposal: Gaussian) -> None:
    """Warn if the failure domain is so much wider than the proposal that the cv means nothing."""
    for part in estimate.parts:
        if not isinstance(part, Draws) or len(part.kept) < 2 or not len(proposal.axes):
            continue
        local = (part.points @ proposal.axes.T - proposal.means) / proposal.deviations
        log_weights = part.log_weights[part.kept]
        log_weights[np.argmax(log_weights)] = -np.inf
        if np.max(normalised(log_weights) @ local**2) > _WIDEST:
            run.warn(
                "narrow-proposal",
                "The proposal has shrunk to a part of the failure domain, so pf and its cv are "
                "probably too low. Use more --samples, or the default icered.",
            )


def near_tangents(level: Samples, gradients: Array) -> tuple[Array, Array]:
    """The directions (k, d) and indices (k,) of the tangent planes that lie near their samples."""
    lengths = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
    near = np.flatnonzero(np.abs(level.values) < _NEAR_PLANE * lengths)
    near = near[: max(_FEWEST_PLANES, _PLANE_COORDINATES // gradients.shape[1])]
    directions = -gradients[near] / lengths[near, None]
    along = np.sum(directions * level.points[near], axis=1)
    return directions, along + level.values[near] / lengths[near]


def check_tangents(run: Run, estimate: Estimate, tangents: Sequence[tuple[Array, Array]]) -> None:
    """Warn of likely tangent planes that face away from all the failed samples of the estimate.

    A convex failure domain lies beyond each of its tangent planes, so it never raises this.
    """
    failed = [part.points for part in estimate.parts if isinstance(part, Draws)]
    if not estimate.probability or not tangents or not failed or not len(failed[0]):
        return
    directions, indices = (np.concatenate(column) for column in zip(*tangents, strict=True))
    reach = directions @ failed[0][:1000].T
    likely = (indices > 0) & (ndtr(-indices) > _PLANE_SHARE * estimate.probability)
    unvisited = (reach.max(axis=1) < indices) & (reach.mean(axis=1) < indices / 2)
    if np.count_nonzero(likely & unvisited) >= _FEWEST_PLANES:
        run.warn(
            "missed-region",
            "Gradients of the early levels pointed to failure where the last proposal never "
            "came. pf is probably too low: there may be another failure mode. Drop --preset "
            "paper: the default icered keeps several.",
        )


def warn_of_plateau(run: Run) -> None:
    """Say that nothing showed the way to failure."""
    run.warn(
        "flat",
        "g had one value at most of the points that were tried, so little showed the way to "
        "failure. If g is capped, remove the cap; otherwise try more --samples, or --method mc.",
    )


def _is_degenerate(part: Draws) -> bool:
    log_weights = part.log_weights[part.values <= 0]
    if not len(log_weights):
        return False
    if effective_size(log_weights) < FEWEST_EFFECTIVE:
        return True
    largest = math.exp(log_weights.max() - log_sum(log_weights))
    return largest > _HEAVY_SHARE and (pareto_shape(log_weights) or 0.0) > _HEAVY_SHAPE
