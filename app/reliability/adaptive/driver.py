"""The default iCEred: find the modes, fit a proposal by levels, and integrate."""

import math
from dataclasses import dataclass

import numpy as np

from app.reliability.adaptive.descent import Plane
from app.reliability.adaptive.levels import Climb, climb, log_indicator, next_smoothing
from app.reliability.adaptive.lines import integrate
from app.reliability.adaptive.proposal import Component, Proposal
from app.reliability.adaptive.sampling import Sampled, sample
from app.reliability.adaptive.search import MAX_MODES, Search, masses
from app.reliability.adaptive.subspace import informed_axes, span, unit_rows
from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.settings import whole

_SAMPLES = 100
_FIRST_SAMPLES, _FIRST_GRADIENTS = 15, 4
_ATTEMPTS = 4

WARNINGS = {
    "heavy-tails": "One sample holds much of the variance, even after the proposal was fitted "
    "again, so the cv may be too small. Run again with more --samples, and compare with "
    "--method subset.",
    "no-subspace": "No mixture in a subspace of few dimensions fits the failure domain, so part of "
    "it may have been missed. Compare with --method subset, which needs no such subspace.",
    "many-modes": f"The search stopped at {MAX_MODES} failure modes, and there may be more: pf may "
    "be too low. Compare with --method subset.",
}


@dataclass(frozen=True)
class Settings:
    """`samples` is the least size of a level; by default, the evidence sets it."""

    samples: int | None = whole(None, least=10, most=10**6)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Estimate pf by lines where the evidence allows, and by importance sampling otherwise."""
    samples = settings.samples or _SAMPLES
    search = Search(run)
    points, values = _first_level(run, search, settings.samples or _FIRST_SAMPLES)

    def planes_explain() -> bool:
        return values[0] > 0 and search.shortfalls(points, values).max() < 1

    climbed = None
    if not planes_explain():
        climbed = climb(run, Proposal.prior(run.dimension), samples)
        if climbed.proposal.index is None:
            return sample(run, climbed.proposal, search.modes, None).estimate
        search.sampled = climbed.probability if climbed.arrived else None
    if values[0] > 0:
        search.probe()
    if len(search.found) >= MAX_MODES:
        run.warn("many-modes", WARNINGS["many-modes"])
    if planes_explain() and (lines := integrate(run, search)):
        return lines
    if not search.modes and not (climbed and climbed.probability):
        return Estimate(None, status="no-failure")
    return _fit_and_sample(run, search, climbed, samples, values[0] > 0)


def _first_level(run: Run, search: Search, samples: int) -> tuple[Array, Array]:
    """Draw from the prior, and descend from the origin and from the samples that weigh most."""
    points = run.rng.standard_normal((samples + 1, run.dimension))
    points[0] = 0
    values = run.values(points)
    if values[0] <= 0:
        return points, values
    smoothing = next_smoothing(values[1:], np.zeros(samples), 0.3 * samples, math.inf)
    order = np.argsort(-log_indicator(values[1:], smoothing), kind="stable")
    chosen = np.append(0, 1 + order[: _FIRST_GRADIENTS - 1])
    gradients = run.gradients(points[chosen])
    run.level(
        stage="prior",
        samples=len(points),
        gradients=len(chosen),
        smoothing=smoothing,
        rank=len(informed_axes(unit_rows(gradients))),
        components=1,
    )
    search.start_from(points[chosen], values[chosen], gradients)
    search.follow(points, values, _FIRST_GRADIENTS)
    return points, values


def _fit_and_sample(
    run: Run, search: Search, climbed: Climb | None, samples: int, searching: bool
) -> Estimate:
    components = list(climbed.proposal.components) if climbed and climbed.probability else []
    proposal = Proposal(tuple(components), search.index if search.probability else 4.0)
    included = 0

    def with_new_modes(proposal: Proposal) -> Proposal:
        nonlocal included
        new = [p for p in search.found[included:] if any(p is mode for mode in search.modes)]
        included = len(search.found)
        return proposal.joined(_components(new, search.probability))

    for attempt in range(_ATTEMPTS):
        fitted = climb(run, with_new_modes(proposal), samples * 2**attempt)
        if not fitted.probability:
            return Estimate(None, status="no-failure")
        search.sampled = min(fitted.probability, 0.5)
        if searching:
            search.follow(fitted.last.points, fitted.last.values)
            search.probe()
        if search.gained(included):
            fitted = climb(run, with_new_modes(fitted.proposal), samples * 2**attempt)
        proposal = with_new_modes(fitted.proposal)
        last = attempt == _ATTEMPTS - 1
        sampled = sample(run, proposal, search.modes, None if last else 1000 * 2**attempt)
        if sampled.trouble is None or last:
            break
        if searching:
            search.follow(sampled.points, sampled.values)
        if len(sampled.points) and not search.gained(included):
            proposal = proposal.joined([_patch(run, proposal, sampled)])
    if sampled.trouble:
        run.warn(sampled.trouble, WARNINGS[sampled.trouble])
    return sampled.estimate


def _components(planes: list[Plane], probability: float) -> list[Component]:
    shares = np.minimum(masses(planes) / max(probability, 1e-300), 1.0)
    return [Component.around(p.point, s) for p, s in zip(planes, shares, strict=True)]


def _patch(run: Run, proposal: Proposal, sampled: Sampled) -> Component:
    """A component where the heaviest sample lies, as far as the gradients tell where that is."""
    point = sampled.points[0]
    if run.dimension > 8:
        axes = span(np.vstack([proposal.axes, unit_rows(run.gradients(sampled.points[:1]))]))
        point = point @ axes.T @ axes if len(axes) else point
    return Component.around(point, 0.2)
