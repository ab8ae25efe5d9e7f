"""Importance sampling on a model of the margins, with the inputs that need no solve integrated out.

The coordinates split into the solved ones, v, and the free ones, w. One solve at v serves many w,
and gives P(failure | v). Their weighted mean is pf, whatever the model's faults: those only add
variance.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp, ndtri_exp, softmax

from app.reliability.errors import BudgetExhausted
from app.reliability.evidence import Draws, Estimate, Indices, Mode, kept_points
from app.reliability.half_spaces import SAME_MODE, HalfSpaces, find_half_spaces, with_flanks
from app.reliability.limit_state import Array
from app.reliability.margin_exploration import explore
from app.reliability.margin_proposals import Layer, Proposal, Shapes
from app.reliability.margins import ascending, solve_variants, structure_of, thin
from app.reliability.modes import MOST_MODES
from app.reliability.run import Run, pieces
from app.reliability.weights import Average, average

#: Solves in the first batches; later ones add a quarter. They keep 64 ranks busy, and 48 terms are
#: about the fewest whose variance can be believed.
_BATCHES = (48, 48, 64, 64, 64)
#: Values of w for each solve. They leave a cv of 0.05 to 0.2 in its P(failure | v).
_VARIANTS = 128
#: Where no input needs a solve, no cap on calls ends a run. This many variants do.
_MOST_VARIANTS = 5_000_000
#: The defensive layers for v: one for curved borders, and one for indices that are off by 1 or 2.
_DEFENCE = [Layer(0.2, 0.25, 0.25, 1.0), Layer(0.08, 1.0, 0.6, 0.7)]
#: The layers for w, where a wasted draw costs next to nothing and no width is fitted.
_FREE_LAYERS = [Layer(0.65, 0.0, 0.0, 1.0), Layer(0.35, 0.7, 0.3, 0.7)]
#: The width of the smooth indicator, in standard normal units: for v before the first batch has
#: shown the model's error, and for w.
_FIRST_WIDTH, _FREE_WIDTH = 0.15, 0.3
#: What the fit may choose. An index that is off by more is no model to steer by.
_WIDTHS, _LARGEST_SHIFT = (0.03, 1.0), 1.5
#: Half-spaces with less than this share of the defensive weight get no draws.
_LEAST_WEIGHT = 1e-6
#: Lines do better than these draws where the margins are few and every input needs a solve.
_MANY_MODES, _LEAST_FREE_SHARE = 16, 0.1
#: The model is poor if the terms' cv is above this once the fit has had three batches. Levels
#: reach about 2.5, but only after a thousand solves of their own.
_POOR_CV, _FAIR_TRIAL = 3.5, sum(_BATCHES[:3])
#: While one term holds more than this share of the squares, the cv may be low by this factor.
_MOST_DOMINANT, _CAUTION = 0.25, 1.3
#: Solves that give no value are passed over while they hold less than this share of pf.
_NEGLIGIBLE_FAILURES = 1e-4
#: In many dimensions only some variants of each solve keep their point, so that all solves can.
_FEWEST_KEPT = 16
#: Each start of a search costs several calls, and exploration finds the modes that are left.
_MOST_STARTS = 32


@dataclass(frozen=True)
class Handover:
    """The run must go on without the model, from `starts` (k, d); by levels if it `is_poor`."""

    starts: Array
    is_poor: bool = False


def sample_margins(run: Run, least_batch: int = 0) -> Estimate | Handover:
    """Estimate pf on a model of the margins, or tell where other stages should start."""
    free = np.array(structure_of(run).free, dtype=np.intp)
    spaces = find_half_spaces(run)
    if not len(spaces) or (spaces.indices.min() <= 0 and len(free) < run.dimension):
        return Handover(np.empty((0, run.dimension)))
    model = _Model.of(spaces, free)
    if not model.suits:
        return Handover(model.starts())
    # A single free input is integrated along its whole line, whichever way the border bends.
    explored, unexplained = explore(run, spaces if len(free) == 1 else with_flanks(run, spaces))
    if explored is not spaces:
        model = _Model.of(explored, free)
    if unexplained is not None:
        return Handover(np.vstack([model.starts(), unexplained]))
    if estimate := _sample(run, model, least_batch):
        return estimate
    run.note("The linearised margins were a poor guide, so the run went on with iCEred's levels.")
    return Handover(model.starts(MOST_MODES), is_poor=True)


@dataclass(frozen=True)
class _Model:
    """The half-spaces that get draws, with their multiplicities `counts`, split into v and w."""

    spaces: HalfSpaces
    counts: Array
    free: Indices
    solved: Indices
    free_shapes: Shapes
    solved_shapes: Shapes

    @classmethod
    def of(cls, spaces: HalfSpaces, free: Indices) -> "_Model":
        spaces = spaces[_worth_drawing(spaces.indices)]
        solved = np.setdiff1d(np.arange(spaces.directions.shape[1]), free)
        shapes = (Shapes.of(spaces.directions[:, each]) for each in (free, solved))
        return cls(spaces, spaces.multiplicities(), free, solved, *shapes)

    @property
    def log_probabilities(self) -> Array:
        """Each half-space's part of the union's, shape (r,)."""
        return log_ndtr(-self.spaces.indices) - np.log(self.counts)

    @property
    def suits(self) -> bool:
        """Whether these draws are likely to need fewer solves than the other stages."""
        shares = softmax(self.log_probabilities)
        free_share = shares @ self.free_shapes.squared_lengths
        modes = 1 / np.sum(shares**2 * self.counts)
        is_nodal = len(self.spaces) > MOST_MODES
        return bool(free_share >= _LEAST_FREE_SHARE or modes > _MANY_MODES or is_nodal)

    def starts(self, most: int = _MOST_STARTS) -> Array:
        """The design points that matter most, no two of them alike."""
        points = self.spaces.points[ascending(-self.log_probabilities)]
        return points[thin(points, SAME_MODE, most)]

    def shift_for(self, probability: float) -> float:
        """How much further out all planes would have to lie for the model to give this pf."""
        modelled = min(float(logsumexp(self.log_probabilities)), math.log(0.5))
        return float(ndtri_exp(modelled) - ndtri_exp(math.log(min(probability, 0.5))))

    def for_solves(self, shift: float, width: float) -> Proposal:
        """The proposal of v: where failure is likely, given w and the model's error."""
        layers = [Layer(1 - sum(layer.share for layer in _DEFENCE), width, 0.0, 1.0)]
        layers += [layer._replace(width=math.hypot(width, layer.width)) for layer in _DEFENCE]
        spreads = np.sqrt(self.free_shapes.squared_lengths)
        distances = self.spaces.indices + shift
        return Proposal.of(self.solved_shapes, distances, spreads, self.counts, layers)

    def for_variants(self, solved: Array, shift: float) -> Proposal:
        """The proposal of w at one v."""
        distances = self.spaces.indices + shift - self.solved_shapes.slopes @ solved
        lengths = np.sqrt(self.free_shapes.squared_lengths + _FREE_WIDTH**2)
        near = _worth_drawing(distances / lengths)
        spreads = np.full(len(near), _FREE_WIDTH)
        shapes, counts = self.free_shapes[near], self.counts[near]
        return Proposal.of(shapes, distances[near], spreads, counts, _FREE_LAYERS)


