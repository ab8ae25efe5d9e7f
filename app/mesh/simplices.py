"""Completing cells, and splitting them into simplices that meet face to face."""

import itertools

import numpy as np
from numpy.typing import NDArray

from app.mesh import reference
from app.mesh.data import Block, Indices
from app.mesh.spec import Array
from app.mesh.topology import find_rows, label_rows

# The two triangles on either side of each diagonal of a quadrilateral.
_HALVES = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])


def completed(points: Array, blocks: list[Block]) -> tuple[Array, list[Block]]:
    """Give second-order cells the nodes that they lack, and keep their shape.

    Returns:
        The longer list of points, and the completed blocks.
    """
    done = []
    for block in blocks:
        cells, node_parts = block.nodes.copy(), reference.node_parts(block.cell_type)
        for size in (2, 4, 8):
            columns = [index for index, part in enumerate(node_parts) if len(part) == size]
            if cells.min() >= 0 or cells[:, columns].min(initial=0) >= 0:
                continue
            vertices = cells[:, [node_parts[column] for column in columns]].reshape(-1, size)
            if size == 2:
                centres = points[vertices].mean(axis=1)
            else:
                weights = reference.centre_weights(block.cell_type)[columns]
                centres = (weights @ points[cells]).reshape(-1, points.shape[1])
            labels, first = label_rows(vertices)
            nodes = np.full(len(first), -1)
            np.maximum.at(nodes, labels, cells[:, columns].ravel())
            missing = nodes < 0
            nodes[missing] = len(points) + np.arange(missing.sum())
            points = np.concatenate([points, centres[first[missing]]])
            cells[:, columns] = nodes[labels].reshape(len(cells), -1)
        done.append(Block(block.cell_type, cells))
    return points, done


def has_repeats(rows: Indices) -> NDArray[np.bool_]:
    """Which elements list a vertex twice, as a brick does that is collapsed to a wedge."""
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)


def split_blocks(points: Array, blocks: list[Block]) -> Indices:
    """The simplices that fill complete cells of one dimension and order, on the same nodes."""
    vertices = np.concatenate([split(points, block) for block in blocks])
    if blocks[0].nodes.shape == blocks[0].vertices.shape:
        return vertices
    ends, middles = [], []
    for size, block in itertools.product((2, 4, 8), blocks):  # Edges first, then diagonals.
        for column, part in enumerate(reference.node_parts(block.cell_type)):
            for index in range(size // 2 if len(part) == size else 0):
                ends.append(block.nodes[:, [part[index], part[-1 - index]]])
                middles.append(block.nodes[:, column])
    edges = vertices[:, reference.parts(reference.SIMPLICES[blocks[0].dimension - 1], 1)]
    found = find_rows(np.concatenate(ends), edges.reshape(-1, 2))
    return np.hstack([vertices, np.concatenate(middles)[found].reshape(edges.shape[:2])])


def split(points: Array, block: Block) -> Indices:
    """The vertices of the simplices that fill the elements, but for those that are collapsed.

    In 3D each face and each cell is a cone from its lowest vertex number, so that two cells split
    the face between them alike.
    """
    rows = block.vertices
    if block.cell_type in reference.SIMPLICES:
        return rows
    if points.shape[1] == 2:
        rows = _halves(rows, _second_diagonal_is_better(points, rows))
    elif block.cell_type == "quadrilateral":
        rows = _halves(rows, _second_diagonal_is_lower(rows))
    else:
        cones, lowest = [], rows.argmin(axis=1)
        for face in reference.topology(block.cell_type)[2]:
            facing = rows[~np.isin(lowest, face)]
            base, apex = facing[:, face], facing.min(axis=1)
            if len(face) == 4:
                base, apex = _halves(base, _second_diagonal_is_lower(base)), apex.repeat(2)
            cones.append(np.column_stack([base, apex]))
        rows = np.concatenate(cones)
    return rows[~has_repeats(rows)]


def _halves(quadrilaterals: Indices, second: NDArray[np.bool_]) -> Indices:
    columns = _HALVES[second.astype(int)].reshape(-1, 6)
    return np.take_along_axis(quadrilaterals, columns, axis=1).reshape(-1, 3)


def _second_diagonal_is_lower(quadrilaterals: Indices) -> NDArray[np.bool_]:
    return np.isin(quadrilaterals.argmin(axis=1), (1, 2))


def _second_diagonal_is_better(points: Array, quadrilaterals: Indices) -> NDArray[np.bool_]:
    """The shorter one is, unless it runs outside. Of two that are as long, the lower one is."""
    corners = points[quadrilaterals]
    first, second = np.linalg.norm(corners[:, [3, 2]] - corners[:, :2], axis=2).T
    tied = np.abs(first - second) < 1e-6 * first
    shorter = np.where(tied, _second_diagonal_is_lower(quadrilaterals), second < first)
    triangles = corners[:, _HALVES]
    areas = np.linalg.det(triangles[..., 1:, :] - triangles[..., :1, :])
    inside = areas.prod(axis=2) > 1e-6 * areas.sum(axis=2) ** 2
    return np.where(inside[:, 0] == inside[:, 1], shorter, inside[:, 1])
