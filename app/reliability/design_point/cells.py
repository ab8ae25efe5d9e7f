"""Sharing space among several design points, so that no overlap is counted twice.

A point belongs to the tangent plane that it lies furthest beyond. Along a plane's own direction,
its cell is a half-line.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from app.reliability.design_point.descent import Tangent
from app.reliability.limit_state import Array
from app.reliability.weights import log_mean

_FEET = 20_000


def cell_entries(planes: Sequence[Tangent], own: Tangent, base_points: Array) -> Array:
    """The t from which ``base_points[i] + t * own.direction`` is in the cell of `own`, shape (n,)."""
    entries = np.full(len(base_points), -np.inf)
    for other in planes:
        if other is not own:
            gap = 1 - other.direction @ own.direction
            entries = np.maximum(
                entries, (base_points @ other.direction + own.index - other.index) / gap
            )
    return entries


def log_own_shares(planes: Sequence[Tangent]) -> Array:
    """For each plane, the log of the share of the probability beyond it that is in its own cell."""
    if len(planes) == 1:
        return np.zeros(1)
    # Only the span of the directions matters. The fixed seed makes this a quadrature rule.
    directions = np.linalg.qr(np.array([plane.direction for plane in planes]).T, mode="r").T
    small = [
        Tangent(plane.index * direction, 0.0, -direction)
        for plane, direction in zip(planes, directions, strict=True)
    ]
    points = np.random.default_rng(0).standard_normal((_FEET, directions.shape[1]))
    shares = []
    for plane in small:
        entries = cell_entries(small, plane, across(points, plane.direction))
        beyond = log_ndtr(-np.maximum(entries, plane.index))
        shares.append(log_mean(beyond) - log_ndtr(-plane.index))
    return np.array(shares)


def across(points: Array, direction: Array) -> Array:
    """The points (n, d) without their part along the unit vector `direction`."""
    return points - np.outer(points @ direction, direction)
