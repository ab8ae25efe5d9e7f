"""The averages of a field over small patches of its domain, and their covariances.

A patch is the part of the domain in one voxel of an even grid.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.inputs.kernels import Kernel, row_chunks
from app.inputs.spectrum import Indices
from app.reliability.limit_state import Array

# A quadrature rule: points (p, gdim) and weights (p,).
type Rule = tuple[Array, Array]
# `nodes` (n, gdim), patch after patch; their `weights` within a patch; and where each `starts`.
type Patches = Mapping[str, np.ndarray]

# Bounds the cost of a mode at a point.
_MOST_NODES = 20_000
# Enough for vector instructions, and few enough for the processor's cache.
_POINTS_AT_ONCE = 32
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


def discretise(domain: Domain, count: int) -> tuple[Patches, Rule]:
    """About `count` patches, each a run of weighted nodes, and a rule to measure variance by.

    The rule's points must differ from the nodes, where the modes hold more than elsewhere.
    """
    sides, gdim = domain.sides, len(domain.sides)
    finest = max(2, int((_MOST_NODES / count) ** (1 / gdim)))
    rule = domain.rule(count * finest**gdim * 2**gdim)
    grid = _grid_for(rule, sides, count)
    # A patch needs more nodes the wider it is. On a line they are cheap.
    split = min(finest, max(10 if gdim == 1 else 2, int(4 * np.max(sides / grid))))
    nodes, weights = _lump(rule, sides, grid * split)
    owners = _voxel_numbers(nodes, sides, grid)
    order = np.argsort(owners, kind="stable")
    _, starts, sizes = np.unique(owners[order], return_index=True, return_counts=True)
    shares = weights[order] / np.repeat(np.add.reduceat(weights[order], starts), sizes)
    patches = {"nodes": nodes[order], "weights": shares, "starts": starts}
    return patches, _lump(rule, sides, np.ceil(grid * split * 0.873).astype(np.int64))


def average(patches: Patches, at_nodes: Array) -> Array:
    """From values at the nodes, (nodes, m), to their averages, (patches, m)."""
    return _averaging(patches) @ at_nodes


def to_patches(kernel: Kernel, patches: Patches, points: Array, kind: type = np.float64) -> Array:
    """The covariance of the field at `points` with each patch's average; (p, patches).

    In the single precision of `kind`, it takes a third of the time.
    """
    averaging = _averaging(patches).astype(kind)
    covariance: Array = np.empty((len(patches["starts"]), len(points)), kind)
    to_nodes = kernel.from_points(patches["nodes"], points.mean(axis=0), kind)
    for rows in row_chunks(len(points), 1, _POINTS_AT_ONCE):
        covariance[:, rows] = averaging @ to_nodes(points[rows])
    return covariance.T


def _averaging(patches: Patches) -> Any:
    from scipy.sparse import csr_array

    count = len(patches["nodes"])
    return csr_array((patches["weights"], np.arange(count), np.append(patches["starts"], count)))


def patch_covariance(kernel: Kernel, patches: Patches) -> Array:
    """The covariance of the patches' averages; only the upper triangle is filled."""
    nodes, weights, starts = patches["nodes"], patches["weights"], patches["starts"]
    covariance = np.zeros((len(starts), len(starts)))
    for patch, (start, end) in enumerate(zip(starts, [*starts[1:], len(nodes)], strict=True)):
        row = weights[start:end] @ kernel.matrix(nodes[start:end], nodes[start:])
        covariance[patch, patch:] = np.add.reduceat(row * weights[start:], starts[patch:] - start)
    return covariance


def _grid_for(rule: Rule, sides: Array, count: int) -> Indices:
    """The voxels along each axis of the finest grid of which the rule fills at most `count`."""

    def grid(log_density: float) -> Indices:
        along = sides / sides.max() * 2**log_density
        return np.maximum(1, np.floor(along + 0.5 + _NUDGE)).astype(np.int64)

    coarse, fine = 0.0, np.log2(count) + 1
    for _ in range(12):
        middle = (coarse + fine) / 2
        if len(np.unique(_voxel_numbers(rule[0], sides, grid(middle)))) <= count:
            coarse = middle
        else:
            fine = middle
    return grid(coarse)


def _voxel_numbers(points: Array, sides: Array, grid: Indices) -> Indices:
    """The voxel in which each point lies; shape (p,)."""
    indices = np.floor((points / sides + 0.5 + _NUDGE) * grid).astype(np.int64)
    return np.ravel_multi_index(tuple(indices.T), tuple(grid), mode="clip")


def _lump(rule: Rule, sides: Array, grid: Indices) -> Rule:
    """The rule with one point in each voxel, at its centroid, and weights that add up to 1."""
    points, weights = rule
    _, voxels = np.unique(_voxel_numbers(points, sides, grid), return_inverse=True)
    masses = np.bincount(voxels, weights)
    moments = np.column_stack([np.bincount(voxels, weights * along) for along in points.T])
    return moments / masses[:, None], masses / masses.sum()
