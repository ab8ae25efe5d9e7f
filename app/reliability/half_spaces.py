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
from app.reliability.margins import ALL_MARGINS, Tangents, ascending, linearise, structure_of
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


@dataclass(frozen=True)
class HalfSpaces:
    """Half-space j fails where ``directions[j] @ u >= indices[j]``. Indexing picks some.

    Attributes:
        margins: The margin that each stands for, shape (r,). One margin may have several.
        directions: Unit vectors, shape (r, d).
        indices: The reliability indices, shape (r,).
        slopes: How fast each margin falls along its direction.
        reached: How far along its direction each tangent was taken.
        offsets: How far that was from its design point, in the inputs that its margin reads.
    """

    margins: Indices
    directions: Array
    indices: Array
    slopes: Array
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
    def are_settled(self) -> NDArray[np.bool_]:
        """Whether each tangent was taken near its own design point."""
        return self.offsets <= _NEAR_ENOUGH

    @property
    def targets(self) -> Array:
        """Where to take the next tangents: the design points, or a trusted step towards them."""
        steps = np.clip(self.indices - self.reached, -_TRUST_RADIUS, _TRUST_RADIUS)
        return (self.reached + steps)[:, None] * self.directions

    def shortfalls(self, points: Array) -> Array:
        """How far each point (n, d) is from failing in the model; below 0 where it does."""
        return np.min(self.indices - points @ self.directions.T, axis=1)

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

    def rough_probability(self) -> float:
        """That of their union."""
        return float(np.sum(ndtr(-self.indices) / self.multiplicities()))


def find_half_spaces(run: Run) -> HalfSpaces:
    """Those of all margins that can matter, from the median. There are none where g is flat."""
    origin = np.zeros(run.dimension)
    with run.stage("linearisation"), run.probing():
        (tangents,) = linearise(run, origin[None])
        if len(tangents.values):
            run.median_value = float(tangents.values.min())
        spaces = from_tangents(run, tangents, origin)
        if len(spaces) and (structure_of(run).margins or run.margin_count or 0) > ALL_MARGINS:
            spaces = _screened_near_failure(run, spaces)
        return settle(run, spaces)


def _screened_near_failure(run: Run, spaces: HalfSpaces) -> HalfSpaces:
    """Choose among all margins again, with the variables where the nearest margin fails.

    At the median, a strength far above the stresses makes all nodes look alike, so that one hot
    spot would stand for the others.
    """
    nearest = settle(run, spaces[ascending(spaces.indices)[:1]])
    point = nearest.points.sum(axis=0)
    for field in structure_of(run).fields:
        point[field] = 0
    if not point.any():
        return spaces
    (tangents,) = linearise(run, point[None])
    again = from_tangents(run, tangents, point)
    # A margin that only the median showed is kept, since it may need other values of the variables.
    both = again + spaces[~np.isin(spaces.margins, again.margins)]
    # Tangents from two points would weigh like margins unequally, so all are to be taken anew.
    return replace(both, offsets=np.full(len(both), np.inf))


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
        found = from_tangents(run, tangents, point)
        same = found.margins[:, None] == known.margins
        cosines = np.where(same, found.directions @ known.directions.T, -np.inf)
        origins = known[cosines.argmax(axis=1)]
        has_turned = np.linalg.norm(found.points - origins.points, axis=1) > _NEAR_ENOUGH
        # A nearer plane cuts into the safe domain: that border bends away from the median.
        result += found[has_turned & (found.indices > origins.indices - _SLACK)]
    return result


def from_tangents(run: Run, tangents: Tangents, point: Array) -> HalfSpaces:
    lengths = np.linalg.norm(tangents.gradients, axis=1)
    directions = -tangents.gradients / lengths[:, None]
    directions[np.abs(directions) < _NOISE] = 0
    reached = directions @ point
    indices = reached + tangents.values / lengths
    offsets = _offsets(run, directions, indices[:, None] * directions, point)
    return HalfSpaces(tangents.margins, directions, indices, lengths, reached, offsets)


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


def settle(run: Run, spaces: HalfSpaces) -> HalfSpaces:
    """Take new tangents, until those that matter are as near their design points as they get."""
    for _ in range(_MOST_STEPS):
        if not len(spaces):
            break
        doubts = _DOUBT * np.minimum(spaces.offsets, np.abs(spaces.indices))
        weights = softmax(log_ndtr(doubts - spaces.indices))
        weights[spaces.are_settled] = 0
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
            new += from_tangents(run, tangents, point)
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
    points = [common_point(run, spaces[group], weights[group]) for group in groups]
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


def common_point(run: Run, group: HalfSpaces, weights: Array) -> Array:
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
