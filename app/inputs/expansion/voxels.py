"""Coarse, even quadrature rules on a domain of any shape, by lumping a fine rule into voxels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from app.inputs.expansion.spectrum import Indices
from app.reliability.limit_state import Array

type Rule = tuple[Array, Array]

# Moves the voxels' faces off the points of a structured mesh, where rounding would pick the side.
_NUDGE = 1.2345e-7


@dataclass(frozen=True, eq=False)
class Domain:
    """A region, in correlation lengths from the middle of its bounding box.

    Attributes:
        name: A digest of it.
        sides: Of the bounding box; (gdim,).
        rule: From a number n to points (p, gdim) and weights (p,), with no gap between points
            much wider than that of n evenly spread ones.
    """

    name: str
    sides: Array
    rule: Callable[[int], Rule]


def grid_for(rule: Rule, sides: Array, count: int) -> Indices:
    """The voxels along each axis of the finest grid of which the rule fills at most `count`."""

    def grid(log_density: float) -> Indices:
        along = sides / sides.max() * 2**log_density
        return np.maximum(1, np.floor(along + 0.5 + _NUDGE)).astype(np.int64)

    coarse, fine = 0.0, np.log2(count) + 1
    for _ in range(12):
        middle = (coarse + fine) / 2
        if len(np.unique(voxel_numbers(rule[0], sides, grid(middle)))) <= count:
            coarse = middle
        else:
            fine = middle
    return grid(coarse)


def voxel_numbers(points: Array, sides: Array, grid: Indices) -> Indices:
    """The voxel in which each point lies; shape (p,)."""
    indices = np.floor((points / sides + 0.5 + _NUDGE) * grid).astype(np.int64)
    return np.ravel_multi_index(tuple(indices.T), tuple(grid), mode="clip")


def lump(rule: Rule, sides: Array, grid: Indices) -> Rule:
    """The rule with one point in each voxel, at its centroid, and weights that add up to 1."""
    points, weights = rule
    _, voxels = np.unique(voxel_numbers(points, sides, grid), return_inverse=True)
    masses = np.bincount(voxels, weights)
    moments = np.column_stack([np.bincount(voxels, weights * along) for along in points.T])
    return moments / masses[:, None], masses / masses.sum()
