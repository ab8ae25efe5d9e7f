"""The default method's levels: iCEred with a Gaussian for each mode, and with few gradients.

Each level draws from the mixture, updates the smoothing, and refits each Gaussian in the subspace
that its own gradients span. A fit moves only as far as its samples support.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from app.reliability.evidence import KEPT_COORDINATES, Samples, kept_points
from app.reliability.levels import State, run_levels
from app.reliability.limit_state import Array
from app.reliability.proposals import Gaussian, Mixture, allot, evened
from app.reliability.run import Run
from app.reliability.smoothing import DELTA, INDICATORS, next_smoothing
from app.reliability.subspace import (
    FEW_DIMENSIONS,
    SAMPLES_PER_RANK,
    closed_span,
    informed_axes,
    outside,
    span,
    unit_rows,
)
from app.reliability.weights import Average, average, effective_size

#: The shares of the fitted Gaussians, of their widened twins, and of a wide one around the origin.
#: The last two bound the weights where the fit is wrong, at a third of the samples.
_FITTED, _TWINS, _WIDE = 0.68, 0.24, 0.08
#: How many levels' samples are fitted together. Older ones lie too far off to carry weight.
_POOLED = 4
#: The levels end with this many effective failed samples. The exact indicator takes over then, or
#: as soon as they are this share of a level.
_ENOUGH, _ENOUGH_SHARE = 40, 0.15
#: Where this share of the prior's samples fail, no proposal does much better.
COMMON = 0.3
#: A level makes progress if it lowers the smoothing by this factor. So many may fail to, in a row.
_PROGRESS, _MOST_IDLE = 0.8, 5
#: A Gaussian keeps its moments unless it has so many effective samples.
_LEAST_TO_FIT = 6
#: Gradients are taken in batches, up to so many a level, and until the subspace holds all but this
#: share of a batch. A Gaussian remembers at most so many.
_GRADIENT_BATCH, _GRADIENTS_A_LEVEL, _UNEXPLAINED, _MOST_GRADIENTS = 8, 64, 0.02, 256
#: No Gaussian gets narrower than a hundredth of the prior.
_LEAST_VARIANCE = 1e-4
#: A moment differs from the prior's, or from the others, beyond so many of its standard errors.
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Component:
    """A fitted Gaussian, its share of pf, and the unit gradients (m, d) that its axes came from."""

    gaussian: Gaussian
    share: float
    normals: Array

    @classmethod
    def around(cls, point: Array, share: float) -> "Component":
        """A component that has yet to be fitted."""
        return cls(Gaussian.around(point), share, np.empty((0, len(point))))


@dataclass(frozen=True)
class DefensiveMixture:
    """Components, and the reliability index that sets the width of the wide Gaussian.

    With an index of None there is no defence.
    """

    components: tuple[Component, ...]
    index: float | None

    @classmethod
    def prior(cls, dimension: int) -> "DefensiveMixture":
        """Plain Monte Carlo."""
        return cls((Component.around(np.zeros(dimension), 1.0),), None)

    @cached_property
    def axes(self) -> Array:
        """Orthonormal rows that span all components' subspaces, shape (r, d)."""
        return span(np.vstack([component.gaussian.axes for component in self.components]))

    @cached_property
    def mixture(self) -> Mixture:
        """The fitted Gaussians, then their twins in the same order, then the wide one."""
        fitted = [component.gaussian for component in self.components]
        shares = evened(np.array([component.share for component in self.components]))
        if self.index is None:
            return Mixture(tuple(fitted), shares)
        # A typical draw of it is as far out as the prior is with probability pf.
        dimension = self.components[0].normals.shape[1]
        ratio = max(self.index, 1.0) / math.sqrt(dimension)
        wide = Gaussian.prior(dimension, 1 + ratio / math.sqrt(2))
        return Mixture(
            (*fitted, *(gaussian.widened() for gaussian in fitted), wide),
            np.concatenate([_FITTED * shares, _TWINS * shares, [_WIDE]]),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Fresh points, shape (count, d)."""
        return self.mixture.draw(rng, count)

    def log_ratios(self, points: Array) -> Array:
        """The log of the prior's density over this one's, shape (n,)."""
        return self.mixture.log_ratios(points)

    def memberships(self, points: Array) -> Array:
        """How far each of n points belongs to each of k components, shape (k, n)."""
        count = len(self.components)
        terms = self.mixture.log_terms(points)
        if self.index is not None:
            terms = np.logaddexp(terms[:count], terms[count : 2 * count])
        return np.exp(terms - np.logaddexp.reduce(terms, axis=0))

    def joined(self, components: list[Component]) -> "DefensiveMixture":
        """With more components, whose shares are on the same scale."""
        return replace(self, components=(*self.components, *components))


@dataclass(frozen=True, kw_only=True)
class MixtureState(State[DefensiveMixture]):
    """Between two levels.

    Attributes:
        smoothing: s; 0 for the exact indicator.
        pool: The last few levels, each with what it was drawn from.
        rough: pf from those; None if none of their samples failed.
        idle: How many levels in a row have made no progress.
    """

    smoothing: float = math.inf
    pool: tuple[tuple[Samples, DefensiveMixture], ...] = ()
    rough: Average | None = None
    idle: int = 0


def fit_mixture(run: Run, proposal: DefensiveMixture, samples: int) -> MixtureState:
    """Run levels of at least `samples` from `proposal`, until it fits the failure domain."""
    grown = min(samples * math.sqrt(len(proposal.components)), 2 * kept_points(run.dimension))
    first = MixtureState(proposal=proposal, samples=max(samples, int(grown)))
    return run_levels(run, first, partial(_step, run)).state


def _step(run: Run, state: MixtureState, level: Samples) -> MixtureState:
    pool = (*state.pool[1 - _POOLED :], (level, state.proposal))
    pool = pool if level.points.size < KEPT_COORDINATES / 2 else pool[-1:]
    points, values, log_ratios = _pooled(pool)
    failed = np.where(values <= 0, log_ratios, -np.inf)
    state = replace(state, pool=pool, rough=average(np.exp(failed)) if any(values <= 0) else None)
    if state.proposal.index is None and np.mean(level.values <= 0) >= COMMON:
        run.level(stage="prior", samples=len(level), gradients=0)
        return replace(state, end="close")

    smoothing, log_weights = 0.0, failed
    if effective_size(failed) <= min(_ENOUGH_SHARE * len(level), _ENOUGH):
        # The pool is to leave as many effective samples as the paper's delta does of one level.
        f, delta = INDICATORS["logistic"], math.sqrt((1 + DELTA**2) * len(values) / len(level) - 1)
        smoothing = next_smoothing(f, values, log_ratios, state.smoothing or math.inf, delta)
        log_weights = log_ratios + f.log_value(values, smoothing)
    before = run.calls.total
    proposal = _refit(run, state.proposal, points, log_weights, len(level))
    run.level(
        stage="fit",
        samples=len(level),
        gradients=(run.calls.total - before) // run.gradient_cost,
        smoothing=smoothing if smoothing < math.inf else None,
        rank=len(proposal.axes),
        components=len(proposal.components),
    )

    progress = smoothing < _PROGRESS * state.smoothing or not state.rough
    state = replace(
        state, proposal=proposal, smoothing=smoothing, idle=0 if progress else state.idle + 1
    )
    if effective_size(failed) > _ENOUGH:
        return replace(state, end="close")
    return replace(state, end="stalled") if state.idle > _MOST_IDLE else state


def _pooled(pool: tuple[tuple[Samples, DefensiveMixture], ...]) -> tuple[Array, Array, Array]:
    """All points and values, with their log ratios as draws of the levels' mixtures together."""
    points = np.vstack([level.points for level, _ in pool])
    terms = [
        math.log(len(level) / len(points)) - source.log_ratios(points) for level, source in pool
    ]
    values = np.concatenate([level.values for level, _ in pool])
    return points, values, -np.logaddexp.reduce(terms, axis=0)


def _refit(
    run: Run, proposal: DefensiveMixture, points: Array, log_weights: Array, new: int
) -> DefensiveMixture:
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
            gaussian = _fit(component.gaussian, normals, points, weights / share)
            component = Component(gaussian, share, normals)
        components.append(component)
    return DefensiveMixture(tuple(components), index)


def _more_normals(run: Run, component: Component, points: Array, weights: Array) -> Array:
    """Add unit gradients at points drawn by weight, until the subspace holds a batch."""
    normals, weights = component.normals, weights.copy()
    room = max(KEPT_COORDINATES // run.dimension // 4, 2 * _GRADIENT_BATCH)
    most = min(room, _MOST_GRADIENTS, 2 * run.dimension + _GRADIENT_BATCH)
    most = max(most // math.isqrt(run.gradient_cost), _GRADIENT_BATCH)
    for _ in range(math.ceil(component.share * _GRADIENTS_A_LEVEL / _GRADIENT_BATCH)):
        if not weights.sum() > 1e-9:
            break
        chosen = np.unique(allot(run.rng, weights / weights.sum(), _GRADIENT_BATCH))
        weights[chosen] = 0
        new = unit_rows(-run.gradients(points[chosen]))
        normals = np.vstack([normals, new[new.any(axis=1)]])[-most:]
        unexplained = np.sum(outside(new, informed_axes(normals)) ** 2) / len(new)
        if unexplained < _UNEXPLAINED or len(normals) >= most or closed_span(normals) is not None:
            break
    return normals


def _fit(old: Gaussian, normals: Array, points: Array, weights: Array) -> Gaussian:
    """Match the weighted moments in the subspace of the old mean and the unit gradients (m, d)."""
    size = 1 / float(weights @ weights)
    axes = _axes(old, normals, weights @ points, size)
    along = points @ axes.T
    means = weights @ along
    centred = along - means
    covariance = (weights * centred.T) @ centred * size / (size - 1)
    variances, rotation = np.linalg.eigh(_denoised(covariance, means, size))
    # Two samples' worth of the prior, on a logarithmic scale.
    deviations = np.maximum(variances, _LEAST_VARIANCE) ** (size / (size + 2) / 2)
    axes, means = rotation.T @ axes, means @ rotation
    square = float(weights @ (np.einsum("ij,ij->i", points, points) - (along**2).sum(axis=1)))

    # Directions in which g varies, but none more than the rest, share one deviation.
    varying = closed_span(normals)
    if varying is not None and FEW_DIMENSIONS < len(varying) < points.shape[1]:
        rest = span(outside(varying, axes))
        inside = float(weights @ ((points @ rest.T) ** 2).sum(axis=1))
        axes, square = np.vstack([axes, rest]), square - inside
        means = np.append(means, np.zeros(len(rest)))
        deviations = np.append(deviations, np.full(len(rest), _spread(inside, len(rest), size)))
    return Gaussian(axes, means, deviations, _spread(square, points.shape[1] - len(axes), size))


def _axes(old: Gaussian, normals: Array, mean: Array, size: float) -> Array:
    """All directions if the samples can afford them. Else those that gradients or means show."""
    dimension, most = len(mean), max(1, int(size / SAMPLES_PER_RANK))
    if dimension <= min(most, FEW_DIMENSIONS):
        return np.eye(dimension)
    axes = informed_axes(normals)[:most]
    # Gradients miss a jump in g, so keep a shift outside their span if it is more than noise.
    for shift in (old.mean, mean):
        rest, others = outside(shift, axes), dimension - len(axes)
        length = float(np.linalg.norm(rest))
        noise = (others + (_SIGNIFICANT + 1) * math.sqrt(2 * others)) * old.spread**2
        least = math.sqrt((noise if shift is mean else _SIGNIFICANT**2) / size)
        if others and length > 1e-3 and mean @ rest / length > least:
            axes = span(np.vstack([axes, rest / length]))
    return axes


def _denoised(covariance: Array, means: Array, size: float) -> Array:
    """Level the variances across the mean's direction that differ by sampling noise alone."""
    rank = len(means)
    if rank < 3:
        return covariance
    frame = np.linalg.qr(np.column_stack([means, np.eye(rank)])).Q
    variances, rotation = np.linalg.eigh(frame[:, 1:].T @ covariance @ frame[:, 1:])
    # The edges of the Marchenko-Pastur law, with room for a small sample.
    noise, typical = 1.3 * math.sqrt(rank / size), np.median(variances)
    low, high = typical * (1 - min(noise, 0.8)) ** 2, typical * (1 + noise) ** 2
    bulk = (low < variances) & (variances < high)
    frame[:, 1:] = frame[:, 1:] @ rotation
    local = frame.T @ covariance @ frame
    if len(rows := 1 + np.flatnonzero(bulk)):
        local[rows] = local[:, rows] = 0
        local[rows, rows] = variances[bulk].mean()
    return frame @ local @ frame.T


def _spread(square: float, others: int, size: float) -> float:
    """The standard deviation outside the subspace: 1 unless the samples clearly say otherwise."""
    if not others:
        return 1.0
    variance = square / others
    significant = abs(variance - 1) > _SIGNIFICANT * math.sqrt(2 / (others * size))
    return math.sqrt(max(variance, _LEAST_VARIANCE)) if significant else 1.0
