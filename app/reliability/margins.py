"""What a model can tell of its margins beyond their lowest, in replies of a bounded size.

A part may have 100,000 margins and 1,000 inputs, so neither all values nor the whole Jacobian can
travel to rank 0 and into the journal. Two jobs, a limit state's `extras`, reduce them where the
solve is made. The rows of both begin with the point.

- ``linearise`` gives the values and gradients of those margins that can matter.
- ``variants`` gives g at many values of the inputs that need no new solve.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from app.reliability.errors import SettingError
from app.reliability.evidence import Indices
from app.reliability.limit_state import Array, BatchFunction, LimitState, Structure
from app.reliability.result import Calls, Solves
from app.reliability.run import MAX_DIFFERENCED_DIMENSION, Run, forward_differences, margin_table

#: Up to this many margins are all linearised. More are screened, and thinned if there is room.
ALL_MARGINS = 600
#: Random directions that give each gradient's length to 9%, and the gradients' distances too.
_SKETCH = 64
#: A tangent plane at the median can be twice as far as the margin's true design point.
_FURTHEST_RATIO, _FURTHEST_GAP = 3.0, 4.0
#: One margin stands for those whose design points lie within the first of these distances that
#: leaves few enough. A proposal that is off by 0.7 has weights with a cv of 0.8 at the very most.
_THINNING_RADII = (0.7, 1.0, 1.4, 2.0)
_FEW_ENOUGH = 1500
#: The entries of the largest Jacobian that is sent: 200 MB.
_MOST_ENTRIES = 25_000_000
#: A reply of ``linearise`` begins with the further right-hand sides that it took.
_HEAD = 1


class Linearisation(Protocol):
    """A model's margins near one point.

    Attributes:
        values: Shape (m,).
        right_hand_sides: How many the calls so far have taken.
    """

    values: Array
    right_hand_sides: int

    def gradients(self, margins: Indices) -> Array:
        """Those of some margins, shape (r, d)."""

    def slopes(self, directions: Array) -> Array:
        """All margins' derivatives along directions (k, d), shape (k, m)."""


class Margins(Protocol):
    """A model's side of the two jobs."""

    def linearise(self, point: Array) -> Linearisation | None:
        """At a point (d,); None if its solve fails."""

    def variants(self, points: Array, changes: Array) -> Array:
        """g, the lowest margin's index and the responses, shape (n, K, 2 + r).

        Each of `points` (n, d) is solved once, and has the free coordinates `changes` (n, K, f).
        """


def margin_jobs(
    margins: Margins, dimension: int, free: tuple[int, ...]
) -> dict[str, BatchFunction]:
    """The `extras` of a limit state whose coordinates `free` need no new solve."""

    def linearise(row: Array) -> Array:
        point, wanted = row[:dimension], row[dimension:].astype(np.intp)
        near = margins.linearise(point)
        if near is None:
            return np.full(_HEAD + len(wanted) * (2 + dimension), np.nan)
        chosen = wanted[wanted >= 0] if len(wanted) else _screen(near, point)
        table = np.zeros((max(len(wanted), len(chosen)), 2 + dimension))
        if len(chosen):
            table[: len(chosen)] = np.column_stack(
                [chosen, near.values[chosen], near.gradients(chosen)]
            )
        return np.append(near.right_hand_sides, table)

    def variants(rows: Array) -> Array:
        count = (rows.shape[1] - dimension) // len(free) if free else 1
        changes = rows[:, dimension:].reshape(len(rows), count, len(free))
        return margins.variants(rows[:, :dimension], changes).reshape(len(rows), -1)

    return {"linearise": lambda rows: np.array([*map(linearise, rows)]), "variants": variants}


