"""iCEred as published: Algorithms 1 and 2 of Uribe, Papaioannou, Marzouk and Straub (2021).

The comments follow Algorithm 1 in its order and its symbols. ``docs/paper.md`` lists where its text
cannot be run as printed. Stored studies rest on these draws, so they must never change.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from app.reliability.diagnostics import check_tangents, near_tangents
from app.reliability.errors import BudgetExhausted
from app.reliability.evidence import Estimate, Samples
from app.reliability.levels import State, refine, run_levels
from app.reliability.limit_state import Array
from app.reliability.methods import ice
from app.reliability.proposals import Gaussian
from app.reliability.run import Run
from app.reliability.settings import real, whole
from app.reliability.smoothing import INDICATORS, next_smoothing
from app.reliability.subspace import SAMPLES_PER_RANK, Subspace, informed_subspace
from app.reliability.weights import effective_size, normalised


@dataclass(frozen=True)
class Settings(ice.Settings):
    """As for iCE; `epsilon` bounds the Kullback-Leibler divergence that the subspace may cost."""

    samples: int = whole(100, least=10)
    epsilon: float = real(0.01)


@dataclass(frozen=True, kw_only=True)
class _State(State[Gaussian]):
    """With s_j and the last subspace. The `tangents` only serve a warning."""

    smoothing: float = math.inf
    subspace: Subspace | None = None
    tangents: tuple[tuple[Array, Array], ...] = ()


def estimate(run: Run, settings: Settings) -> Estimate:
    """Move one Gaussian to the failure domain within the failure-informed subspace."""
    ice.require_enough_samples(settings)
    run.note("The paper's single Gaussian can lose a failure mode without a sign in the cv.")

    # The biasing density starts as the prior, and s_0 is infinite.
    first = _State(proposal=Gaussian.prior(run.dimension), samples=settings.samples)

    # While true: draw N samples with their weights w, solve for g, and take the step below.
    levels = run_levels(run, first, partial(_step, run, settings))

    # pf is the mean of 1(g <= 0) w over the last level. Algorithm 2, in `sample_to_target`, adds M
    # samples at a time, until the mean of the last m cvs meets the target.
    result = refine(run, levels, refinement=settings.refinement)

    check_tangents(run, result, levels.state.tangents)
    subspace = levels.state.subspace
    if subspace is None or not len(subspace.eigenvalues):
        return result
    return replace(result, basis=subspace.basis, eigenvalues=subspace.eigenvalues)


def _step(run: Run, settings: Settings, state: _State, level: Samples) -> _State:
    """From level j to the biasing density of level j + 1."""
    f, values = INDICATORS[settings.indicator], level.values

    # Break if the cv of 1(g <= 0) / f(g; s_j) is at most delta. The loop itself breaks at t_max.
    if f.mismatch(values, state.smoothing) <= settings.delta:
        return replace(state, end="close")

    # s_{j+1} is the smoothing at which the weights f w have the cv delta.
    smoothing = next_smoothing(f, values, level.log_ratios, state.smoothing, settings.delta)
    log_weights = f.log_value(values, smoothing) + level.log_ratios
    weights, effective = normalised(log_weights), effective_size(log_weights)

    # The gradient of ln f at every sample, if the cap leaves calls for a further level.
    if len(level) * run.gradient_cost >= run.remaining:
        raise BudgetExhausted
    gradients = run.gradients(level.points)
    tangents = (*state.tangents, near_tangents(level, gradients))
    gradients *= (np.sqrt(weights) * f.log_slope(values, smoothing))[:, None]

    # H is their weighted second moment. Epsilon sets the rank r, and Phi_r is the basis.
    subspace = informed_subspace(gradients, settings.epsilon, int(effective / SAMPLES_PER_RANK))

    # Project the samples onto Phi_r, and fit the next Gaussian there; the complement keeps the
    # prior. The weights need no correction for the new basis: they are those of the full space.
    proposal = state.proposal
    if len(subspace.basis):
        proposal = Gaussian.fit(subspace.basis, level.points, weights)

    failures = int(np.sum(values <= 0))
    run.level(
        smoothing=smoothing, rank=len(proposal.axes), failures=failures, effective_samples=effective
    )
    return replace(
        state, proposal=proposal, smoothing=smoothing, subspace=subspace, tangents=tangents
    )
