"""The final stage that assumes nothing of g: importance sampling from the fitted mixture."""

from dataclasses import dataclass

import numpy as np

from app.reliability.adaptive.modes import grouped
from app.reliability.adaptive.precision import average
from app.reliability.adaptive.proposal import Proposal
from app.reliability.adaptive.search import Search
from app.reliability.adaptive.summary import with_subspace
from app.reliability.evidence import KEPT_COORDINATES, DrawLog, Estimate
from app.reliability.limit_state import Array

_BATCH, _LEAST = 64, 250
#: The weights count as heavy-tailed while one of them holds this share of their squares.
HEAVY = 0.4


@dataclass(frozen=True)
class Sampled:
    """How sampling ended.

    Attributes:
        estimate: From all of its samples.
        trouble: The code of the diagnostic that the weights fail, if any.
        points: The failed samples of greatest weight, shape (m, d).
        values: g at those, shape (m,).
    """

    estimate: Estimate
    trouble: str | None
    points: Array
    values: Array


def sample(search: Search, proposal: Proposal, patience: int | None) -> Sampled:
    """Sample until the target cv is met.

    Args:
        search: The run, the modes among which pf is shared out, and the levels' estimate.
        proposal: What to draw from.
        patience: After how many samples to give up on an inefficient proposal. With None, no
            trouble ends the sampling early.
    """
    run, modes = search.run, search.modes
    log, terms = DrawLog(run.dimension), np.empty(0)
    grouping, by_mode = grouped(run, modes), np.zeros(len(modes))
    heaviest = (np.empty((0, run.dimension)), np.empty(0), np.empty(0))
    normals = np.vstack([component.normals for component in proposal.components])[:200]
    blank = with_subspace(Estimate(None), normals)
    while True:
        count = min(max(_BATCH, log.count // 8), max(_BATCH, KEPT_COORDINATES // run.dimension))
        points = proposal.mixture.draw(run.rng, count)
        values, log_weights = run.values(points), proposal.mixture.log_weights(points)
        log.add(points, values, log_weights)
        weights = np.exp(np.where(values <= 0, log_weights, -np.inf))
        terms = np.append(terms, weights)
        heaviest = _heaviest(heaviest, (points, values, weights))
        if modes:
            owners = np.argmin([plane.margin(points) for plane in modes], axis=0)
            by_mode += np.bincount(owners, weights, len(modes))
        if not terms.any():
            if log.count >= (patience or 2000):
                return Sampled(Estimate(None, status="stalled"), "no-subspace", *heaviest[:2])
            continue

        result = average(terms)
        estimate = Estimate(
            result.mean,
            result.cv,
            interval=result.interval(),
            parts=(log.draws(),),
            modes=grouping.listed(by_mode),
            basis=blank.basis,
            eigenvalues=blank.eigenvalues,
        )
        run.offer(estimate)
        if log.count < _LEAST:
            continue
        trouble = None
        if result.dominance > HEAVY:
            trouble = "heavy-tails"
        elif result.contradicts(search.sampled):
            trouble = "disagreement"
        elif result.cv**2 * log.count > 20 and log.count >= (patience or 0):
            trouble = "no-subspace"
        if (trouble and patience) or result.cv <= run.target_cv:
            return Sampled(estimate, trouble, *heaviest[:2])


def _heaviest(old: tuple[Array, ...], new: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Keep the eight failed samples of greatest weight, as points, values and weights."""
    points, values, weights = (np.concatenate(pair) for pair in zip(old, new, strict=True))
    order = np.argsort(-weights, kind="stable")[: min(8, np.count_nonzero(weights))]
    return points[order], values[order], weights[order]