def _screen(near: Linearisation, point: Array) -> Indices:
    """The margins that can matter, less those that a neighbour stands for; none if too many."""
    count, dimension = len(near.values), len(point)
    if count <= ALL_MARGINS:
        return np.arange(count)
    sketch = np.eye(dimension)
    if dimension > _SKETCH:
        sketch = np.random.default_rng(0).standard_normal((_SKETCH, dimension)) / np.sqrt(_SKETCH)
    slopes = near.slopes(np.vstack([point, sketch]))
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(slopes[1:], axis=0)
        indices = np.nan_to_num((near.values - slopes[0]) / lengths, nan=np.inf, posinf=np.inf)
    order = ascending(indices)
    nearest = indices[order[0]]
    furthest = max(_FURTHEST_RATIO * nearest, nearest + _FURTHEST_GAP)
    order = order[(indices[order] <= furthest) & (lengths[order] > 0)]
    design_points = (slopes[1:, order] * (indices[order] / lengths[order])).T
    room = _MOST_ENTRIES // dimension
    for radius in _THINNING_RADII:
        most = room if radius == _THINNING_RADII[-1] else min(room, _FEW_ENOUGH)
        kept = thin(design_points, radius, most + 1)
        if len(kept) <= most:
            return np.sort(order[kept])
    return np.empty(0, dtype=np.intp)


def ascending(values: Array) -> Indices:
    """The order of values of about unit size. Those a solver's noise apart keep theirs."""
    return np.argsort(values.round(3), kind="stable")


def thin(points: Array, radius: float, most: int) -> Indices:
    """The first of `points`, the first beyond `radius` of it, and so on; `most` at the most."""
    squares = np.einsum("nk,nk->n", points, points)
    left, kept = np.arange(len(points)), list[int]()
    while len(left) and len(kept) < most:
        kept.append(first := left[0])
        left = left[1:]
        products = (points[first + 1 :] @ points[first])[left - first - 1]
        left = left[squares[left] + squares[first] - 2 * products > radius**2]
    return np.array(kept, dtype=np.intp)


@dataclass(frozen=True)
class Tangents:
    """Some margins at one point: their `margins` indices, `values` (r,) and `gradients` (r, d)."""

    margins: Indices
    values: Array
    gradients: Array


def linearise(run: Run, points: Array, wanted: list[Indices] | None = None) -> list[Tangents]:
    """The `wanted` margins at each point; or, at a single point, those that can matter."""
    structure, count = structure_of(run), len(points)
    asked = np.full((count, max(map(len, wanted or ()), default=0)), -1)
    for row, margins in zip(asked, wanted or (), strict=False):
        row[: len(margins)] = margins
    cost = Calls(count * (1 + run.dimension)) if structure.differenced else Calls(count, count)
    if len(structure.free) == run.dimension:  # The solve at the median serves all.
        cost = Calls(int(not points.any()))
    work = Solves(cost.limit_state, cost.gradient)
    reply = run.ask("linearise", np.hstack([points, asked]), cost, work)
    run.solves += Solves(right_hand_sides=int(np.nansum(reply[:, 0])))
    run.with_stand_ins(np.empty(0), int(np.isnan(reply[:, 0]).sum()))
    found = []
    for table in reply[:, _HEAD:].reshape(count, -1, 2 + run.dimension):
        table = table[np.isfinite(table).all(axis=1) & table[:, 2:].any(axis=1)]
        found.append(Tangents(table[:, 0].astype(np.intp), table[:, 1], table[:, 2:]))
    return found


@dataclass(frozen=True)
class Variants:
    """g (n, K) at K variants of n points, the `lowest` margin (n, K), the `responses` (n, K, r)."""

    values: Array
    lowest: Indices
    responses: Array


def solve_variants(run: Run, points: Array, changes: Array) -> Variants:
    """One solve at each of `points` (n, d), with the free coordinates at `changes` (n, K, f).

    A point whose other coordinates are the median's needs none: the model holds that solution.
    """
    structure, count = structure_of(run), len(points)
    solves = count
    if len(structure.free):
        solves = int(np.delete(points, structure.free, axis=1).any(axis=1).sum())
    rows = np.hstack([points, changes.reshape(count, -1)])
    work = Solves(solves, 0, solves * structure.right_hand_sides)
    reply = run.ask("variants", rows, Calls(solves), work).reshape(count, changes.shape[1], -1)
    lowest = np.nan_to_num(reply[:, :, 1], nan=-1).astype(np.intp)
    return Variants(reply[:, :, 0], lowest, reply[:, :, 2:])


