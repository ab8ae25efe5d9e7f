"""Follow gradients from one point to the design point of its failure mode.

Each gradient gives a tangent plane. The next point is the one nearest to the origin that lies
beyond all planes that still hold. With one plane that is the step of FORM. With several it also
settles on the kink of a parallel system and in a narrow valley, where that step would oscillate.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from app.reliability.adaptive.subspace import unit_rows
from app.reliability.limit_state import Array

_MAX_STEPS = 30
_MAX_PLANES = 16
#: Lengths in standard normal units: how far beyond the planes to aim, and when a step is the last.
_OVERSHOOT = 0.02
_SETTLED = 0.15
#: The first step ends within this radius, which then grows: far out, models stop making sense.
_FIRST_RADIUS, _RADIUS_GROWTH = 8.0, 4.0


@dataclass(frozen=True)
class Plane:
    """The linear model ``g(u) = slope * (distance - normal @ u)``. A slope of 0 means unknown."""

    normal: Array
    distance: float
    slope: float

    @property
    def point(self) -> Array:
        """The plane's point that is nearest to the origin."""
        return self.distance * self.normal

    def margin(self, points: Array) -> Array:
        """How far points lie on the safe side."""
        return self.distance - points @ self.normal


@dataclass(frozen=True)
class Visit:
    """A point with its value, and its tangent plane unless g is flat there."""

    point: Array
    value: float
    plane: Plane | None

    @classmethod
    def at(cls, point: Array, value: float, gradient: Array) -> "Visit":
        """From what the model gave at the point."""
        normal = -unit_rows(gradient[None])[0]
        slope = float(-gradient @ normal)
        if slope <= 1e-8 * abs(value):
            return cls(point, value, None)
        return cls(point, value, Plane(normal, float(normal @ point + value / slope), slope))

    @property
    def radius(self) -> float:
        """The distance from the origin."""
        return float(np.linalg.norm(self.point))


#: Yields the next point to visit, is sent what was found there, and returns the mode's plane.
type Descent = Generator[Array, Visit, Plane | None]


def descend(start: Visit, limit: float) -> Descent:
    """Seek a design point within the radius `limit`, or else the nearest failed point seen."""
    planes: list[Plane] = []
    anchor: Visit | None = None
    base = here = start
    reach, last_move = np.inf, np.zeros(len(start.point))
    for step in range(_MAX_STEPS):
        if here.value <= 0 and (anchor is None or here.radius < anchor.radius):
            anchor = here
        if _leads_on(here, anchor):
            base, planes = here, _updated(planes, here)
        else:
            reach = float(np.linalg.norm(here.point - base.point)) / 2
        target = _nearest_beyond(planes, len(start.point))
        distance = float(np.linalg.norm(target))
        gap = float(np.linalg.norm(target - base.point))
        haste = _haste(target - base.point, last_move) if len(planes) == 1 else 1.0
        if haste * gap < _SETTLED and distance > _OVERSHOOT and base.plane:
            cosine = max(float(base.plane.normal @ target) / distance, 0.0)
            return Plane(target / distance, distance - _OVERSHOOT, base.plane.slope * cosine)
        astray = step > 0 and anchor is None and base.radius > limit - _SETTLED
        if astray or min(haste * gap, reach) < _SETTLED / 3:
            break
        target *= min(1.0, min(limit, _FIRST_RADIUS + step * _RADIUS_GROWTH) / max(distance, 1e-9))
        move = target - base.point
        last_move = move if haste == 1 else np.zeros_like(move)
        here = yield base.point + move * min(haste, reach / max(np.linalg.norm(move), 1e-9))
    if anchor is None or anchor.radius < _SETTLED:
        return None
    return Plane(anchor.point / anchor.radius, anchor.radius, 0.0)


def _haste(move: Array, last_move: Array) -> float:
    """How many steps to take at once, where short steps creep along a ridge (Aitken)."""
    length, last = float(np.linalg.norm(move)), float(np.linalg.norm(last_move))
    if not 0.4 * last < length < 0.5 or move @ last_move <= 0.8 * length * last:
        return 1.0
    return min(1 / max(1 - length / last, 0.1), 1 / length)


def _leads_on(here: Visit, anchor: Visit | None) -> bool:
    """False at a safe point that is flat, or whose plane belongs to another mode than `anchor`."""
    if here.value <= 0:
        return True
    if here.plane is None:
        return False
    return anchor is None or bool(here.plane.margin(anchor.point) < _SETTLED)


def _updated(planes: list[Plane], here: Visit) -> list[Plane]:
    """Add the plane at `here`, and drop those that promised more safety than it has."""
    if here.plane is None:
        return []
    kept = [old for old in planes if old.margin(here.point) < here.value / old.slope + 1e-3]
    return [*kept[-_MAX_PLANES:], here.plane]


def _nearest_beyond(planes: list[Plane], dimension: int) -> Array:
    """The point nearest to the origin beyond the planes; beyond the last, if they conflict."""
    if not planes:
        return np.zeros(dimension)
    normals = np.array([plane.normal for plane in planes])
    distances = np.array([plane.distance for plane in planes]) + _OVERSHOOT
    gram = normals @ normals.T + 1e-9 * np.eye(len(planes))
    multipliers = np.zeros(len(planes))
    for _ in range(3 * len(planes) + 1):
        margins = distances - gram @ multipliers
        if margins.max() < 1e-4:
            if multipliers.max() < 1e6:
                return multipliers @ normals
            break
        active = multipliers > 0
        active[margins.round(6).argmax()] = True
        while True:
            multipliers[:] = 0
            multipliers[active] = np.linalg.solve(gram[np.ix_(active, active)], distances[active])
            if multipliers.min() >= 0:
                break
            active[multipliers.argmin()] = False
    return max(distances[-1], 0.0) * normals[-1]
