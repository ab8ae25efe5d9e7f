"""The local coordinate systems in which a file may give its nodes."""

import numpy as np

from app.mesh.spec import Array


def frame(first: Array, towards_second: Array) -> Array:
    """Three right-handed unit axes as rows, from the first and a vector beside it."""
    third = np.cross(first, towards_second)
    if not 0 < np.linalg.norm(third) < np.inf:
        raise ValueError("the points of a coordinate system lie on one line")
    axes = np.array([first, np.cross(third, first), third])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def cartesian(
    radius: Array, around: Array, height: Array | float, elevation: Array | float
) -> Array:
    """Points (n, 3) at degrees `around` z, with a `height` or at degrees of `elevation`."""
    around, upward = np.radians(around), np.radians(elevation)
    level, z = radius * np.cos(upward), height + radius * np.sin(upward)
    return np.column_stack([level * np.cos(around), level * np.sin(around), z])
