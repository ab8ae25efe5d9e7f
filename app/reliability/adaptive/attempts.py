"""Fit and sample; where a diagnostic objects, search and fit again with more effort, then warn."""

import numpy as np
from scipy.special import ndtr

from app.reliability.adaptive.descent import Plane
from app.reliability.adaptive.levels import climb
from app.reliability.adaptive.proposal import Component, Proposal
from app.reliability.adaptive.sampling import sample
from app.reliability.adaptive.search import Search
from app.reliability.adaptive.subspace import span, unit_rows
from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array
from app.reliability.run import Run

_ATTEMPTS = 4
#: How many samples show that the first proposal is inefficient. Each attempt doubles it.
_PATIENCE = 1000

_ADVICE = "Run again with more --samples, and compare with --method subset."
WARNINGS = {
    "heavy-tails": "One sample holds much of the variance, although the proposal was fitted again "
    f"around such samples. pf may be higher than the interval says. {_ADVICE}",
    "no-subspace": "No mixture in a subspace of few dimensions fits the failure domain, so part of "
    f"it may have been missed. {_ADVICE}",
    "disagreement": "The levels and the final samples give estimates that differ by more than "
    f"their errors allow. {_ADVICE}",
    "late-mode": "The final samples kept meeting failure modes that the search had missed. There "
    f"may be more, and pf may be too low. {_ADVICE}",
}


def fit_and_sample(search: Search, components: tuple[Component, ...], samples: int) -> Estimate:
    """Estimate pf by importance sampling, from `components` and one more for each mode."""
    run = search.run
    proposal = Proposal(components, search.index if search.probability else 4.0)
    included = late = 0
    for attempt in range(_ATTEMPTS):
        proposal, included = _fit(search, proposal, included, samples * 2**attempt)
        if not search.sampled:
            return search.gave_up()
        last = attempt == _ATTEMPTS - 1
        sampled = sample(search, proposal, None if last else _PATIENCE * 2**attempt)
        if sampled.trouble is None or last:
            break
        search.follow(sampled.points, sampled.values)
        if search.gained(included):
            late += 1
            search.probe()
        elif sampled.trouble == "heavy-tails":
            proposal = proposal.joined([_patch(run, proposal, sampled.points[0])])
    if sampled.trouble:
        run.warn(sampled.trouble, WARNINGS[sampled.trouble])
    if late == _ATTEMPTS - 1:
        run.warn("late-mode", WARNINGS["late-mode"])
    return sampled.estimate


def _fit(search: Search, proposal: Proposal, included: int, samples: int) -> tuple[Proposal, int]:
    """Run levels with the modes after the first `included`, and again if they lead to new ones."""
    for _ in range(2):
        proposal = _with_modes(proposal, search, search.found[included:])
        included = len(search.found)
        climbed = climb(search.run, proposal, samples)
        proposal, search.sampled = climbed.proposal, climbed.rough
        if not climbed.rough:
            break
        search.follow(climbed.last.points, climbed.last.values)
        if search.index > search.reach or search.gained(included):
            search.probe()
        if not search.gained(included):
            break
    return _with_modes(proposal, search, search.found[included:]), len(search.found)


def _with_modes(proposal: Proposal, search: Search, planes: list[Plane]) -> Proposal:
    """Add components at those planes that matter, and on shoulders that none is near."""
    points = [plane.point for plane in search.relevant(planes)]
    points += search.shoulders([*points, *(c.gaussian.mean for c in proposal.components)])
    masses = ndtr(-np.array([np.linalg.norm(point) for point in points]))
    shares = np.minimum(masses / max(search.probability, 1e-300), 1.0)
    return proposal.joined(list(map(Component.around, points, shares)))


def _patch(run: Run, proposal: Proposal, point: Array) -> Component:
    """A component at a sample of great weight, without its coordinates that g does not feel."""
    axes = span(np.vstack([proposal.axes, unit_rows(run.gradients(point[None]))]))
    return Component.around(point @ axes.T @ axes if len(axes) else point, 0.2)
