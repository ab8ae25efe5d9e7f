"""Cross entropy: one Gaussian of full covariance, fitted to the samples below a threshold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from app.reliability.diagnostics import explore, explore_all_around
from app.reliability.errors import SettingError
from app.reliability.evidence import Draws, Estimate, Samples
from app.reliability.levels import State, refine, run_levels
from app.reliability.limit_state import Array
from app.reliability.proposals import Gaussian
from app.reliability.run import Run
from app.reliability.settings import choice, real, whole
from app.reliability.smoothing import TIE, is_flat
from app.reliability.weights import effective_size, normalised

#: A full covariance matrix of this order takes 32 MB, and millions of samples a level to fit.
_MOST_DIMENSIONS = 2000


@dataclass(frozen=True)
class Settings:
    """`samples` a level, of which the share `rho` with the lowest g sets the next proposal.

    With `widen`, a proposal is never narrower than the prior along its mean. Without, as in the
    textbook, it tends to shrink to a point before it reaches a rare failure.
    """

    samples: int = whole(1000, least=10)
    rho: float = real(0.1, below=1.0)
    widen: bool = choice(True, False)
    refinement: bool = choice(True, False)


@dataclass(frozen=True, kw_only=True)
class _State(State[Gaussian]):
    threshold: float = math.inf


def estimate(run: Run, settings: Settings) -> Estimate:
    """Lower the threshold (gamma) level by level, until it is 0."""
    first = _State(proposal=Gaussian.prior(run.dimension), samples=settings.samples)
    return levels_in_full_space(run, first, partial(_step, run, settings), settings.refinement)


def levels_in_full_space[S: State[Gaussian]](
    run: Run, first: S, step: Callable[[S, Samples], S], refinement: bool
) -> Estimate:
    """Run the levels of CE or iCE, and estimate pf with their last Gaussian."""
    if run.dimension > _MOST_DIMENSIONS:
        raise SettingError(
            f"ce and ice fit a full covariance matrix, which is limited to {_MOST_DIMENSIONS:,} "
            f"inputs; this problem has {run.dimension:,}. Use icered or subset.",
            "method",
        )
    levels = run_levels(run, first, step)
    return refine(run, levels, refinement=refinement, explore=partial(_explore, run))


def fit_in_full_space[S: State[Gaussian]](
    run: Run, state: S, level: Samples, log_indicator: Array, **row: float
) -> S:
    """The state with the next Gaussian. Warns if the samples are too few, and stalls if far so."""
    log_weights = log_indicator + level.log_ratios
    dimension, size = run.dimension, effective_size(log_weights)
    if not is_flat(level.values):
        parameters = dimension * (dimension + 3) // 2
        weighted = int(np.count_nonzero(log_weights > -np.inf))
        if parameters > min(weighted, len(level) / 3):  # About a third of them is effective.
            run.warn(
                "dimension",
                f"A Gaussian in {dimension:,} dimensions has {parameters:,} parameters, too many "
                f"for {len(level):,} samples a level ({size:.0f} effective). The method breaks "
                "down and tends to give too low a pf. Use icered or subset, or far more --samples.",
            )
        if weighted <= dimension or size <= dimension / 2:
            return replace(state, end="stalled")
        fitted = Gaussian.fit(np.eye(dimension), level.points, normalised(log_weights))
        state = replace(state, proposal=fitted)
    failures = int(np.sum(level.values <= 0))
    run.level(**row, rank=len(state.proposal.axes), failures=failures, effective_samples=size)
    return state


def _step(run: Run, settings: Settings, state: _State, level: Samples) -> _State:
    values = level.values
    if np.mean(values <= 0) >= (0.5 if state.threshold > 0 else settings.rho):
        return replace(state, end="close")
    threshold = max(0.0, float(np.quantile(values, settings.rho, method="inverted_cdf")))
    below = values <= threshold * (1 - TIE)
    tied = ~below & (values <= threshold * (1 + TIE))
    # On a plateau the tied samples say nothing: together they weigh as much as those below.
    share = min(1.0, max(1, int(below.sum())) / max(1, int(tied.sum())))
    log_indicator = np.select([below, tied], [0.0, math.log(share)], -np.inf)
    new = fit_in_full_space(run, state, level, log_indicator, threshold=threshold)
    widen = settings.widen and new.proposal is not state.proposal
    proposal = _widened_outward(new.proposal) if widen else new.proposal
    return replace(new, proposal=proposal, threshold=threshold)


def _widened_outward(gaussian: Gaussian) -> Gaussian:
    """With a variance of at least 1 along the mean."""
    outward = gaussian.means / (np.linalg.norm(gaussian.means) or 1.0)
    lacking = max(0.0, 1 - float(np.sum((outward * gaussian.deviations) ** 2)))
    covariance = np.diag(gaussian.deviations**2) + lacking * np.outer(outward, outward)
    return Gaussian.from_moments(gaussian.axes, gaussian.means, covariance)


def _explore(run: Run, proposal: Gaussian, estimate: Estimate) -> list[Draws]:
    """Samples beyond a proposal that may have grown too narrow, and samples all around."""
    if not len(proposal.axes):
        return []
    widened = replace(proposal, deviations=np.maximum(proposal.deviations, 1.0))
    return explore(run, widened) + explore_all_around(run, estimate.probability or 0.0)
