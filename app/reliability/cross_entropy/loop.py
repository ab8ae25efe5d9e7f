"""The loop that CE, iCE and iCEred share: Algorithm 1 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from app.reliability.batches import values_at
from app.reliability.coverage import check_weights, check_width
from app.reliability.cross_entropy.gaussian import SubspaceGaussian
from app.reliability.cross_entropy.subspace import Subspace
from app.reliability.cross_entropy.targets import Target
from app.reliability.errors import BudgetExhausted
from app.reliability.evidence import DrawLog, Draws, Estimate
from app.reliability.limit_state import Array
from app.reliability.progress import (
    FLAT_TRIES,
    is_flat,
    is_mostly_flat,
    is_out_of_reach,
    warn_of_plateau,
)
from app.reliability.run import Run
from app.reliability.sampling import Tally, sample_to_target
from app.reliability.weights import effective_size, normalised

#: The paper's t_max, and its refinement's M and m.
MOST_LEVELS, INCREMENT, WINDOW = 50, 50, 5

type Fit = Callable[[Array, Array, Array], SubspaceGaussian]


@dataclass(frozen=True)
class Level:
    """One level's points (n, d), g at them (n,), and their log ratios of prior to proposal (n,)."""

    points: Array
    values: Array
    log_ratios: Array


@dataclass(frozen=True)
class Recipe[T: Target]:
    """The parts in which the methods differ.

    Attributes:
        samples: The size of a level (N).
        target: The first target, which is the prior.
        subspace: From a level, the next target and the level's log weights for it: where to fit the
            next proposal, or None if none can be fitted.
        fit: From that basis, the level's points and their weights: the next proposal.
        scouts: From the last proposal and its estimate: further samples that only check it.
        refinement: Whether the last proposal is sampled until the target cv is met.
    """

    samples: int
    target: T
    subspace: Callable[[Run, Level, T, Array], Subspace | None]
    fit: Fit
    scouts: Callable[[Run, SubspaceGaussian, Estimate], list[Draws]]
    refinement: bool


def cross_entropy[T: Target](run: Run, recipe: Recipe[T]) -> Estimate:
    """Move a Gaussian proposal to the failure domain level by level, then estimate pf with it."""
    target, proposal = recipe.target, SubspaceGaussian.prior(run.dimension)
    subspace = None
    earlier = DrawLog(run.dimension)
    lows: list[float] = []
    failures = 0
    while True:
        level, tally = _sample_level(run, proposal, recipe.samples)
        lows.append(float(np.quantile(level.values, 0.1)))
        failures += tally.failures
        if target.is_close(level.values):
            break
        if len(lows) > MOST_LEVELS or (not failures and _is_hopeless(level, lows)):
            if is_mostly_flat(level.values):
                warn_of_plateau(run)
            if not tally.failures:
                return (
                    Estimate(None, status="stalled") if failures else tally.estimate("no-failure")
                )
            _warn_unsettled(run, len(lows))
            break

        target = target.tightened(level.values, level.log_ratios)
        log_weights = target.log_indicator(level.values) + level.log_ratios
        subspace = recipe.subspace(run, level, target, log_weights)
        if subspace is None:
            return tally.estimate("stalled")
        if len(subspace.basis):
            proposal = recipe.fit(subspace.basis, level.points, normalised(log_weights))
        run.level(
            **target.row(),
            rank=len(proposal.axes),
            failures=tally.failures,
            effective_samples=effective_size(log_weights),
        )
        earlier.add(level.points, level.values, level.log_ratios)
        del level  # In high dimension, it and the next would not fit side by side.

    del level
    scouts = [earlier.draws()] if earlier.count else []
    estimate = _final_stage(run, recipe, proposal, tally, scouts)
    if subspace is None or not len(subspace.eigenvalues):
        return estimate
    return replace(estimate, basis=subspace.basis, eigenvalues=subspace.eigenvalues)


def _sample_level(run: Run, proposal: SubspaceGaussian, samples: int) -> tuple[Level, Tally]:
    """Draw and evaluate a level, and offer its estimate. One cut short by the cap ends the run."""
    points = proposal.draw(run.rng, min(samples, run.remaining))
    level = Level(points, values_at(run, points), proposal.log_ratios(points))
    tally = Tally(run.dimension)
    tally.add(level.points, level.values, level.log_ratios)
    whole = len(points) == samples
    if tally.failures and (whole or tally.cautious_cv() < (run.offered.cv or np.inf)):
        run.offer(tally.estimate())
    if not whole:
        raise BudgetExhausted
    return level, tally


def _is_hopeless(level: Level, lows: list[float]) -> bool:
    constant = len(lows) >= FLAT_TRIES and is_flat(np.append(level.values, lows))
    return constant or is_out_of_reach(lows)


def _warn_unsettled(run: Run, levels: int) -> None:
    run.warn(
        "unsettled",
        f"After {levels} levels, one Gaussian still did not fit the failure domain, and the "
        "estimate rests on that poor fit. Use more --samples, or the default icered.",
    )


def _final_stage[T: Target](
    run: Run, recipe: Recipe[T], proposal: SubspaceGaussian, tally: Tally, scouts: list[Draws]
) -> Estimate:
    if recipe.refinement:
        scouts = scouts + recipe.scouts(run, proposal, tally.summary())
        estimate = sample_to_target(run, proposal, tally, batch=INCREMENT, window=WINDOW)
    else:
        estimate = tally.estimate()
        run.note("Without refinement, the last level gives the estimate, whatever its cv.")
    check_weights(run, estimate, proposal, tally, scouts)
    check_width(run, estimate, proposal)
    return estimate