def _worth_drawing(indices: Array) -> Indices:
    return np.flatnonzero(softmax(log_ndtr(-_DEFENCE[-1].tempering * indices)) > _LEAST_WEIGHT)


@dataclass(frozen=True)
class _Batch:
    """n solves with K variants each.

    Attributes:
        proposal: What v was drawn from.
        solved: v, shape (n, k).
        values: g, shape (n, K).
        log_ratios: Those of w given v, shape (n, K).
        lowest: The lowest margin, shape (n, K).
        kept: Which samples have their point kept, shape (n, K): failed ones, while there is room.
        points: Those points.
        responses: Theirs.
    """

    proposal: Proposal
    solved: Array
    values: Array
    log_ratios: Array
    lowest: Indices
    kept: NDArray[np.bool_]
    points: Array
    responses: Array


def _sample(run: Run, model: _Model, least_batch: int) -> Estimate | None:
    """Draw, solve and fit in turn, until the target is met; None if the model proves poor."""
    batches: list[_Batch] = []
    fitted, shift = (0.0, _FIRST_WIDTH), 0.0
    while True:
        count = sum(len(batch.solved) for batch in batches)
        size = _BATCHES[len(batches)] if len(batches) < len(_BATCHES) else count // 4
        size = max(size, least_batch)
        room = kept_points(run.dimension) - sum(len(batch.points) for batch in batches)
        before = run.calls.limit_state
        batches.append(_solve(run, model, model.for_solves(*fitted), shift, size, room))
        solved = np.concatenate([batch.solved for batch in batches])
        values = np.concatenate([batch.values for batch in batches])
        log_weights = np.concatenate([batch.log_ratios for batch in batches])
        log_weights += _pooled_log_ratios(batches, solved)[:, None]
        terms = np.mean(np.exp(log_weights) * (values <= 0), axis=1)
        row = {"stage": "margins", "samples": run.calls.limit_state - before}
        if np.count_nonzero(terms) < 2:
            run.level(**row)
            fitted = fitted[0] + _LARGEST_SHIFT / 2, _WIDTHS[1] / 2
        else:
            mean = average(terms)
            shift = model.shift_for(mean.mean)
            estimate = _estimate(model, batches, log_weights, mean, shift)
            run.offer(estimate)
            run.level(**row, failure_probability=mean.mean, cv=mean.cv)
            if abs(shift) > _LARGEST_SHIFT:
                return None
            if len(batches[-1].solved) < size:
                raise BudgetExhausted
            if mean.cv * (_CAUTION if mean.dominance > _MOST_DOMINANT else 1) <= run.target_cv:
                return estimate
            if not len(model.solved) and values.size > _MOST_VARIANTS:
                return replace(estimate, status="stalled")
            fitted = _fit(model, solved, terms, fitted)
        if len(terms) >= _FAIR_TRIAL and not terms.std() < _POOR_CV * terms.mean():
            return None


