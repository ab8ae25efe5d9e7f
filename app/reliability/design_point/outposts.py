"""A few points around the origin, which show failure where no design point was found."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from app.reliability.coverage import MOST_SCOUTED_DIMENSION
from app.reliability.design_point.descent import Tangent
from app.reliability.limit_state import Array
from app.reliability.run import Run

_RANDOM_OUTPOSTS = 12
#: A point this far short of every tangent plane is not explained by a gentle bend.
_MARGIN = 1.0


def unexplained(run: Run, planes: Sequence[Tangent], share: float) -> tuple[Array, Array]:
    """The points (n, d) beyond g = 0 that no plane accounts for, and g at them.

    One point is tried opposite the nearest plane. In low dimension, more lie on each axis and in
    random directions.

    Args:
        run: Pays for the points.
        planes: Those that were found, the nearest first.
        share: Sets the distance: that of a plane with this share of the nearest one's probability.
    """
    side = 1.0 if planes[0].index >= 0 else -1.0
    directions = -side * planes[0].direction[None]
    if 1 < run.dimension <= MOST_SCOUTED_DIMENSION:
        axes = np.eye(run.dimension)
        others = spread_directions(run.rng, _RANDOM_OUTPOSTS, run.dimension)
        directions = np.vstack([directions, axes, -axes, others])
    points = -ndtri_exp(log_ndtr(-abs(planes[0].index)) + np.log(share)) * directions
    beyond = [side * (points @ plane.direction - plane.index) for plane in planes]
    points = points[np.max(beyond, axis=0) < -_MARGIN]
    values = run.values(points)
    crossed = (values <= 0) == (side > 0)
    return points[crossed], values[crossed]


def spread_directions(rng: np.random.Generator, count: int, dimension: int) -> Array:
    """Unit vectors in opposite pairs, the pairs at right angles as far as the dimension allows."""
    pairs = (count + 1) // 2
    axes: Sequence[Array] = [
        np.linalg.qr(rng.standard_normal((min(dimension, pairs - done), dimension)).T)[0].T
        for done in range(0, pairs, dimension)
    ]
    half = np.concatenate(axes)
    return np.stack([half, -half], axis=1).reshape(-1, dimension)[:count]
