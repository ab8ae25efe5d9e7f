"""Checks that an estimate's samples cover the failure domain, which its cv cannot tell."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from app.reliability.cross_entropy.gaussian import SubspaceGaussian
from app.reliability.evidence import Draws, Estimate
from app.reliability.run import Run
from app.reliability.sampling import Proposal, Tally
from app.reliability.weights import effective_size, log_sum, normalised, pareto_shape

SCOUTS = 200
#: In higher dimension, a few samples of a wider prior carry no weight.
MOST_SCOUTED_DIMENSION = 20
#: Missed probability matters above this many standard errors, and this share of pf.
_ERRORS, _SHARE = 2.0, 0.03
_FEWEST_EFFECTIVE = 10
#: The failed samples' second moment along an axis of the proposal, over the proposal's own.
_WIDEST = 2.5
_HEAVY_SHAPE, _HEAVY_SHARE = 0.7, 0.1


def scout(run: Run, proposal: Proposal) -> list[Draws]:
    """A few samples that only check an estimate; none if the calls are nearly used up."""
    if run.remaining < SCOUTS:
        return []
    tally = Tally(run.dimension)
    tally.sample(run, proposal, SCOUTS)
    return [part for part in tally.estimate().parts if isinstance(part, Draws)]


def scout_all_around(run: Run, probability: float) -> list[Draws]:
    """Scouts from a prior widened to reach, in any direction, a failure this likely."""
    if run.dimension > MOST_SCOUTED_DIMENSION or not 0 < probability < 0.5:
        return []
    deviation = math.sqrt(1 + (1 - ndtri(probability)) ** 2 / run.dimension)
    ones = np.ones(run.dimension)
    return scout(run, SubspaceGaussian(np.diag(ones), 0 * ones, deviation * ones))


def warn_if_missed(run: Run, estimate: Estimate, scouts: Draws, unseen: NDArray[np.bool_]) -> None:
    """Warn if failed scouts that the estimate's own samples never came near hold much probability.

    Args:
        run: Takes the warning.
        estimate: The estimate in doubt.
        scouts: Samples from another density.
        unseen: For each of their kept points, whether it lies outside the estimate's samples.
    """
    if not estimate.probability or estimate.cv is None:
        return
    # The heaviest is left out, so that no single sample can raise the alarm.
    log_missed = log_sum(np.sort(scouts.log_weights[scouts.kept][unseen])[:-1])
    share = math.exp(min(log_missed - math.log(estimate.probability), 100))
    if share > max(_ERRORS * estimate.cv, _SHARE):
        run.warn(
            "missed-region",
            "Other samples failed where those of the estimate never came, and would add about "
            f"{math.exp(log_missed):.1g} to pf. It is probably too low: there may be another "
            "failure mode. Use the default icered, which searches for them.",
        )


def check_weights(
    run: Run, estimate: Estimate, proposal: Proposal, tally: Tally, scouts: Sequence[Draws]
) -> None:
    """Warn if a few weights decide an importance-sampling estimate, or larger ones were missed."""
    for others in scouts:
        unseen = proposal.log_ratios(others.points) > tally.largest_log_ratio
        warn_if_missed(run, estimate, others, unseen)
    for part in estimate.parts:
        if isinstance(part, Draws) and estimate.interval is None and _is_degenerate(part):
            run.warn(
                "degenerate-weights",
                "A few samples carry much of the estimate, so its cv is unreliable and pf may be "
                "too low. Use more --samples, or the default icered.",
            )


def check_width(run: Run, estimate: Estimate, proposal: SubspaceGaussian) -> None:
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


def _is_degenerate(part: Draws) -> bool:
    log_weights = part.log_weights[part.values <= 0]
    if not len(log_weights):
        return False
    if effective_size(log_weights) < _FEWEST_EFFECTIVE:
        return True
    largest = math.exp(log_weights.max() - log_sum(log_weights))
    return largest > _HEAVY_SHARE and (pareto_shape(log_weights) or 0.0) > _HEAVY_SHAPE
