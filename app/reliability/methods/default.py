"""The default method: find the failure modes, then take lines if they suit, or iCEred's levels.

``docs/method.md`` describes each stage, and when it runs.
"""

from dataclasses import dataclass, replace

import numpy as np

from app.reliability.evidence import Estimate, Samples
from app.reliability.limit_state import Array
from app.reliability.line_checks import try_lines
from app.reliability.margin_sampling import sample_margins
from app.reliability.margins import sparing_solves
from app.reliability.mixture_levels import COMMON, Component, DefensiveMixture, fit_mixture
from app.reliability.mixture_sampling import fit_and_sample, sample, without_failure
from app.reliability.modes import Modes, explore, follow, search_from
from app.reliability.run import Run
from app.reliability.settings import choice, whole

#: The least size of a level, as in the paper; and of the first look at the prior, which need only
#: tell rare failure from common.
_LEVEL_SAMPLES, _FIRST_SAMPLES = 100, 15
#: The first searches start from the origin and from the lowest samples: so many in all.
_FIRST_STARTS = 4


@dataclass(frozen=True)
class Settings:
    """`samples` is the least size of a level. Without `lines`, pf always comes from levels."""

    samples: int | None = whole(None, least=10, most=10**6)
    lines: bool = choice(True, False)


def estimate(run: Run, settings: Settings) -> Estimate:
    """Estimate pf with as few calls as the values and gradients seen so far allow."""
    structure, first = run.limit_state.structure, None
    if structure is None or not settings.lines:
        return black_box(run, settings)
    if structure.margins is None:  # Only a reply tells how many the user's function has.
        first = _sample_prior(run, settings)
    if (structure.margins or run.margin_count) == 1 and not structure.free:
        return black_box(run, settings, first=first)

    # Sample on a model of all margins. If that does not suit, its design points are still of use.
    outcome = sample_margins(run, settings.samples or 0)
    if isinstance(outcome, Estimate):
        return outcome
    with sparing_solves(run):
        if outcome.is_poor:
            return by_levels(run, settings, outcome.starts)
        return black_box(run, settings, outcome.starts, first)


def black_box(
    run: Run, settings: Settings, starts: Array | None = None, first: Samples | None = None
) -> Estimate:
    """The stages that need only g and its gradient. `starts` (k, d) join the first searches.

    `first` are the prior's samples, if they have been solved already.
    """
    samples = settings.samples or _LEVEL_SAMPLES
    prior, levels = DefensiveMixture.prior(run.dimension), None

    # 1. Search for design points. If failure is not rare, run levels from the prior.
    modes, rare = _first_search(run, first or _sample_prior(run, settings), starts)
    if not rare:
        levels = fit_mixture(run, prior, samples)
        if levels.proposal is prior:  # Failure is common.
            return sample(run, modes, prior, None)[0]
        modes = replace(modes, sampled=levels.rough if levels.end == "close" else None)

    # 2. Explore for further modes, and 3. try lines; again if their checks lead to a new mode.
    while settings.lines:
        modes = explore(run, modes)
        known = len(modes.found)
        by_lines, modes = try_lines(run, modes)
        if by_lines:
            return by_lines
        if not modes.gained(known):
            break

    # 4. g is no set of paraboloids, so explore thoroughly. With no mode, levels must find the way.
    if not modes.thorough:
        modes = explore(run, modes, thorough=True)
    if not modes.planes():
        levels = levels or fit_mixture(run, prior, samples)
        if not levels.rough:
            return without_failure(modes)

    # 5. Fit a Gaussian for each mode in iCEred's levels, and sample their mixture.
    components = levels.proposal.components if levels and levels.rough else ()
    return fit_and_sample(run, modes, components, samples)


def by_levels(run: Run, settings: Settings, starts: Array) -> Estimate:
    """The last stage alone, with no search: a Gaussian around each of `starts` (k, d) at first."""
    components = tuple(Component.around(point, 1 / len(starts)) for point in starts)
    samples = settings.samples or _LEVEL_SAMPLES
    return fit_and_sample(run, Modes(searchable=False), components, samples)


def _sample_prior(run: Run, settings: Settings) -> Samples:
    """The median, and a few samples after it."""
    points = run.rng.standard_normal((1 + (settings.samples or _FIRST_SAMPLES), run.dimension))
    points[0] = 0
    with run.stage("prior"):
        return run.evaluate(points)


def _first_search(run: Run, first: Samples, starts: Array | None) -> tuple[Modes, bool]:
    """Search from the origin, and from the lowest of the prior's `first` samples.

    Also returns whether failure is rare, so that design points can stand in for the first levels.
    """
    if first.values[0] <= 0:
        return Modes(searchable=False), False
    with run.stage("search") as row:
        lowest = 1 + np.argsort((first.values[1:] / first.values[0]).round(6), kind="stable")
        modes = search_from(run, Modes(), first[np.append(0, lowest)[:_FIRST_STARTS]])
        if starts is not None and len(starts):
            with run.probing():
                modes = search_from(run, modes, run.evaluate(starts))
        modes = follow(run, modes, first, _FIRST_STARTS)
        row["design_points"] = len(modes.planes())
    return modes, bool(np.mean(first.values <= 0) < COMMON)
