"""Adding nodes to cells: completing them, splitting quadrilaterals, and uniform refinement."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np

from app.mesh import reference
from app.mesh.data import SHAPES, Group, Indices, MeshData
from app.mesh.mapping import map_points
from app.mesh.spec import Array
from app.mesh.topology import cell_parts, find_rows, label_rows

# Each child's vertices, as nodes of its second-order parent.
_SIMPLEX_CHILDREN = {
    "point": [[0]],
    "interval": [[0, 2], [2, 1]],
    "triangle": [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    "tetrahedron": [
        *([0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]),
        *([9, 4, 8, 7], [9, 4, 7, 5], [9, 4, 5, 6], [9, 4, 6, 8]),
    ],
}
# The two triangles on either side of each diagonal, as nodes of a second-order quadrilateral.
_HALVES = np.array(
    [[[0, 1, 3, 6, 8, 4], [0, 3, 2, 7, 5, 8]], [[0, 1, 2, 8, 5, 4], [1, 3, 2, 7, 8, 6]]]
)


def complete(points: Array, cells: Indices, cell_type: str) -> tuple[Array, Indices]:
    """Give 8-node quadrilaterals and 20-node hexahedra their centre nodes, keeping their shape.

    A missing node is marked -1. Returns the longer list of points, and the completed cells.
    """
    if cells.min() >= 0:
        return points, cells
    cells = cells.copy()
    node_parts = reference.node_parts(cell_type)
    for size in (4, 8):
        columns = [index for index, part in enumerate(node_parts) if len(part) == size]
        if not columns:
            continue
        weights = np.array([_centre_weights(node_parts, column) for column in columns])
        centres = (weights @ points[cells]).reshape(-1, points.shape[1])
        vertices = cells[:, [node_parts[column] for column in columns]].reshape(-1, size)
        labels, first = label_rows(vertices)
        nodes = np.full(len(first), -1)
        np.maximum.at(nodes, labels, cells[:, columns].ravel())
        missing = nodes < 0
        nodes[missing] = len(points) + np.arange(missing.sum())
        points = np.concatenate([points, centres[first[missing]]])
        cells[:, columns] = nodes[labels].reshape(len(cells), -1)
    return points, cells


def _centre_weights(node_parts: list[tuple[int, ...]], column: int) -> list[float]:
    """The serendipity shape functions' values at the centre of a face or a cell."""
    whole = set(node_parts[column])
    by_size = {1: -0.25, 2: 2 / len(whole)}
    return [by_size.get(len(part), 0.0) if whole >= set(part) else 0.0 for part in node_parts]


def split_quadrilaterals(points: Array, cells: Indices) -> Indices:
    """Two triangles for each quadrilateral, in turn, by the diagonal that suits its shape.

    That is the shorter one, unless it runs outside. Where both are as long, it is the one from
    the lowest vertex number.
    """
    corners = points[cells[:, :4]]
    diagonals = corners[:, [3, 2]] - corners[:, :2]
    lengths = np.linalg.norm(diagonals, axis=2)
    tied = np.abs(lengths[:, 0] - lengths[:, 1]) < 1e-6 * lengths[:, 0]
    second = np.where(tied, np.isin(cells[:, :4].argmin(axis=1), (1, 2)), lengths.argmin(axis=1))
    triangles = corners[:, _HALVES[..., :3]]
    areas = np.linalg.det(triangles[..., 1:, :] - triangles[..., :1, :])
    inside = areas.min(axis=2) / areas.sum(axis=2) * areas.max(axis=2) / areas.sum(axis=2) > 1e-6
    second = np.where(inside[:, 0] == inside[:, 1], second, inside[:, 1])
    width = 3 if cells.shape[1] == 4 else 6
    columns = _HALVES[second.astype(int), :, :width].reshape(len(cells), -1)
    return np.take_along_axis(cells, columns, axis=1).reshape(-1, width)


def refine(mesh: MeshData) -> MeshData:
    """Halve every edge. The children fill exactly their parent, curved as it is."""
    parent = mesh
    if mesh.degree == 1:
        parent = _second_order(mesh, map_points(mesh, reference.node_positions(mesh.cell_type, 2)))
    if mesh.cell_type == "tetrahedron":
        parent = _with_short_diagonals(parent)
    children = _children(mesh.cell_type)
    fine = replace(
        parent,
        cells=parent.cells[:, children].reshape(-1, children.shape[1]),
        degree=1,
        groups=tuple(_refined_group(parent, group) for group in mesh.groups),
    )
    if mesh.degree == 1:
        return fine
    nodes = reference.node_positions(mesh.cell_type, 2)
    positions = reference.shape_functions(mesh.cell_type, 1, nodes)[0] @ nodes[children]
    mapped = map_points(parent, positions.reshape(-1, mesh.dimension))
    return _second_order(fine, mapped.reshape(len(fine.cells), len(nodes), -1))


@cache
def _children(cell_type: str) -> Indices:
    if cell_type in _SIMPLEX_CHILDREN:
        return np.array(_SIMPLEX_CHILDREN[cell_type])
    nodes = reference.node_positions(cell_type, 2)
    corners = nodes[: SHAPES[cell_type][1]]
    wanted = (corners[:, None] + corners) / 2
    return np.abs(wanted[:, :, None] - nodes).sum(axis=3).argmin(axis=2)


def _second_order(mesh: MeshData, positions: Array) -> MeshData:
    """A first-order mesh with the further nodes that `positions` (c, k, dimension) gives."""
    points, columns = [mesh.points], [mesh.cells]
    count = mesh.cells.shape[1]
    further = reference.node_parts(mesh.cell_type)[count:]
    for size, run in itertools.groupby(further, key=len):
        local = list(run)
        labels, first = label_rows(mesh.cells[:, local].reshape(-1, size))
        columns.append(sum(map(len, points)) + labels.reshape(len(mesh.cells), -1))
        points.append(positions[:, count : count + len(local)].reshape(-1, mesh.dimension)[first])
        count += len(local)
    return replace(mesh, points=np.concatenate(points), cells=np.hstack(columns), degree=2)


def _with_short_diagonals(mesh: MeshData) -> MeshData:
    """Turn each tetrahedron so that its inner children share the shortest of three diagonals."""
    turns = reference.symmetries(mesh.cell_type, 2)[0]
    turns = turns[np.unique(np.minimum(turns[:, 4], turns[:, 9]), return_index=True)[1]]
    diagonals = mesh.points[mesh.cells[:, turns[:, 4]]] - mesh.points[mesh.cells[:, turns[:, 9]]]
    lengths = np.linalg.norm(diagonals, axis=2)
    best = (lengths <= (1 + 1e-6) * lengths.min(axis=1, keepdims=True)).argmax(axis=1)
    return replace(mesh, cells=np.take_along_axis(mesh.cells, turns[best], axis=1))


def _refined_group(parent: MeshData, group: Group) -> Group:
    if group.dimension == 0 or not len(group.entities):
        return group
    kind = reference.part_type(parent.cell_type, group.dimension)
    local = reference.parts(parent.cell_type, group.dimension)
    column = {frozenset(part): at for at, part in enumerate(reference.node_parts(parent.cell_type))}
    columns = np.array(
        [[column[frozenset(row[list(p)])] for p in reference.node_parts(kind)] for row in local]
    )
    found = find_rows(cell_parts(parent, group.dimension), group.entities)
    nodes = parent.cells[found[:, None] // len(local), columns[found % len(local)]]
    return replace(group, entities=nodes[:, _children(kind)].reshape(-1, local.shape[1]))
