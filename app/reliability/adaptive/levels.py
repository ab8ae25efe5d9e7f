"""The levels of iCEred: draw, sharpen the smooth indicator, take a few gradients, and fit."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_expit, ndtri

from app.reliability.adaptive.fitting import fit
from app.reliability.adaptive.gaussians import Mixture, allot
from app.reliability.adaptive.proposal import Component, Proposal
from app.reliability.adaptive.subspace import informed_axes, outside, unit_rows
from app.reliability.evidence import KEPT_COORDINATES
from app.reliability.limit_state import Array
from app.reliability.run import Run

_MAX_LEVELS = 30
#: How many levels' samples are fitted together.
_POOLED = 3
#: The effective share of a level's samples to keep: the paper's delta of 1.5.
_EFFECTIVE = 1 / (1 + 1.5**2)
#: Where this share of the prior's samples fail, no proposal does much better.
_COMMON = 0.3
_LEAST_TO_FIT = 6
_GRADIENT_BATCH, _MAX_GRADIENT_BATCHES, _KEPT_GRADIENTS = 8, 4, 48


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
        probability: A rough pf; 0 if nothing failed.
        arrived: Whether enough samples failed to fit the failure domain itself.
    """

    proposal: Proposal
    last: Level
    probability: float
    arrived: bool


def climb(run: Run, proposal: Proposal, samples: int) -> Climb:
    """Run levels from `proposal` until it fits the failure domain, or progress ends."""
    pool: list[Level] = []
    smoothing, lowest, idle, sharp = math.inf, math.inf, 0, 0
    for _ in range(_MAX_LEVELS):
        count = _level_size(run.dimension, samples, len(proposal.components), idle)
        points = proposal.mixture.draw(run.rng, count)
        last = Level(points, run.values(points), proposal.mixture)
        if proposal.index is None and np.mean(last.values <= 0) >= _COMMON:
            run.level(stage="fit", samples=count, gradients=0, smoothing=0.0, rank=0, components=1)
            return Climb(proposal, last, float(np.mean(last.values <= 0)), True)
        pool = [*pool[-_POOLED + 1 :], last] if points.size < KEPT_COORDINATES else [last]
        points, values, log_weights = _pooled(pool)
        probability = float(np.exp(log_weights[values <= 0]).sum() / len(values))

        wanted = _EFFECTIVE * count
        previous, smoothing = smoothing, next_smoothing(values, log_weights, wanted, smoothing)
        log_weights = log_weights + log_indicator(values, smoothing)
        spent = run.calls.total
        proposal = _refit(run, proposal, points, log_weights)
        run.level(
            stage="fit",
            samples=count,
            gradients=(run.calls.total - spent) // run.gradient_cost,
            smoothing=smoothing,
            rank=len(proposal.axes),
            components=len(proposal.components),
        )

        sharp += smoothing == 0
        if sharp == 2 or (sharp and effective_size(log_weights) > 1.5 * wanted):
            return Climb(proposal, last, probability, True)
        low = float(np.quantile(last.values, 0.1))
        advanced = smoothing < 0.95 * previous if probability else low < 0.99 * lowest
        lowest, idle = min(low, lowest), 0 if advanced or sharp else idle + 1
        if idle > (3 if probability else 1):
            break
    return Climb(proposal, last, probability, False)


def log_indicator(values: Array, smoothing: float) -> Array:
    """The log of the logistic indicator of failure; at a smoothing of 0, of the exact one."""
    return log_expit(-2 * values / smoothing) if smoothing else np.where(values <= 0, 0, -np.inf)


def effective_size(log_weights: Array) -> float:
    """How many equal weights these are worth."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def next_smoothing(values: Array, log_weights: Array, wanted: float, previous: float) -> float:
    """The least smoothing that keeps `wanted` effective samples, or most of those within reach."""
    scale = float(np.quantile(np.abs(values), 0.5)) or float(np.abs(values).max()) or 1.0
    top = previous if 0 < previous < math.inf else 30 * scale
    candidates = np.append(top * 0.85 ** np.arange(80), 0.0)
    sizes = np.array([effective_size(log_weights + log_indicator(values, s)) for s in candidates])
    enough = sizes >= min(wanted, 0.7 * sizes.max())
    if not (values <= 0).any():
        # Sharpening further changes nothing once the weights sit on the lowest values.
        enough &= np.append(True, np.abs(np.diff(sizes)) > 1e-6)
    return float(candidates[np.flatnonzero(enough)[-1]]) if enough.any() else float(top)


def _level_size(dimension: int, samples: int, components: int, idle: int) -> int:
    count = samples * min(math.sqrt(max(components, 1)), 8) * 2 ** min(idle, 2)
    return int(min(count, max(samples, 2 * KEPT_COORDINATES // dimension)))


def _pooled(pool: list[Level]) -> tuple[Array, Array, Array]:
    """All points and values, with their log weights as draws of the levels' mixtures together."""
    points = np.vstack([level.points for level in pool])
    terms = [
        math.log(len(level.values) / len(points)) - level.mixture.log_weights(points)
        for level in pool
    ]
    values = np.concatenate([level.values for level in pool])
    return points, values, -np.logaddexp.reduce(terms, axis=0)


def _refit(run: Run, proposal: Proposal, points: Array, log_weights: Array) -> Proposal:
    """One step of weighted expectation and maximisation, with new gradients."""
    total = np.logaddexp.reduce(log_weights)
    index = float(-ndtri(np.clip(np.exp(total) / len(points), 1e-300, 0.5)))
    all_weights = proposal.memberships(points) * np.exp(log_weights - total)
    components = []
    for component, weights in zip(proposal.components, all_weights, strict=True):
        share = float(weights.sum())
        component = replace(component, share=share)
        if share > 1e-3 and share**2 > _LEAST_TO_FIT * (weights @ weights):
            normals = _more_normals(run, component, points, weights / share)
            gaussian = fit(component.gaussian, normals, points, weights / share)
            component = Component(gaussian, share, normals)
        components.append(component)
    return Proposal(tuple(components), index)


def _more_normals(run: Run, component: Component, points: Array, weights: Array) -> Array:
    """Add unit gradients at points drawn by weight, until the subspace foresees a batch."""
    normals, size = component.normals, 1 / (weights @ weights)
    weights = weights.copy()
    for _ in range(min(_MAX_GRADIENT_BATCHES, math.ceil(size / _GRADIENT_BATCH / 2))):
        axes = informed_axes(normals)
        if len(axes) == run.dimension:
            break
        chosen = np.unique(allot(run.rng, weights / weights.sum(), _GRADIENT_BATCH))
        weights[chosen] *= 1e-9
        new = unit_rows(-run.gradients(points[chosen]))
        new = new[new.any(axis=1)]
        normals = np.vstack([normals, new])[-_KEPT_GRADIENTS:]
        if (outside(new, axes if len(axes) else informed_axes(normals)) ** 2).sum() < 0.1:
            break
    return normals