def _solve(
    run: Run, model: _Model, proposal: Proposal, shift: float, size: int, room: int
) -> _Batch:
    """One batch, or as much of it as the cap on calls allows. It keeps `room` failed points."""
    solved = proposal.draw(run.rng, size)
    if len(model.solved):
        solved = solved[: max(run.remaining, 1)]
    count, variants = len(solved), _VARIANTS if len(model.free) else 1
    values, log_ratios, lowest = np.zeros((3, count, variants))
    kept, failures, responses = np.zeros(values.shape, dtype=bool), [], []
    shown = max(_FEWEST_KEPT, kept_points(run.dimension) // sum(_BATCHES))
    # As wide a batch as fits in memory: w alone may have a thousand coordinates.
    for rows in pieces(count, (run.dimension + variants * len(model.free)) // 4 + 1):
        points = np.zeros((len(solved[rows]), run.dimension))
        points[:, model.solved] = solved[rows]
        changes = np.empty((len(points), variants, len(model.free)))
        for index, given in enumerate(solved[rows] if len(model.free) else ()):
            inner = model.for_variants(given, shift)
            changes[index] = inner.draw(run.rng, variants)
            log_ratios[rows][index] = inner.log_ratios(inner.shapes.project(changes[index]))
        found = solve_variants(run, points, changes)
        outer = proposal.log_ratios(proposal.shapes.project(solved[rows]))
        log_weights = log_ratios[rows] + outer[:, None]
        values[rows], lowest[rows] = _with_stand_ins(run, found.values, log_weights), found.lowest
        failed = tuple(np.argwhere(values[rows, :shown] <= 0)[: max(room, 0)].T)
        kept[rows][failed] = True
        failures.append(points[failed[0]])
        failures[-1][:, model.free] = changes[failed]
        responses.append(found.responses[failed])
        room -= len(failures[-1])
    evidence = kept, np.concatenate(failures), np.concatenate(responses)
    return _Batch(proposal, solved, values, log_ratios, lowest.astype(np.intp), *evidence)


def _with_stand_ins(run: Run, values: Array, log_weights: Array) -> Array:
    """Far-out variants may not be physical. That is a failed solve only where it could matter."""
    missing = np.isnan(values)
    share = softmax(np.where(values > 0, -1e300, log_weights))[missing].sum()
    failed = missing.any(axis=1) if share > _NEGLIGIBLE_FAILURES else missing.all(axis=1)
    return run.with_stand_ins(values, int(failed.sum()))


def _pooled_log_ratios(batches: list[_Batch], solved: Array) -> Array:
    """As if all v came from the mixture of the proposals, so that a poor one does no harm."""
    log_densities = np.full(len(solved), -np.inf)
    shapes = batches[0].proposal.shapes
    for rows in pieces(len(solved), len(shapes.slopes)):
        points = shapes.project(solved[rows])
        for batch in batches:
            share = math.log(len(batch.solved) / len(solved))
            part = share - batch.proposal.log_ratios(points)
            log_densities[rows] = np.logaddexp(log_densities[rows], part)
    return -log_densities


def _fit(
    model: _Model, solved: Array, terms: Array, start: tuple[float, float]
) -> tuple[float, float]:
    """The shift and the width of the proposal that is nearest the best, in cross-entropy."""
    from scipy.optimize import minimize

    chosen = np.flatnonzero(terms)[-sum(_BATCHES) :]
    weights = terms[chosen] / terms[chosen].sum()
    points = model.solved_shapes.project(solved[chosen])

    def cross_entropy(parameters: Array) -> float:
        return float(weights @ model.for_solves(*parameters).log_ratios(points))

    bounds = [(-_LARGEST_SHIFT, _LARGEST_SHIFT), _WIDTHS]
    simplex = np.array(start) + np.array([[0, 0], [0.2, 0], [0, 0.15]])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.005, "maxfev": 40}
    shift, width = minimize(
        cross_entropy, start, method="Nelder-Mead", bounds=bounds, options=options
    ).x
    return float(shift), float(width)


def _estimate(
    model: _Model, batches: list[_Batch], log_weights: Array, mean: Average, shift: float
) -> Estimate:
    values = np.concatenate([batch.values for batch in batches])
    points = np.concatenate([batch.points for batch in batches])
    failed = np.flatnonzero(values <= 0)
    draws = Draws(
        values=values.ravel(),
        log_weights=log_weights.ravel() - math.log(values.size),
        groups=np.repeat(np.arange(len(values)), values.shape[1]),
        kept=np.flatnonzero(np.concatenate([batch.kept for batch in batches])),
        points=points,
        responses=np.concatenate([batch.responses for batch in batches]),
    )
    lowest = np.concatenate([batch.lowest for batch in batches]).ravel()[failed]
    margins, owners = np.unique(lowest, return_inverse=True)
    shares = np.bincount(owners, softmax(draws.log_weights[failed]))
    spaces, modelled = model.spaces, softmax(model.log_probabilities)
    # A tangent from far off its design point gives a poorer index than the samples do.
    indices = spaces.indices + np.where(spaces.are_settled, 0, shift)
    return Estimate(
        mean.mean,
        mean.cv,
        interval=mean.interval(),
        parts=(draws,),
        modes=tuple(
            Mode(
                share=float(modelled[j]),
                point=indices[j] * spaces.directions[j],
                margin=int(spaces.margins[j]),
            )
            for j in ascending(-model.log_probabilities)
        ),
        margin_shares={int(j): float(s) for j, s in zip(margins, shares, strict=True) if j >= 0},
        estimator="importance-sampling",
    )
