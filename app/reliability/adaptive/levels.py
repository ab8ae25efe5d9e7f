"""The levels of iCEred: draw, sharpen the smooth indicator, take a few gradients, and fit."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from app.reliability.adaptive.fitting import fit
from app.reliability.adaptive.gaussians import Mixture, allot
from app.reliability.adaptive.precision import Average, average
from app.reliability.adaptive.proposal import Component, Proposal
from app.reliability.adaptive.subspace import closed_span, informed_axes, outside, unit_rows
from app.reliability.cross_entropy.indicators import INDICATORS
from app.reliability.cross_entropy.smoothing import next_smoothing
from app.reliability.evidence import KEPT_COORDINATES
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.weights import effective_size, log_mean

_MAX_LEVELS = 30
#: How many levels' samples are fitted together.
_POOLED = 4
_LOGISTIC = INDICATORS["logistic"]
#: The paper's bound on the cv of a level's weights.
_DELTA = 1.5
#: The levels end with this many effective failed samples at least, and once they have spent this
#: share of what the final stage is likely to.
_ENOUGH, _FITTING_SHARE = 40, 0.2
#: Where this share of the prior's samples fail, no proposal does much better.
_COMMON = 0.3
_LEAST_TO_FIT = 6
_GRADIENT_BATCH, _GRADIENTS_A_LEVEL, _MAX_GRADIENTS = 8, 64, 256


@dataclass(frozen=True)
class Level:
    """Points (n, d) with their values (n,), and the mixture that they were drawn from."""

    points: Array
    values: Array
    mixture: Mixture


@dataclass(frozen=True)
class Climb:
    """Where the levels ended.

    Attributes:
        proposal: The last fit.
        last: The last level's samples.
        rough: pf from the last levels; None if nothing failed.
        arrived: Whether enough samples failed to fit the failure domain itself.
    """

    proposal: Proposal
    last: Level
    rough: Average | None
    arrived: bool


def climb(run: Run, proposal: Proposal, samples: int) -> Climb:
    """Run levels from `proposal` until it fits the failure domain, or progress ends."""
    pool: list[Level] = []
    smoothing, lowest, idle, sharp = math.inf, math.inf, 0, 0
    count = samples * min(math.sqrt(len(proposal.components)), 8)
    for _ in range(_MAX_LEVELS):
        drawn = int(min(count, max(samples, 2 * KEPT_COORDINATES // run.dimension)))
        points = proposal.mixture.draw(run.rng, drawn)
        last = Level(points, run.values(points), proposal.mixture)
        if proposal.index is None and np.mean(last.values <= 0) >= _COMMON:
            run.level(stage="fit", samples=drawn, gradients=0, smoothing=0.0, rank=0, components=1)
            return Climb(proposal, last, average((last.values <= 0).astype(float)), True)
        pool = [*pool[-_POOLED + 1 :], last] if points.size < KEPT_COORDINATES / 2 else [last]
        points, values, log_weights = _pooled(pool)
        terms = np.exp(log_weights + log_indicator(values, 0))
        rough = average(terms) if terms.any() else None

        previous, smoothing = smoothing, sharpen(values, log_weights, drawn, smoothing)
        log_weights = log_weights + log_indicator(values, smoothing)
        spent = run.calls.total
        proposal = _refit(run, proposal, points, log_weights, drawn)
        run.level(
            stage="fit",
            samples=drawn,
            gradients=(run.calls.total - spent) // run.gradient_cost,
            smoothing=smoothing if smoothing < math.inf else None,
            rank=len(proposal.axes),
            components=len(proposal.components),
        )

        if smoothing == 0:
            sharp += drawn
            needed = _samples_needed(proposal, points, log_weights)
            if effective_size(log_weights) > _ENOUGH and sharp > needed * _FITTING_SHARE:
                return Climb(proposal, last, rough, True)
            count = float(np.clip(needed * _FITTING_SHARE / 2, count, 2 * count))
            continue
        low = float(np.quantile(last.values, 0.1))
        if smoothing < 0.8 * previous if rough else low < 0.99 * lowest:
            idle = 0
        else:
            idle, count = idle + 1, min(1.5 * count, 16 * samples) if rough else count
        lowest = min(low, lowest)
        if idle > (5 if rough else 1):
            break
    return Climb(proposal, last, rough, False)


def log_indicator(values: Array, smoothing: float) -> Array:
    """The log of the logistic indicator of failure; at a smoothing of 0, of the exact one."""
    return (
        _LOGISTIC.log_value(values, smoothing) if smoothing else np.where(values <= 0, 0, -np.inf)
    )


def sharpen(values: Array, log_weights: Array, drawn: int, previous: float) -> float:
    """The next smoothing: 0 if enough samples fail, or else the paper's for `drawn` samples."""
    if effective_size(log_weights + log_indicator(values, 0)) > min(0.15 * drawn, _ENOUGH):
        return 0.0
    delta = math.sqrt((1 + _DELTA**2) * len(values) / drawn - 1)
    return next_smoothing(_LOGISTIC, values, log_weights, previous or math.inf, delta)


