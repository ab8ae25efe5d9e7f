"""Cutting cells, facets and edges along the borders of a condition.

A condition is built from comparisons, each with a gap between its two sides. An entity that a
gap's zeros cross is divided into simplices, which are halved until the gap is nearly linear on
each, and then split where it vanishes. So flat borders, their corners and layers of any thinness
are exact, and curved ones nearly so.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from app.mesh import reference
from app.mesh.data import Indices
from app.mesh.spec import Array

#: By dimension, the share of a gap's range over a piece by which it may miss being linear. It
#: leaves an error of about 1e-5 in a disc's area, and of 2e-3 in a ball's volume.
_BEND = {1: 1e-3, 2: 1e-3, 3: 4e-2}
#: Halving stops after so many times an axis, or at so many pieces. Gaps that jump get that far.
_MOST_HALVINGS = 10
_MOST_PIECES = 60_000
#: A zero is sought by secants and then by bisection, until the gap is this share of its range.
_SECANTS, _BISECTIONS, _CLOSED = 4, 14, 1e-4
#: Gaps are sampled for so many entities at a time, to bound the memory.
_CHUNK = 20_000


class Condition(Protocol):
    """As much of an `app.mesh.spec.Expression` as cutting needs."""

    def gaps(self, values: dict[str, Array], tolerance: float) -> Array:
        """Shape (n, k); 0 within `tolerance` of a border."""

    def decide(self, gaps: Array) -> NDArray[np.bool_]:
        """Where it is true, shape (n,)."""


@dataclass(frozen=True)
class Pieces:
    """Simplices within entities.

    Attributes:
        owners: Each one's entity, shape (n,).
        corners: In its entity's reference coordinates, shape (n, corners, dimension).
        signs: Those of the gaps at the corners, shape (n, corners, k).
    """

    owners: Indices
    corners: Array
    signs: Array

    def take(self, chosen: NDArray) -> "Pieces":
        """Some of them."""
        return Pieces(self.owners[chosen], self.corners[chosen], self.signs[chosen])

    def inner_signs(self) -> Array:
        """The gaps' signs inside each piece, shape (n, k). NaN where a gap has no value."""
        undefined = np.isnan(self.signs).all(axis=1)
        return np.where(undefined, np.nan, np.sign(np.nansum(self.signs, axis=1)))

    def borders(self) -> tuple["Pieces", Indices]:
        """Each face that lies on a border once, and the gap that vanishes there."""
        size, inside = self.corners.shape[1], self.inner_signs()
        faces, gaps = [], []
        for kept in map(list, itertools.combinations(range(size), size - 1)):
            face = Pieces(self.owners, self.corners[:, kept], self.signs[:, kept])
            vanishes = (face.signs == 0).all(axis=1) & (inside != 0)
            gap = vanishes.argmax(axis=1)
            chosen = vanishes.any(axis=1) & (inside[np.arange(len(gap)), gap] > 0)
            faces.append(face.take(chosen))
            gaps.append(gap[chosen])
        return _join(*faces), np.concatenate(gaps)


@dataclass(frozen=True)
class Entities:
    """Cells, facets or edges of one `shape`, by their `nodes`' coordinates (e, k, axes)."""

    shape: str
    degree: int
    nodes: Array

    @property
    def dimension(self) -> int:
        """Their own, and not that of the space."""
        return reference.node_positions(self.shape, 1).shape[1]

    def points(self, owners: Indices, positions: Array) -> Array:
        """Where reference `positions` (n, p, dimension) lie in the `owners`: (n, p, axes)."""
        flat = positions.reshape(-1, self.dimension)
        values = reference.shape_functions(self.shape, self.degree, flat)[0]
        nodes = self.nodes[owners]
        values = values.reshape(*positions.shape[:2], nodes.shape[1])
        return nodes[:, :1] + values @ (nodes - nodes[:, :1])


def cut(
    entities: Entities, condition: Condition, tolerance: float
) -> tuple[NDArray[np.bool_], Pieces]:
    """Which entities meet the condition throughout, and the pieces of those that a border crosses.

    The pieces fill their entities, and no gap changes its sign within one.
    """
    count = len(entities.nodes)
    chunks = [np.arange(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK)]
    surveys = [_survey(entities, chunk, condition, tolerance) for chunk in chunks]
    signs, settled, crossed = map(np.concatenate, zip(*surveys, strict=True))
    simplices = _simplices(entities.shape)
    owners = np.repeat(np.flatnonzero(crossed), len(simplices))
    corners = np.tile(simplices, (crossed.sum(), 1, 1))
    pieces = Pieces(owners, corners, np.repeat(signs[owners, None], corners.shape[1], axis=1))
    for index in range(signs.shape[1]):
        is_settled = settled[pieces.owners, index]
        gap = _Gap(entities, condition, index, tolerance)
        pieces = _join(pieces.take(is_settled), gap.split(gap.straighten(pieces.take(~is_settled))))
    return condition.decide(signs) & ~crossed, pieces


