"""Asking for many long points in pieces, since a run copies each batch and each reply."""

from collections.abc import Iterator

import numpy as np

from app.reliability.limit_state import Array
from app.reliability.run import Run

#: The coordinates in one piece: 40 MB.
_PIECE = 5_000_000


def pieces(count: int, width: int) -> Iterator[slice]:
    """Slices that split `count` rows of this width into pieces of bounded size."""
    rows = max(1, _PIECE // width)
    for start in range(0, count, rows):
        yield slice(start, min(start + rows, count))


def values_at(run: Run, points: Array) -> Array:
    """g at points of shape (n, d)."""
    values = np.empty(len(points))
    for rows in pieces(*points.shape):
        values[rows] = run.values(points[rows])
    return values


def gradients_at(run: Run, points: Array) -> Array:
    """The gradients at points of shape (n, d)."""
    gradients = np.empty(points.shape)
    for rows in pieces(len(points), run.dimension * run.gradient_cost):
        gradients[rows] = run.gradients(points[rows])
    return gradients