def _samples_needed(proposal: Proposal, points: Array, log_weights: Array) -> float:
    """About how many draws of the proposal would give a cv of 5%, by the samples it was fit to."""
    second = log_mean(log_weights + proposal.mixture.log_weights(points)) - 2 * log_mean(
        log_weights
    )
    rank = max(len(component.gaussian.axes) for component in proposal.components)
    return 400 * min(math.expm1(second + 2 * rank / effective_size(log_weights)), 100)


def _pooled(pool: list[Level]) -> tuple[Array, Array, Array]:
    """All points and values, with their log weights as draws of the levels' mixtures together."""
    points = np.vstack([level.points for level in pool])
    terms = [
        math.log(len(level.values) / len(points)) - level.mixture.log_weights(points)
        for level in pool
    ]
    values = np.concatenate([level.values for level in pool])
    return points, values, -np.logaddexp.reduce(terms, axis=0)


def _refit(run: Run, proposal: Proposal, points: Array, log_weights: Array, new: int) -> Proposal:
    """One step of expectation and maximisation, with gradients at some of the last `new` points."""
    total = np.logaddexp.reduce(log_weights)
    index = float(-ndtri(np.clip(np.exp(total) / len(points), 1e-300, 0.5)))
    all_weights = proposal.memberships(points) * np.exp(log_weights - total)
    components = []
    for component, weights in zip(proposal.components, all_weights, strict=True):
        share = float(weights.sum())
        component = replace(component, share=share)
        if share > 1e-3 and share**2 > _LEAST_TO_FIT * (weights @ weights):
            normals = _more_normals(run, component, points[-new:], weights[-new:] / share)
            gaussian = fit(component.gaussian, normals, points, weights / share)
            component = Component(gaussian, share, normals)
        components.append(component)
    return Proposal(tuple(components), index)


def _more_normals(run: Run, component: Component, points: Array, weights: Array) -> Array:
    """Add unit gradients at points drawn by weight, until the subspace holds a batch."""
    normals, weights = component.normals, weights.copy()
    most = int(np.clip(KEPT_COORDINATES // run.dimension // 4, 2 * _GRADIENT_BATCH, _MAX_GRADIENTS))
    most = min(most, 2 * run.dimension + _GRADIENT_BATCH) // math.isqrt(run.gradient_cost)
    for _ in range(math.ceil(component.share * _GRADIENTS_A_LEVEL / _GRADIENT_BATCH)):
        if not weights.sum() > 1e-9:
            break
        chosen = np.unique(allot(run.rng, weights / weights.sum(), _GRADIENT_BATCH))
        weights[chosen] = 0
        new = unit_rows(-run.gradients(points[chosen]))
        normals = np.vstack([normals, new[new.any(axis=1)]])[-max(most, _GRADIENT_BATCH) :]
        unexplained = (outside(new, informed_axes(normals)) ** 2).sum() / len(new)
        if unexplained < 0.02 or len(normals) >= most or closed_span(normals) is not None:
            break
    return normals