def gaps_at(condition: Condition, points: Array, tolerance: float = 0.0) -> Array:
    """The gaps (..., k) at `points` (..., axes)."""
    flat = points.reshape(-1, points.shape[-1])
    gaps = condition.gaps(dict(zip("xyz", flat.T, strict=False)), tolerance)
    return gaps.reshape(*points.shape[:-1], gaps.shape[1])


@np.errstate(invalid="ignore")
def _survey(
    entities: Entities, chosen: Indices, condition: Condition, tolerance: float
) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
    """Each gap's sign on each entity (e, k), whether that is settled, and which may be crossed.

    A mesh only approximates the curved surfaces that it follows, and slivers between the two are
    no part of a region. So a gap's sign is settled by the vertices if two of them lie on its
    border, or if they all lie on one level surface of it, as a facet's do on ``r == 2``.
    """
    shape, nodes = entities.shape, entities.nodes[chosen]
    ends = reference.node_positions(shape, 1)
    centre = ends.mean(axis=0)
    # Just inside, so that a border along the entity's side does not count as crossing it.
    positions = centre + (1 - 1e-7) * (reference.node_positions(shape, 2) - centre)
    positions = np.vstack([positions, centre, centre + 0.98 * (ends - centre)])
    shapes = reference.shape_functions(shape, entities.degree, positions)[0]
    gaps = gaps_at(condition, nodes[:, :1] + shapes @ (nodes - nodes[:, :1]))
    vertices = nodes[:, : len(ends)]
    at_vertices = gaps_at(condition, vertices, tolerance)

    inner, signs = np.sign(gaps[:, -len(ends) :]), np.sign(at_vertices.sum(axis=1))
    clear = np.ptp(inner, axis=1) == 0
    # Where another gap changes sign, this one may have a kink, and so a second border.
    agree, changes = np.ptp(np.sign(at_vertices), axis=1) == 1, np.ptp(np.sign(gaps), axis=1) == 2
    alone = changes.sum(axis=1, keepdims=True) == changes
    settled = ((at_vertices == 0).sum(axis=1) >= 2) & (clear | (agree & alone))
    signs = np.where(clear, inner[:, 0], signs)
    if entities.dimension < nodes.shape[2]:
        level = _on_level(condition, vertices, at_vertices, np.ptp(gaps, axis=1))
        signs, settled = np.where(level, np.sign(at_vertices[:, 0]), signs), settled | level
    linear = reference.shape_functions(shape, 1, positions)[0] @ gaps[:, : len(ends)]
    crossed = _may_vanish(gaps, np.abs(gaps - linear).max(axis=1), 1e-5) & ~settled
    return signs, settled, crossed.any(axis=1)


def _on_level(
    condition: Condition, vertices: Array, gaps: Array, ranges: Array
) -> NDArray[np.bool_]:
    """Whether each gap is the same at all `vertices`, and varies as on a chord between them."""
    lengths = np.linalg.norm(vertices[:, 1:] - vertices[:, :1], axis=2)
    axes = np.eye(vertices.shape[2])
    # A chord that spans less than a radian is within an eighth of its length from its arc.
    steps = lengths.max(axis=1)[:, None, None] / 8 * np.vstack([axes, -axes])
    changes = np.abs(gaps_at(condition, vertices[:, :1] + steps) - gaps[:, :1])
    across = np.linalg.norm(np.fmax(*np.split(changes, 2, axis=1)), axis=1)
    slack = 1e-2 * across * (lengths.min(axis=1) / lengths.max(axis=1))[:, None]
    same = (np.ptp(gaps, axis=1) <= slack) & (np.ptp(np.sign(gaps), axis=1) == 0)
    return same & (ranges <= across)


def _may_vanish(gaps: Array, bends: Array, least_bend: float) -> NDArray[np.bool_]:
    """Whether samples (n, p, ...) that miss a linear gap by `bends` (n, ...) allow it a zero."""
    low, high = gaps.min(axis=1), gaps.max(axis=1)
    near = (np.abs(gaps).min(axis=1) <= 2 * bends) & (bends > least_bend * (high - low))
    ends = np.isnan(gaps).any(axis=1) & ~np.isnan(gaps).all(axis=1)
    return ((low < 0) & (high > 0)) | near | ends


