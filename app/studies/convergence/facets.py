"""Finding the flat facets with which a finished mesh stands in for a curved boundary."""

import numpy as np
from numpy.typing import NDArray

from app.mesh import MeshData, reference
from app.mesh.mapping import outward_normals
from app.mesh.topology import boundary, label_rows
from app.reliability.limit_state import Array

#: Between facets that stand for a curve, the boundary turns by this many radians. Less takes under
#: 0.1% off its radius; more is a corner that was meant, as a hexagon's is and an octagon's is not.
_LEAST_TURN, _MOST_TURN = 0.08, 0.9
#: An edge is straight if its middle node is off the chord by less than this share of its length.
_STRAIGHT = 1e-3


def sharpest_facets(mesh: MeshData) -> tuple[float, Array] | None:
    """The widest turn between such facets, in radians, and its place; None if there are none.

    They come side by side, with a slight turn at every vertex. A lone kink or a chamfer does not.
    """
    if mesh.follows_geometry or mesh.dimension == 1:
        return None
    facets, cells, local = boundary(mesh)
    kind = reference.part_type(mesh.cell_type, mesh.dimension - 1)
    sides = reference.parts(kind, mesh.dimension - 2)
    ridges = facets[:, sides].reshape(-1, sides.shape[1])
    labels = label_rows(ridges)[0]
    order = np.argsort(labels, kind="stable")
    twice = order[np.bincount(labels)[labels[order]] == 2].reshape(-1, 2)
    ridges, pairs = ridges[twice[:, 0]], twice // len(sides)
    normals = outward_normals(mesh, cells, local)[pairs]
    turns = np.arccos(np.einsum("rx,rx->r", normals[:, 0], normals[:, 1]).clip(-1, 1))
    bent = turns > _LEAST_TURN / 4  # A curve turns less where it leaves a flat face.
    slight = bent & (turns < _MOST_TURN)
    # A plane curve may end at a corner. In a thin solid, every vertex lies on one.
    ends = ridges[bent if mesh.dimension == 2 else slight]
    flat = np.isin(facets, ends).all(axis=1) & _straight(mesh)[cells]
    turns[~(slight & flat[pairs].all(axis=1))] = 0
    if turns.max(initial=0) < _LEAST_TURN:
        return None
    widest = turns.round(6).argmax()
    return float(turns[widest]), mesh.points[ridges[widest]].mean(axis=0)


def _straight(mesh: MeshData) -> NDArray[np.bool_]:
    """Which cells have only straight edges, shape (c,)."""
    if mesh.degree == 1:
        return np.ones(len(mesh.cells), dtype=bool)
    edges = mesh.points[mesh.cells[:, reference.part_nodes(mesh.cell_type, 2, 1)]]
    start, end, middle = np.moveaxis(edges, 2, 0)
    bows = np.linalg.norm(middle - (start + end) / 2, axis=2)
    return (bows < _STRAIGHT * np.linalg.norm(end - start, axis=2)).all(axis=1)