@contextmanager
def sparing_solves(run: Run) -> Iterator[None]:
    """Within this, if all inputs are free and few, `run.values` scales the median's solve."""
    limit_state, solves, dimension = run.limit_state, run.solves, run.dimension
    if not len(structure_of(run).free) == dimension <= MAX_DIFFERENCED_DIMENSION:
        yield
        return

    def value(points: Array) -> Array:
        reply = limit_state.extras["variants"](np.append(np.zeros(dimension), points)[None])
        return np.delete(reply.reshape(len(points), -1), 1, axis=1)

    run.limit_state = replace(limit_state, value=value, gradient=None)
    try:
        yield
    finally:
        run.limit_state, run.solves = limit_state, solves


def structure_of(run: Run) -> Structure:
    """Of a run whose limit state has the two jobs."""
    assert run.limit_state.structure is not None
    return run.limit_state.structure


def with_margins(limit_state: LimitState) -> LimitState:
    """The user's limit state with the two jobs, if its margins can be differentiated."""
    differenced = limit_state.jacobian is None
    too_large = limit_state.dimension > MAX_DIFFERENCED_DIMENSION
    if limit_state.structure or limit_state.responses or (differenced and too_large):
        return limit_state
    functions, structure = _Functions(limit_state), Structure(differenced=differenced)
    return replace(
        limit_state,
        gradient=limit_state.gradient or (None if differenced else functions.lowest_gradients),
        structure=structure,
        extras={
            **limit_state.extras,
            **margin_jobs(functions, limit_state.dimension, structure.free),
        },
    )


@dataclass
class _Jacobian:
    """A `Linearisation` whose whole `matrix` (m, d) is in hand."""

    values: Array
    matrix: Array
    right_hand_sides: int = 0

    def gradients(self, margins: Indices) -> Array:
        return self.matrix[margins]

    def slopes(self, directions: Array) -> Array:
        return directions @ self.matrix.T


@dataclass(frozen=True)
class _Functions:
    """The `Margins` of the user's own functions."""

    limit_state: LimitState

    def linearise(self, point: Array) -> _Jacobian | None:
        if self.limit_state.jacobian is None:
            (values,), (slopes,) = forward_differences(self._values, point[None])
            return None if np.isnan(values).any() else _Jacobian(values, slopes.T)
        (values,) = self._values(point[None])
        if np.isnan(values).any():
            return None
        matrix = self.limit_state.jacobian(point.copy())
        if matrix is None:  # A function problem's gradient is that of the lowest margin alone.
            matrix = np.zeros((len(values), len(point)))
        matrix = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
        if np.atleast_2d(matrix).shape != (len(values), len(point)):
            raise SettingError(
                f"returned shape {matrix.shape} for {len(values)} margins at one point. It must "
                f"return shape {(len(values), len(point))}.",
                "jacobian",
            )
        return _Jacobian(values, np.atleast_2d(matrix))

    def variants(self, points: Array, changes: Array) -> Array:
        values = self._values(points)
        return np.column_stack([values.min(axis=1), values.argmin(axis=1)])[:, None]

    def lowest_gradients(self, points: Array) -> Array:
        gradients = np.full(points.shape, np.nan)
        for gradient, near in zip(gradients, map(self.linearise, points), strict=True):
            if near:
                gradient[:] = near.matrix[near.values.argmin()]
        return gradients

    def _values(self, points: Array) -> Array:
        reply = np.array(self.limit_state.value(points.copy()), dtype=float)
        return margin_table(reply, points)
