"""The averages of a field over small patches of its domain, and their covariances."""

from collections.abc import Mapping

import numpy as np

from app.inputs.expansion import voxels
from app.inputs.expansion.voxels import Domain
from app.inputs.kernels import Kernel, row_chunks
from app.reliability.limit_state import Array

# `nodes` (n, gdim), patch after patch; their `weights` within a patch; and where each `starts`.
type Patches = Mapping[str, np.ndarray]

_MOST_NODES = 20_000


def discretise(domain: Domain, count: int) -> tuple[Patches, voxels.Rule]:
    """About `count` patches, each a run of weighted nodes, and a rule to measure variance by.

    The rule's points must differ from the nodes, where the modes hold more than elsewhere.
    """
    sides, gdim = domain.sides, len(domain.sides)
    finest = max(2, int((_MOST_NODES / count) ** (1 / gdim)))
    rule = domain.rule(count * finest**gdim * 2**gdim)
    grid = voxels.grid_for(rule, sides, count)
    # A patch needs more nodes the wider it is. On a line they are cheap.
    split = min(finest, max(10 if gdim == 1 else 2, int(4 * np.max(sides / grid))))
    nodes, weights = voxels.lump(rule, sides, grid * split)
    owners = voxels.voxel_numbers(nodes, sides, grid)
    order = np.argsort(owners, kind="stable")
    _, starts, sizes = np.unique(owners[order], return_index=True, return_counts=True)
    shares = weights[order] / np.repeat(np.add.reduceat(weights[order], starts), sizes)
    patches = {"nodes": nodes[order], "weights": shares, "starts": starts}
    return patches, voxels.lump(rule, sides, np.ceil(grid * split * 0.873).astype(np.int64))


def average(patches: Patches, at_nodes: Array) -> Array:
    """From values at the nodes, (m, nodes), to their averages, (m, patches)."""
    return np.add.reduceat(at_nodes * patches["weights"], patches["starts"], axis=1)


def to_patches(kernel: Kernel, patches: Patches, points: Array) -> Array:
    """The covariance of the field at `points` with each patch's average; (p, patches)."""
    covariance = np.empty((len(points), len(patches["starts"])))
    for rows in row_chunks(len(points), len(patches["nodes"])):
        covariance[rows] = average(patches, kernel.matrix(points[rows], patches["nodes"]))
    return covariance


def patch_covariance(kernel: Kernel, patches: Patches) -> Array:
    """The covariance of the patches' averages; only the upper triangle is filled."""
    nodes, weights, starts = patches["nodes"], patches["weights"], patches["starts"]
    covariance = np.zeros((len(starts), len(starts)))
    for patch, (start, end) in enumerate(zip(starts, [*starts[1:], len(nodes)], strict=True)):
        row = weights[start:end] @ kernel.matrix(nodes[start:end], nodes[start:])
        covariance[patch, patch:] = np.add.reduceat(row * weights[start:], starts[patch:] - start)
    return covariance
