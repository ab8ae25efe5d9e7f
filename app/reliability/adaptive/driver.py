"""The default iCEred: find the modes, then take lines if they suit, or else fit and sample."""

import math
from dataclasses import dataclass

import numpy as np

from app.reliability.adaptive.attempts import fit_and_sample
from app.reliability.adaptive.levels import climb, sharpen
from app.reliability.adaptive.lines import integrate
from app.reliability.adaptive.proposal import Proposal
from app.reliability.adaptive.sampling import sample
from app.reliability.adaptive.search import Search
from app.reliability.adaptive.subspace import informed_axes, unit_rows
from app.reliability.evidence import Estimate
from app.reliability.run import Run
from app.reliability.settings import whole

_SAMPLES, _FIRST_SAMPLES = 100, 15
_FIRST_GRADIENTS = 4


@dataclass(frozen=True)
class Settings:
    """`samples` is the least size of a level. By default, the evidence alone sets it."""

    samples: int | None = whole(None, least=10, most=10**6)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Estimate pf with as few calls as the values and gradients seen so far allow."""
    samples = settings.samples or _SAMPLES
    search, prior = Search(run), Proposal.prior(run.dimension)
    climbed = None
    if not _first_level(run, search, settings.samples or _FIRST_SAMPLES):
        climbed = climb(run, prior, samples)
        if climbed.proposal is prior:
            return sample(search, prior, None).estimate
        search.sampled = climbed.rough if climbed.arrived else None

    while True:
        search.probe()
        known = len(search.found)
        if by_lines := integrate(run, search):
            return by_lines
        if not search.gained(known):
            break

    if not search.wary:
        search.probe(wary=True)
    if not search.modes:
        climbed = climbed or climb(run, prior, samples)
        if not climbed.rough:
            return search.gave_up()
    components = climbed.proposal.components if climbed and climbed.rough else ()
    return fit_and_sample(search, components, samples)


def _first_level(run: Run, search: Search, samples: int) -> bool:
    """Draw from the prior, and descend from the origin and from the samples that weigh most.

    Returns whether design points can stand in for the levels between the prior and failure. They
    cannot where failure is common, or where g falls in more directions than these could follow.
    """
    points = run.rng.standard_normal((samples + 1, run.dimension))
    points[0] = 0
    values = run.values(points)
    if values[0] <= 0:
        search.possible = False
        return False
    smoothing = sharpen(values[1:], np.zeros(samples), samples, math.inf)
    lowest = np.argsort((values[1:] / values[0]).round(6), kind="stable")
    chosen = np.append(0, 1 + lowest[: _FIRST_GRADIENTS - 1])
    gradients = run.gradients(points[chosen])
    run.level(
        stage="prior",
        samples=len(points),
        gradients=len(chosen),
        smoothing=smoothing if smoothing < math.inf else None,
        rank=len(informed_axes(unit_rows(gradients))),
        components=1,
    )
    search.start_from(points[chosen], values[chosen], gradients)
    search.follow(points, values, _FIRST_GRADIENTS)
    scattered = len(search.found) > 5 and search.shortfalls(points, values).max() > 1
    return not scattered and bool(np.mean(values <= 0) <= 0.25)
