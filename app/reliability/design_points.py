"""The search for design points: the points of g = 0 that are locally nearest to the origin.

Each gradient gives a tangent plane. The next point is the one nearest to the origin that lies
beyond all planes that still hold. With one plane that is the step of Hasofer, Lind, Rackwitz and
Fiessler. With several it also settles on the corner of a parallel system and in a narrow valley,
where that step would oscillate. Lengths are in standard normal units.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from app.reliability.evidence import Indices
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.subspace import unit_rows

#: A search ends with a step this short. `ROUGH` places samples well enough; FORM needs `FINE`.
ROUGH, FINE = 0.15, 0.005
#: Probabilities beyond this radius are too small for a float.
FARTHEST = 36.0
#: Design points nearer to each other than this are one: a unit Gaussian at either covers both.
_SAME = 1.0
#: A search that has not settled by then is cycling, as on a jump of g.
_MOST_STEPS = 40
#: Each step may reach this much farther out than the last, and the first twice as far: models stop
#: making sense far from their inputs' range.
_RADIUS_STEP = 4.0
#: Steps aim this share of the tolerance beyond the planes, so that they meet failed points.
_OVERSHOOT = 1 / 8
#: A design point is a corner if the last gradient is turned from it by more than 2.5 degrees.
_SMOOTH_COSINE = 0.999


@dataclass(frozen=True)
class Plane:
    """The linear model ``g(u) = slope * (index - direction @ u)``.

    Attributes:
        direction: The unit vector towards failure (alpha), shape (d,).
        index: The distance from the origin (beta); negative if the origin fails.
        slope: The gradient's length; 0 at a failed point where g is flat.
        corner: Whether the search ended where several tangent planes meet, or did not settle, as
            at a jump of g. The plane then marks the nearest failed point that it met.
    """

    direction: Array
    index: float
    slope: float
    corner: bool = False

    @classmethod
    def tangent(cls, point: Array, value: float, gradient: Array) -> "Plane | None":
        """From g and its gradient at a point; None where g is flat."""
        direction = -unit_rows(gradient[None])[0]
        slope = float(-gradient @ direction)
        if slope <= 1e-8 * abs(value):
            return None
        return cls(direction, float(direction @ point + value / slope), slope)

    @property
    def point(self) -> Array:
        """The plane's point that is nearest to the origin."""
        return self.index * self.direction

    def margin(self, points: Array) -> Array:
        """How far points lie on the safe side."""
        return self.index - points @ self.direction


def search(
    run: Run,
    points: Array,
    values: Array | None = None,
    gradients: Array | None = None,
    *,
    known: Sequence[Plane] = (),
    tolerance: float = ROUGH,
    limit: float = FARTHEST,
    origin_fails: bool = False,
    passed: list[Array] | None = None,
) -> list[Plane]:
    """The planes at new design points, from searches that run side by side and share each batch.

    Args:
        run: Pays for the calls.
        points: The starting points, shape (n, d).
        values: g at them, if it is known.
        gradients: Likewise.
        known: A search that heads for one of these ends, as does one that meets another search.
        tolerance: The length of the last step.
        limit: The radius within which to look.
        origin_fails: Whether it is the nearest safe points that are sought.
        passed: Is given the failed points that the searches go through.
    """
    side = -1.0 if origin_fails else 1.0
    found = [_on_side(plane, side) for plane in known]

    def visit(points: Array, values: Array | None, gradients: Array | None) -> list[_Visit]:
        with run.probing():
            values = side * (run.values(points) if values is None else values)
            gradients = side * (run.gradients(points) if gradients is None else gradients)
        if passed is not None:
            passed.extend(points[values <= 0])
        planes = map(Plane.tangent, points, values, gradients)
        return list(map(_Visit, points, values.tolist(), planes))

    searches = [_steps(start, tolerance, limit) for start in visit(points, values, gradients)]
    replies: Sequence[_Visit | None] = [None] * len(searches)
    while searches:
        going: list[_Search] = []
        wanted: list[Array] = []
        for steps, reply in zip(searches, replies, strict=True):
            try:
                point = steps.send(reply) if reply else next(steps)
            except StopIteration as end:
                if end.value and not is_known(end.value.point, found):
                    found.append(end.value)
                continue
            shared = any(np.linalg.norm(point - other) < _SAME for other in wanted)
            if not shared and not is_known(point, found):
                going.append(steps)
                wanted.append(point)
        searches, replies = going, visit(np.reshape(wanted, (-1, run.dimension)), None, None)
    return [_on_side(plane, side) for plane in found[len(known) :]]


def is_known(point: Array, planes: Sequence[Plane]) -> bool:
    """Whether a point lies at one of these design points, or straight behind one."""
    for plane in planes:
        along = max(plane.index, float(point @ plane.direction))
        if np.linalg.norm(point - along * plane.direction) < min(_SAME, max(plane.index, ROUGH)):
            return True
    return False


def nearest_plane(planes: Sequence[Plane], points: Array) -> Indices:
    """The plane that each point lies farthest beyond. That splits space into a cell for each."""
    return np.argmin([plane.margin(points) for plane in planes], axis=0)


