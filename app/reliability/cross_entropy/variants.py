"""CE, iCE and the paper's iCEred: their settings, and the parts that each gives the shared loop."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from app.reliability.batches import gradients_at
from app.reliability.coverage import scout, scout_all_around
from app.reliability.cross_entropy.gaussian import SubspaceGaussian
from app.reliability.cross_entropy.indicators import INDICATORS
from app.reliability.cross_entropy.loop import Fit, Level, Recipe, cross_entropy
from app.reliability.cross_entropy.subspace import Subspace, informed_subspace
from app.reliability.cross_entropy.tangents import TangentLog
from app.reliability.cross_entropy.targets import Smoothed, Target, Thresholded
from app.reliability.errors import BudgetExhausted, SettingError
from app.reliability.evidence import Draws, Estimate
from app.reliability.limit_state import Array
from app.reliability.progress import is_flat
from app.reliability.run import Run
from app.reliability.settings import choice, real, whole
from app.reliability.weights import effective_size, normalised

#: A full covariance matrix of this order takes 32 MB, and millions of samples a level to fit.
MOST_FULL_DIMENSION = 2000
#: The rank stays below the effective sample size by this factor.
_SAMPLES_PER_RANK = 4
#: A Gaussian with more parameters than this for each effective sample is mostly noise.
_PARAMETERS_PER_SAMPLE = 1.0


@dataclass(frozen=True)
class CeSettings:
    """`samples` a level, of which the share `rho` with the lowest g sets the next proposal.

    With `widen`, a proposal is never narrower than the prior along its mean. Without, as in the
    textbook, it tends to shrink to a point before it reaches a rare failure.
    """

    samples: int = whole(1000, least=10)
    rho: float = real(0.1, below=1.0)
    widen: bool = choice(True, False)
    refinement: bool = choice(True, False)


@dataclass(frozen=True)
class IceSettings:
    """`samples` a level, weighted by a smooth `indicator` so that their cv is `delta`."""

    samples: int = whole(1000, least=10)
    delta: float = real(1.5)
    indicator: str = choice(*INDICATORS)
    refinement: bool = choice(True, False)


@dataclass(frozen=True)
class IceredSettings(IceSettings):
    """As for iCE; `epsilon` bounds the Kullback-Leibler divergence that the subspace may cost."""

    samples: int = whole(100, least=10)
    epsilon: float = real(0.01)


def ce(run: Run, settings: CeSettings) -> Estimate:
    """The cross-entropy method with one Gaussian of full covariance."""
    fit = _fit_widened if settings.widen else SubspaceGaussian.fit
    return _in_full_space(run, settings, Thresholded(settings.rho), fit)


def ice(run: Run, settings: IceSettings) -> Estimate:
    """The improved cross-entropy method with one Gaussian of full covariance."""
    return _in_full_space(run, settings, _smoothed(settings), SubspaceGaussian.fit)


def icered(run: Run, settings: IceredSettings) -> Estimate:
    """iCE within the failure-informed subspace, as published. Its draws must never change."""
    run.note("The paper's single Gaussian can lose a failure mode without a sign in the cv.")
    tangents = TangentLog()
    recipe = Recipe(
        samples=settings.samples,
        target=_smoothed(settings),
        subspace=partial(_from_gradients, epsilon=settings.epsilon, tangents=tangents),
        fit=SubspaceGaussian.fit,
        scouts=lambda *_: [],
        refinement=settings.refinement,
    )
    estimate = cross_entropy(run, recipe)
    tangents.warn_if_lost(run, estimate)
    return estimate


def _smoothed(settings: IceSettings) -> Smoothed:
    if settings.delta**2 >= settings.samples / 2 - 1:
        raise SettingError(
            f"{settings.delta:g} would leave at most 2 effective samples of {settings.samples:,}. "
            "Lower it, or raise samples.",
            "delta",
        )
    return Smoothed(INDICATORS[settings.indicator], settings.delta)


def _from_gradients(
    run: Run,
    level: Level,
    target: Smoothed,
    log_weights: Array,
    *,
    epsilon: float,
    tangents: TangentLog,
) -> Subspace:
    """The leading eigenvectors of H, from a gradient at every sample. None of them if H is 0."""
    if len(level.points) * run.gradient_cost >= run.remaining:
        raise BudgetExhausted
    rows = gradients_at(run, level.points)
    tangents.add(level.points, level.values, rows)
    slopes = target.indicator.log_slope(level.values, target.smoothing)
    rows *= (np.sqrt(normalised(log_weights)) * slopes)[:, None]
    return informed_subspace(rows, epsilon, int(effective_size(log_weights) / _SAMPLES_PER_RANK))


def _in_full_space(
    run: Run, settings: CeSettings | IceSettings, target: Target, fit: Fit
) -> Estimate:
    if run.dimension > MOST_FULL_DIMENSION:
        raise SettingError(
            f"ce and ice fit a full covariance matrix, which is limited to {MOST_FULL_DIMENSION:,} "
            f"inputs; this problem has {run.dimension:,}. Use icered or subset.",
            "method",
        )
    recipe = Recipe(settings.samples, target, _full_space, fit, _scouts, settings.refinement)
    return cross_entropy(run, recipe)


def _full_space(run: Run, level: Level, target: Target, log_weights: Array) -> Subspace | None:
    """Every direction, with a warning if the samples are too few for them; None if far too few."""
    dimension, size = run.dimension, effective_size(log_weights)
    if is_flat(level.values):
        return Subspace(np.empty((0, dimension)), np.empty(0))
    parameters = dimension * (dimension + 3) // 2
    weighted = int(np.count_nonzero(log_weights > -np.inf))
    if parameters > _PARAMETERS_PER_SAMPLE * min(weighted, len(log_weights) / 3):
        run.warn(
            "dimension",
            f"A Gaussian in {dimension:,} dimensions has {parameters:,} parameters, too many for "
            f"{len(log_weights):,} samples a level ({size:.0f} effective). The method breaks down "
            "and tends to give too low a pf. Use icered or subset, or far more --samples.",
        )
    if weighted <= dimension or size <= dimension / 2:
        return None
    return Subspace(np.eye(dimension), np.empty(0))


def _fit_widened(basis: Array, points: Array, weights: Array) -> SubspaceGaussian:
    return SubspaceGaussian.fit(basis, points, weights).widened_outward()


def _scouts(run: Run, proposal: SubspaceGaussian, estimate: Estimate) -> list[Draws]:
    """Samples beyond a proposal that may have grown too narrow, and samples all around."""
    if not len(proposal.axes):
        return []
    widened = replace(proposal, deviations=np.maximum(proposal.deviations, 1.0))
    return scout(run, widened) + scout_all_around(run, estimate.probability or 0.0)