@dataclass(frozen=True)
class _Gap:
    """One gap of a condition."""

    entities: Entities
    condition: Condition
    index: int
    tolerance: float

    def at(self, owners: Indices, positions: Array, tolerance: float = 0.0) -> Array:
        """Its values (n, p) at reference `positions` (n, p, dimension)."""
        points = self.entities.points(owners, positions)
        return gaps_at(self.condition, points, tolerance)[..., self.index]

    @np.errstate(invalid="ignore")
    def straighten(self, pieces: Pieces) -> Pieces:
        """Halve the pieces near its zeros until it is nearly linear on them."""
        dimension = self.entities.dimension
        first, second = np.triu_indices(dimension + 1, 1)
        ends = np.eye(dimension + 1)
        samples = np.vstack([ends, (ends[first] + ends[second]) / 2, ends.mean(axis=0)])
        done = []
        for _ in range(_MOST_HALVINGS * dimension):
            gaps = self.at(pieces.owners, samples @ pieces.corners)
            bends = np.abs(gaps - gaps[:, : len(ends)] @ samples.T).max(axis=1)
            bent = _may_vanish(gaps, bends, 0) & ~(bends <= _BEND[dimension] * np.ptp(gaps, axis=1))
            if not 0 < bent.sum() <= _MOST_PIECES / 2:
                break
            done.append(pieces.take(~bent))
            pieces = pieces.take(bent)
            edges = pieces.corners[:, first] - pieces.corners[:, second]
            longest = np.linalg.norm(edges, axis=2).argmax(axis=1)
            pieces = _divide(pieces, first[longest], second[longest], np.full(len(longest), 0.5))
        return _join(*done, pieces)

    def split(self, pieces: Pieces) -> Pieces:
        """Divide the pieces at its zeros, one edge after another."""
        signs = pieces.signs.copy()
        signs[..., self.index] = np.sign(self.at(pieces.owners, pieces.corners, self.tolerance))
        pieces, done = replace(pieces, signs=signs), []
        while len(pieces.owners):
            own = pieces.signs[..., self.index]
            crossed = (own < 0).any(axis=1) & (own > 0).any(axis=1)
            done.append(pieces.take(~crossed))
            pieces, own = pieces.take(crossed), own[crossed]
            below, above = (own < 0).argmax(axis=1), (own > 0).argmax(axis=1)
            pieces = _divide(pieces, below, above, self._zero(pieces, below, above))
        return _join(*done, pieces)

    @np.errstate(all="ignore")
    def _zero(self, pieces: Pieces, below: Indices, above: Indices) -> Array:
        """How far it lies along the edges from the corners `below` to the corners `above`."""
        rows = np.arange(len(below))
        ends = np.stack([pieces.corners[rows, below], pieces.corners[rows, above]], axis=1)
        shares, gaps = np.tile([0.0, 1.0], (len(rows), 1)), self.at(pieces.owners, ends)
        found, enough = np.empty(len(rows)), _CLOSED * np.ptp(gaps, axis=1)
        for step in range(_SECANTS + _BISECTIONS):
            (low, high), (before, after) = shares[rows].T, gaps[rows].T
            way = np.nan_to_num(before / (before - after)).clip(0, 1) if step < _SECANTS else 0.5
            found[rows] = share = low + way * (high - low)
            weights = np.column_stack([1 - share, share])[:, None]
            gap = self.at(pieces.owners[rows], weights @ ends[rows])[:, 0]
            shares[rows, 1 * (gap > 0)], gaps[rows, 1 * (gap > 0)] = share, gap
            if not len(rows := rows[np.abs(gap) > enough[rows]]):
                break
        return found


def _divide(pieces: Pieces, first: Indices, second: Indices, shares: Array) -> Pieces:
    """Make two of each piece, at these `shares` of the edges between two of its corners."""
    rows = np.arange(len(shares))
    start, end = pieces.corners[rows, first], pieces.corners[rows, second]
    halves = _join(pieces, pieces)
    new = np.arange(2 * len(rows)), np.concatenate([first, second])
    halves.corners[new] = np.tile(start + shares[:, None] * (end - start), (2, 1))
    signs = np.sign(pieces.signs[rows, first] + pieces.signs[rows, second])
    halves.signs[new] = np.tile(signs, (2, 1))
    return halves


def _join(*groups: Pieces) -> Pieces:
    return Pieces(*map(np.concatenate, zip(*(vars(g).values() for g in groups), strict=True)))


def _simplices(shape: str) -> Array:
    """Those that fill the reference cell, shape (s, dimension + 1, dimension)."""
    ends = reference.node_positions(shape, 1)
    if shape in reference.SIMPLICES:
        return ends[None]
    steps = itertools.permutations(np.eye(ends.shape[1]))
    return np.array([np.cumsum([ends[0], *path], axis=0) for path in steps])