def cell_entries(planes: Sequence[Plane], owners: Indices, base_points: Array) -> Array:
    """Where lines enter the cell of their own plane, which they then never leave; shape (n,).

    Line i runs through `base_points[i]`, along the direction of `planes[owners[i]]`.
    """
    directions = np.array([plane.direction for plane in planes])
    indices = np.array([plane.index for plane in planes])
    lags = base_points @ directions.T - indices + indices[owners, None]
    crossings = lags / np.maximum(1 - (directions @ directions.T)[owners], 1e-9)
    crossings[np.arange(len(owners)), owners] = -np.inf
    return crossings.max(axis=1)


def across(points: Array, directions: Array) -> Array:
    """Points (n, d) without their part along a unit vector (d,), or along one for each (n, d)."""
    return points - np.sum(points * directions, axis=1, keepdims=True) * directions


@dataclass(frozen=True)
class _Visit:
    """A point with its value, and its tangent plane unless g is flat there."""

    point: Array
    value: float
    plane: Plane | None

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.point))


#: Yields the next point to visit, is sent what was found there, and returns the plane at its end.
type _Search = Generator[Array, _Visit, Plane | None]


def _steps(start: _Visit, tolerance: float, limit: float) -> _Search:
    """Seek a design point within the radius `limit`, or else the nearest failed point seen."""
    planes: list[Plane] = []
    failed: _Visit | None = None
    base = here = start
    confirming = False
    longest, overshoot = np.inf, _OVERSHOOT * tolerance
    for step in range(_MOST_STEPS):
        if here.value <= 0 and (failed is None or here.radius < failed.radius):
            failed = here
        if _leads_on(here, base, failed):
            base, planes = here, _still_holding(planes, here, overshoot)
        else:
            longest = float(np.linalg.norm(here.point - base.point)) / 2
        target = _nearest_beyond(planes, overshoot) if planes else np.zeros(len(here.point))
        distance = float(np.linalg.norm(target))
        gap = float(np.linalg.norm(target - base.point))
        if gap < tolerance and distance > overshoot / 2 and base.plane:
            cosine = max(float(base.plane.direction @ target) / distance, 0.0)
            corner = cosine < _SMOOTH_COSINE and len(planes) > 1
            if confirming or not corner:
                slope = base.plane.slope * cosine
                return Plane(target / distance, distance - overshoot, slope, corner)
            # An old plane that cuts through a smooth surface looks like a corner. A true one
            # comes back without it.
            planes, confirming = planes[-1:], True
            target = _nearest_beyond(planes, overshoot)
            distance, gap = float(np.linalg.norm(target)), tolerance
        astray = step > 0 and failed is None and base.radius > limit - ROUGH
        if astray or min(gap, longest) < tolerance / 3:
            break
        radius = min(limit, (step + 2) * _RADIUS_STEP)
        move = target * min(1.0, radius / max(distance, 1e-9)) - base.point
        here = yield base.point + move * min(1.0, longest / max(np.linalg.norm(move), 1e-9))
    if failed is None or failed.radius < tolerance:
        return None
    slope = failed.plane.slope if failed.plane else 0.0
    return Plane(failed.point / failed.radius, failed.radius, slope, corner=True)


def _leads_on(here: _Visit, base: _Visit, failed: _Visit | None) -> bool:
    """Whether to go on from `here`, or else back to `base` with a shorter step.

    A flat point leads on only if it fails and `base` is no better. A safe one does not if its plane
    belongs to another mode than the `failed` point.
    """
    if here.plane is None:
        return here.value <= 0 and base.plane is None
    return here.value <= 0 or failed is None or bool(here.plane.margin(failed.point) < ROUGH)


def _still_holding(planes: list[Plane], here: _Visit, overshoot: float) -> list[Plane]:
    """The plane at `here`, and the earlier ones that promised no more safety than it has."""
    if here.plane is None:
        return []
    slack = 3 * overshoot**2  # What a curvature of order 1 adds over the last, short steps.
    kept = [old for old in planes if old.margin(here.point) < here.value / old.slope + slack]
    return [*kept, here.plane]


def _nearest_beyond(planes: list[Plane], overshoot: float) -> Array:
    """The point nearest to the origin beyond the planes; beyond the last, if they conflict."""
    last = max(planes[-1].index + overshoot, 0.0) * planes[-1].direction
    if all(plane.margin(last) <= -overshoot for plane in planes[:-1]):
        return last
    from scipy.optimize import nnls

    # The dual of a least-distance problem is one of non-negative least squares.
    directions = np.array([plane.direction for plane in planes])
    indices = np.array([plane.index for plane in planes]) + overshoot
    matrix = np.vstack([np.linalg.qr(directions.T, mode="r"), indices])
    multipliers, residual = nnls(matrix, np.eye(len(matrix))[-1], maxiter=100 * len(planes))
    return multipliers @ directions / residual**2 if residual > 1e-4 else last


def _on_side(plane: Plane, side: float) -> Plane:
    """The plane of `side` times g."""
    return Plane(side * plane.direction, side * plane.index, plane.slope, plane.corner)
