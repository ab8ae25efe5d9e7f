"""A cheap model of many margins: each fails beyond its tangent plane at its own design point.

`design_points.search` follows g from one start at a time, which for hundreds of margins would take
thousands of solves. Here all margins take their steps together, since one Jacobian serves every
margin whose design point agrees with its point in the inputs that this margin reads.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr, softmax

from app.reliability.evidence import Indices
from app.reliability.limit_state import Array
from app.reliability.margins import Tangents, ascending, linearise, solve_variants, structure_of
from app.reliability.run import Run, pieces

#: A tangent taken this near its design point errs by about 0.02 in the index, at usual curvatures.
_NEAR_ENOUGH = 0.5
#: An index may yet fall by this much for each unit from its tangent's point to its design point.
_DOUBT = 0.4
#: Margins with less than this share of the probability between them are left as they are.
_NEGLIGIBLE = 0.03
#: A new tangent is worth a solve if it comes this much nearer to the design point.
_PROGRESS = 0.9
#: The longest step. A tangent of a skewed input can point far beyond the true design point.
_TRUST_RADIUS = 6.0
_MOST_STEPS, _MOST_POINTS = 8, 8
#: The radii of the groups that share a point, from the best to the worst that is still of use.
_GROUP_RADII = (0.5, 1.0, 2.0)
#: How far to the side further tangents are taken, and the error that their indices may have.
_FLANKS, _SLACK = (-3.2, -1.6, 1.6, 3.2), 0.05
#: Design points this near belong to one mode.
SAME_MODE = 1.0
#: A direction cosine below this is the noise of a finite difference: the margin does not read it.
_NOISE = 1e-7
#: Beyond this index, a probability is 0 in floating point.
_FURTHEST = 37.0

#: Exploration samples. One that is scaled by the index meets a half-space that matters about one
#: time in six; these have from 0.5 to 1.3 times that scale.
_SOLVED_SAMPLES, _FREE_SAMPLES, _SCALES = 64, 512, (0.5, 1.3)
#: With few solved variables there are few places to hide in: this many samples for each.
_SAMPLES_A_VARIABLE = 12
#: A failed sample is a surprise if it is this share of the index short of every plane.
_SURPRISE = 0.25
_MOST_SURPRISES, _MOST_ROUNDS = 3, 4
#: A new mode whose index is this much higher than the lowest has a thousandth of its probability.
_MINOR = 1.5
#: Planes within 30 degrees of each other may be tangents of one curved border.
_PARALLEL = 0.87
#: A mirror image lies this much further out than the failure that it mirrors.
_MIRROR = -1.5


@dataclass(frozen=True)
class HalfSpaces:
    """Half-space j fails where ``directions[j] @ u >= indices[j]``. Indexing picks some.

    Attributes:
        margins: The margin that each stands for, shape (r,). One margin may have several.
        directions: Unit vectors, shape (r, d).
        indices: The reliability indices, shape (r,).
        reached: How far along its direction each tangent was taken.
        offsets: How far that was from its design point, in the inputs that its margin reads.
    """

    margins: Indices
    directions: Array
    indices: Array
    reached: Array
    offsets: Array

    def __len__(self) -> int:
        return len(self.margins)

    def __getitem__(self, rows: Any) -> "HalfSpaces":
        return HalfSpaces(*(getattr(self, entry.name)[rows] for entry in fields(self)))

    def __add__(self, other: "HalfSpaces") -> "HalfSpaces":
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return HalfSpaces(*map(np.concatenate, pairs))

    @property
    def points(self) -> Array:
        """The design points, shape (r, d)."""
        return self.indices[:, None] * self.directions

    @property
    def targets(self) -> Array:
        """Where to take the next tangents: the design points, or a trusted step towards them."""
        steps = np.clip(self.indices - self.reached, -_TRUST_RADIUS, _TRUST_RADIUS)
        return (self.reached + steps)[:, None] * self.directions

    def multiplicities(self) -> Array:
        """How many fail on average when each one does, itself included; shape (r,).

        With each probability divided by this, their sum is near that of the union.
        """
        counts = np.empty(len(self))
        depths = np.hypot(np.maximum(self.indices, 0), np.sqrt(2))  # The mean, given failure.
        for rows in pieces(len(self), len(self)):
            cosines = self.directions[rows] @ self.directions.T
            spreads = np.sqrt(1 - cosines**2 + (cosines / depths[rows, None] / 2) ** 2 + 1e-12)
            counts[rows] = ndtr((cosines * depths[rows, None] - self.indices) / spreads).sum(axis=1)
        return np.maximum(counts, 1)


def find_half_spaces(run: Run) -> HalfSpaces:
    """Those of all margins that can matter, from the median. There are none where g is flat."""
    origin = np.zeros(run.dimension)
    with run.stage("linearisation"), run.probing():
        (tangents,) = linearise(run, origin[None])
        if len(tangents.values):
            run.median_value = float(tangents.values.min())
        return _settle(run, _from_tangents(run, tangents, origin))


def explore(run: Run, known: HalfSpaces) -> tuple[HalfSpaces, bool]:
    """Add the half-spaces that no tangent pointed to, and tell whether the search has ended."""
    with run.stage("exploration"), run.probing():
        for _ in range(_MOST_ROUNDS):
            before = known
            for point in _surprises(run, before):
                if _shortfalls(known, point[None]) > _SURPRISE * known.indices.min():
                    known += _beyond(run, known, point)
            if known.indices[len(before) :].min(initial=np.inf) > before.indices.min() + _MINOR:
                return known, True
    return known, False


def with_flanks(run: Run, known: HalfSpaces) -> HalfSpaces:
    """Add tangents to the sides of the design points, where borders bend towards the median.

    The side is that of the input which the margins share most, as links share their load.
    """
    weights = softmax(log_ndtr(-known.indices))
    shared = _first_highest(np.abs(weights @ known.directions))
    across = -known.directions * known.directions[:, [shared]]
    across[:, shared] += 1
    flanks = known[:0]
    for distance in _FLANKS:
        turned = _unit(known.points + distance * _unit(across))
        unknown = np.full(len(known), np.inf)
        flanks += replace(known, directions=turned, reached=known.indices, offsets=unknown)
    with run.stage("linearisation"), run.probing():
        points, groups = _shared_points(run, flanks, np.tile(weights, len(_FLANKS)))
        wanted = [np.unique(flanks.margins[group]) for group in groups]
        replies = linearise(run, np.array(points), wanted)
    result = known
    for point, tangents in zip(points, replies, strict=True):
        found = _from_tangents(run, tangents, point)
        same = found.margins[:, None] == known.margins
        cosines = np.where(same, found.directions @ known.directions.T, -np.inf)
        origins = known[cosines.argmax(axis=1)]
        has_turned = np.linalg.norm(found.points - origins.points, axis=1) > _NEAR_ENOUGH
        # A nearer plane cuts into the safe domain: that border bends away from the median.
        result += found[has_turned & (found.indices > origins.indices - _SLACK)]
    return result


def _from_tangents(run: Run, tangents: Tangents, point: Array) -> HalfSpaces:
    lengths = np.linalg.norm(tangents.gradients, axis=1)
    directions = -tangents.gradients / lengths[:, None]
    directions[np.abs(directions) < _NOISE] = 0
    reached = directions @ point
    indices = reached + tangents.values / lengths
    offsets = _offsets(run, directions, indices[:, None] * directions, point)
    return HalfSpaces(tangents.margins, directions, indices, reached, offsets)


def _pointwise_fields(run: Run) -> list[range]:
    """The fields that enter no solve, so that a margin reads each at its own place alone."""
    structure = structure_of(run)
    return [field for field in structure.fields if field.start in structure.free]


def _reads(run: Run, directions: Array) -> NDArray[np.bool_]:
    """Which coordinates each margin depends on, (r, d). Of a field, it reads all or none."""
    reads = directions != 0
    for field in structure_of(run).fields:
        reads[:, field] = reads[:, field].any(axis=1, keepdims=True)
    return reads


def _offsets(run: Run, directions: Array, targets: Array, point: Array) -> Array:
    """From `point` to each of `targets` (r, d), in the inputs that its margin reads; shape (r,)."""
    gaps = np.where(_reads(run, directions), targets - point, 0)
    squares = np.zeros(len(gaps))
    for field in _pointwise_fields(run):
        squares += np.einsum("rk,rk->r", _unit(directions[:, field]), gaps[:, field]) ** 2
        gaps[:, field] = 0
    return np.sqrt(squares + np.einsum("rd,rd->r", gaps, gaps))


def _first_highest(values: Array) -> int:
    """As `np.argmax`, but not swayed by a solver's noise, as between a part's mirror images."""
    return int(ascending(-values / max(np.abs(values).max(), 1e-300))[0])


def _unit(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _settle(run: Run, spaces: HalfSpaces) -> HalfSpaces:
    """Take new tangents, until those that matter are as near their design points as they get."""
    for _ in range(_MOST_STEPS):
        if not len(spaces):
            break
        doubts = _DOUBT * np.minimum(spaces.offsets, np.abs(spaces.indices))
        weights = softmax(log_ndtr(doubts - spaces.indices))
        weights[spaces.offsets <= _NEAR_ENOUGH] = 0
        if weights.sum() < _NEGLIGIBLE:
            break
        points, groups = _shared_points(run, spaces, weights)
        if sum(weights[group].sum() for group in groups) < _NEGLIGIBLE:
            break
        wanted = [np.unique(spaces.margins[group]) for group in groups]
        replies = linearise(run, np.array(points), wanted)
        kept = np.ones(len(spaces), dtype=bool)
        new = spaces[:0]
        for point, group, tangents in zip(points, groups, replies, strict=True):
            kept[group[np.isin(spaces.margins[group], tangents.margins)]] = False
            new += _from_tangents(run, tangents, point)
        if not len(new):
            break
        spaces = spaces[kept] + new
    return spaces[spaces.indices < _FURTHEST]


def _shared_points(
    run: Run, spaces: HalfSpaces, weights: Array
) -> tuple[list[Array], list[Indices]]:
    """A few points, each with the half-spaces whose tangents it improves.

    The groups are as tight as they can be while so few hold nearly all of the weight. Where each
    margin has a bump of its own in a solved field, one group is left, at their mean.
    """
    targets = spaces.targets
    shared = _reads(run, spaces.directions)
    for field in _pointwise_fields(run):
        shared[:, field] = False
    attempts = (_groups(targets, shared, weights, radius) for radius in _GROUP_RADII)
    groups = next(filter(None, attempts), [np.arange(len(spaces))])
    points = [_common_point(run, spaces[group], weights[group]) for group in groups]
    # Those outside all groups move too, or one that matters could be left behind as negligible.
    offsets = np.array([_offsets(run, spaces.directions, targets, point) for point in points])
    nearest = offsets.round(3).argmin(axis=0)
    nearest[offsets.min(axis=0) >= _PROGRESS * spaces.offsets] = -1
    served = [(point, np.flatnonzero(nearest == k)) for k, point in enumerate(points)]
    served = [(point, group) for point, group in served if weights[group].sum() > 0]
    return [point for point, _ in served], [group for _, group in served]


def _groups(
    targets: Array, shared: NDArray[np.bool_], weights: Array, radius: float
) -> list[Indices] | None:
    """Those within `radius` of the heaviest, and so on; None if that takes too many groups."""
    left, groups = np.ones(len(targets), dtype=bool), list[Indices]()
    while weights[left].sum() > _NEGLIGIBLE * weights.sum():
        if len(groups) == _MOST_POINTS:
            return None
        first = _first_highest(np.where(left, weights, -1))
        gaps = np.where(shared & shared[first], targets - targets[first], 0)
        groups.append(np.flatnonzero(left & (np.linalg.norm(gaps, axis=1) <= radius)))
        left[groups[-1]] = False
    return groups


def _common_point(run: Run, group: HalfSpaces, weights: Array) -> Array:
    """In each coordinate, the mean over the margins that read it; a pointwise field suits all."""
    targets = group.targets
    readers = _reads(run, group.directions) * (weights[:, None] + 1e-300)
    point = np.sum(readers * targets, axis=0) / np.maximum(readers.sum(axis=0), 1e-300)
    for field in _pointwise_fields(run):
        rows = _unit(group.directions[:, field])
        wanted = np.einsum("rk,rk->r", rows, targets[:, field])
        # The cut-off keeps the field smooth where neighbours ask for slightly different values.
        point[field] = np.linalg.lstsq(rows, wanted, rcond=0.03)[0]
    return point


def _shortfalls(spaces: HalfSpaces, points: Array) -> Array:
    """How far each point (n, d) is from failing in the model; below 0 where it does."""
    return np.min(spaces.indices - points @ spaces.directions.T, axis=1)


def _surprises(run: Run, known: HalfSpaces) -> Array:
    """Exploration samples that fail where the model is safe, the likeliest first.

    The variables are drawn with an inflated variance. A field is not, since that would be like no
    real one: it is at its median, or at the mirror image of a failure.
    """
    structure, index = structure_of(run), max(known.indices.min(), 1.0)
    variables = np.ones(run.dimension, dtype=bool)
    for field in structure.fields:
        variables[field] = False
    free = list(structure.free)
    solved = np.setdiff1d(np.arange(run.dimension), free)

    def inflated(*shape: int) -> Array:
        return index * run.rng.uniform(*_SCALES, (*shape[:-1], 1)) * run.rng.standard_normal(shape)

    count = min(_SOLVED_SAMPLES, _SAMPLES_A_VARIABLE * int(variables[solved].sum()))
    likeliest = known.points[_first_highest(-known.indices)]
    together = _common_point(run, known, softmax(log_ndtr(-known.indices)))
    mirrored = _MIRROR * np.unique([likeliest, together], axis=0)
    points = np.vstack([mirrored, inflated(count, run.dimension) * variables])
    if free:
        points = np.vstack([points, np.zeros(run.dimension)])
    else:
        points = _into_the_safe_domain(run, known, points)
    variants = max(_FREE_SAMPLES // len(points), _SOLVED_SAMPLES) if free else 1
    changes = inflated(len(points), variants, len(free)) * variables[free]
    changes[:, 0] = points[:, free]
    values = solve_variants(run, points, changes).values
    run.with_stand_ins(values, int(np.isnan(values).all(axis=1).sum()))
    rows, columns = np.nonzero(values <= 0)
    failed = points[rows]
    failed[:, free] = changes[rows, columns]
    # The mirror image of all failures together shows the other side of every margin at once.
    is_mirror = (rows < len(mirrored)) & (columns == 0)
    order = np.argsort(np.linalg.norm(failed, axis=1) * np.where(is_mirror, -1, 1))
    failed = failed[order]
    return failed[_shortfalls(known, failed) > _SURPRISE * index][:_MOST_SURPRISES]


def _into_the_safe_domain(run: Run, known: HalfSpaces, points: Array) -> Array:
    """The points, each moved back from every plane that it is near to or beyond."""
    index = known.indices.min()
    for direction, distance in 2 * list(zip(known.directions, known.indices, strict=True)):
        shortfalls = distance - points @ direction
        near = np.flatnonzero(shortfalls < _SURPRISE * index)
        wanted = index * run.rng.uniform(_SURPRISE, 1.0, len(near))
        points[near] += np.outer(shortfalls[near] - wanted, direction)
    return points


def _beyond(run: Run, known: HalfSpaces, point: Array) -> HalfSpaces:
    """The new half-spaces that the tangents at a surprising `point` lead to."""
    (tangents,) = linearise(run, point[None])
    found = _from_tangents(run, tangents, point)
    # Only where a margin fails or nearly does is its tangent that of a border.
    found = found[(found.indices - found.reached < SAME_MODE) & (found.reached > 0)]
    found = found[_is_new(known, found)]
    # Most surprises lie on the far flank of a known mode, and one margin is enough to show that.
    worst = _settle(run, found[ascending(found.indices)[:1]])
    if not _is_new(known, worst).any():
        return found[:0]
    found = _settle(run, found) if len(found) > 1 else worst
    return found[_is_new(known, found) & (found.indices > 0)]


def _is_new(known: HalfSpaces, found: HalfSpaces) -> NDArray[np.bool_]:
    """Whether each faces another way than all `known` ones, or lies well in front of them."""
    is_parallel = np.max(found.directions @ known.directions.T, axis=1, initial=0) > _PARALLEL
    beyond = (found.indices + np.where(is_parallel, _MINOR, _NEAR_ENOUGH))[
        :, None
    ] * found.directions
    return _shortfalls(known, beyond) > 0
