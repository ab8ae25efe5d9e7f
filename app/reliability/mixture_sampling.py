"""The default method's importance sampling, which assumes nothing of the shape of g.

Where a diagnostic objects to the weights, it searches and fits again with more effort, then warns.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from app.reliability.design_points import nearest_plane
from app.reliability.evidence import DrawLog, Draws, Estimate, Samples, kept_points
from app.reliability.limit_state import Array
from app.reliability.mixture_levels import Component, DefensiveMixture, fit_mixture
from app.reliability.modes import Modes, explore, follow, join_neighbours, listed_modes
from app.reliability.run import Run
from app.reliability.sampling import draw_samples
from app.reliability.subspace import span, unit_rows, with_subspace
from app.reliability.weights import Average, average

#: Each attempt has twice the samples of the one before, so the last costs half of all.
_ATTEMPTS = 4
#: The least batch, which keeps that many ranks busy, and the fewest samples whose cv is believed.
_BATCH, _LEAST = 64, 250
#: A first proposal is inefficient if after so many samples the squared cv of one is above this.
_PATIENCE, _INEFFICIENT = 1000, 20
#: The share of pf that a Gaussian around such a sample starts with.
_PATCH_SHARE = 0.2
#: The index that sets the defensive Gaussians' width while no failure is known: pf is 3e-5.
_TYPICAL_INDEX = 4.0

_ADVICE = "Run again with more --samples, and compare with --method subset."
_WARNINGS = {
    "heavy-tails": "One sample holds much of the variance, although the proposal was fitted again "
    f"around such samples. pf may be higher than the interval says. {_ADVICE}",
    "no-subspace": "No mixture in a subspace of few dimensions fits the failure domain, so part of "
    f"it may have been missed. {_ADVICE}",
    "disagreement": "The levels and the final samples give estimates that differ by more than "
    f"their errors allow. {_ADVICE}",
    "late-mode": "The final samples kept meeting failure modes that the search had missed. There "
    f"may be more, and pf may be too low. {_ADVICE}",
}


def fit_and_sample(
    run: Run, modes: Modes, components: tuple[Component, ...], samples: int
) -> Estimate:
    """pf from a mixture of `components` and one more for each mode, by levels of `samples`."""
    proposal = DefensiveMixture(components, modes.index if modes.probability else _TYPICAL_INDEX)
    included = late = 0
    for attempt in range(_ATTEMPTS):
        effort, last = 2**attempt, attempt == _ATTEMPTS - 1
        proposal, modes = _fit(run, modes, _with_modes(proposal, modes, included), samples * effort)
        included = len(modes.found)
        if not modes.sampled:
            return without_failure(modes)
        estimate, objection = sample(run, modes, proposal, None if last else _PATIENCE * effort)
        if objection is None or last:
            break
        heaviest = _heaviest(estimate, run.dimension)
        with run.stage("search"):
            modes = follow(run, modes, heaviest)
        if modes.gained(included):
            modes, late = explore(run, modes), late + 1
        elif objection == "heavy-tails":
            with run.stage("search"):
                proposal = proposal.joined([_patch(run, proposal, heaviest.points[0])])
    for code in (objection, "late-mode" if late == _ATTEMPTS - 1 else None):
        if code:
            run.warn(code, _WARNINGS[code])
    return estimate


def without_failure(modes: Modes) -> Estimate:
    """The result when the levels reach no failure."""
    return Estimate(None, status="stalled" if modes.found or not modes.searchable else "no-failure")


def sample(
    run: Run, modes: Modes, proposal: DefensiveMixture, patience: int | None
) -> tuple[Estimate, str | None]:
    """Sample until the target cv is met. Also returns the code of a diagnostic that objects.

    Args:
        run: Pays for the samples.
        modes: Those among which pf is shared out, and the levels' estimate.
        proposal: What to draw from.
        patience: After how many samples to give up on an inefficient proposal. With None, no
            objection ends the sampling early.
    """
    log, planes = DrawLog(run.dimension), modes.planes()
    normals = np.vstack([component.normals for component in proposal.components])[:_LEAST]
    estimator = "monte-carlo" if proposal.index is None else "importance-sampling"
    blank = with_subspace(Estimate(None, estimator=estimator), normals)
    by_plane = np.zeros(len(planes))
    with run.stage("sampling"):
        heads = join_neighbours(run, planes)
        while True:
            count = max(_BATCH, min(log.count // 8, kept_points(run.dimension)))
            batch = draw_samples(run, proposal, count)
            log.add(batch)
            draws, failed = log.draws(), batch[batch.values <= 0]
            if planes:
                owners = nearest_plane(planes, failed.points)
                by_plane += np.bincount(owners, np.exp(failed.log_ratios), len(planes))
            terms = log.count * np.exp(np.where(draws.values <= 0, draws.log_weights, -np.inf))
            if not terms.any():
                if log.count >= (patience or 2 * _PATIENCE):
                    return Estimate(None, status="stalled"), "no-subspace"
                continue

            mean = average(terms)
            estimate = replace(blank, probability=mean.mean, cv=mean.cv, interval=mean.interval())
            estimate = replace(
                estimate, parts=(draws,), modes=listed_modes(planes, by_plane, heads)
            )
            run.offer(estimate)
            objection = _objection(mean, modes.sampled, log.count, patience)
            if log.count >= _LEAST and ((objection and patience) or mean.cv <= run.target_cv):
                return estimate, objection


def _objection(
    mean: Average, rough: Average | None, count: int, patience: int | None
) -> str | None:
    if mean.heavy_tailed:
        return "heavy-tails"
    if mean.contradicts(rough):
        return "disagreement"
    if mean.cv**2 * count > _INEFFICIENT and count >= (patience or 0):
        return "no-subspace"
    return None


def _fit(
    run: Run, modes: Modes, proposal: DefensiveMixture, samples: int
) -> tuple[DefensiveMixture, Modes]:
    """Run levels, and once more if their samples lead to new modes."""
    for _ in range(2):
        known, state = len(modes.found), fit_mixture(run, proposal, samples)
        modes = replace(modes, sampled=state.rough)
        if not state.rough:
            break
        with run.stage("search"):
            modes = follow(run, modes, state.pool[-1][0])
        if modes.index > modes.explored_index or modes.gained(known):
            modes = explore(run, modes)
        proposal = _with_modes(state.proposal, modes, known)
        if not modes.gained(known):
            break
    return proposal, modes


def _with_modes(proposal: DefensiveMixture, modes: Modes, included: int) -> DefensiveMixture:
    """Add components at the modes after the first few, and at likely failures that have none."""
    points = [plane.point for plane in modes.planes(included)]
    points += modes.uncovered([*points, *(each.gaussian.mean for each in proposal.components)])
    masses = ndtr(-np.array([np.linalg.norm(point) for point in points]))
    shares = np.minimum(masses / max(modes.probability, 1e-300), 1.0)
    return proposal.joined(list(map(Component.around, points, shares)))


def _heaviest(estimate: Estimate, dimension: int) -> Samples:
    """The failed samples of greatest weight, the heaviest first."""
    for draws in estimate.parts:
        if isinstance(draws, Draws):
            weights = draws.log_weights[draws.kept]
            failed = Samples(draws.points, draws.values[draws.kept], draws.points[:, :0], weights)
            return failed[np.argsort(-weights, kind="stable")[:8]]
    return Samples(np.empty((0, dimension)), np.empty(0), np.empty((0, 0)), np.empty(0))


def _patch(run: Run, proposal: DefensiveMixture, point: Array) -> Component:
    """A component at a sample of great weight, without its coordinates that g does not feel."""
    axes = span(np.vstack([proposal.axes, unit_rows(run.gradients(point[None]))]))
    return Component.around(point @ axes.T @ axes if len(axes) else point, _PATCH_SHARE)
