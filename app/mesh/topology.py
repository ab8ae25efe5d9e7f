"""Which entities a mesh has, as rows of vertices whose order within a row does not matter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from app.mesh.data import Group, Indices, MeshData
from app.mesh.reference import part_nodes, parts, symmetries
from app.mesh.spec import Array


def label_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Number the distinct entities: each row's label, and each label's first row."""
    ordered = np.sort(rows, axis=1)
    order = np.lexsort(ordered.T[::-1])
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (np.diff(ordered[order], axis=0) != 0).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(new) - 1
    return labels, order[new]


def distinct(rows: Indices) -> Indices:
    """Each entity once."""
    return rows[label_rows(rows)[1]]


def find_rows(table: Indices, rows: Indices) -> Indices:
    """Where each of `rows` stands in `table`, or -1."""
    if table.shape[1] != rows.shape[1]:
        return np.full(len(rows), -1)
    near = np.flatnonzero(np.isin(table, rows).all(axis=1))
    labels, first = label_rows(np.concatenate([table[near], rows]))
    return np.append(near, -1)[np.minimum(first[labels[len(near) :]], len(near))]


def cell_parts(mesh: MeshData, dimension: int) -> Indices:
    """Every cell's parts of that dimension, cell by cell, shape (c * parts, v)."""
    local = parts(mesh.cell_type, dimension)
    return mesh.cells[:, local].reshape(-1, local.shape[1])


def boundary(mesh: MeshData) -> tuple[Indices, Indices, Indices]:
    """The facets that have one cell: their vertices (f, v), that cell, and their place in it."""
    facets = cell_parts(mesh, mesh.dimension - 1)
    labels, first = label_rows(facets)
    outer = first[np.bincount(labels) == 1]
    cells, local = np.divmod(outer, len(facets) // len(mesh.cells))
    return facets[outer], cells, local


def find_groups(mesh: MeshData, groups: Sequence[Group]) -> list[Indices]:
    """Where each group's entities first stand among the `cell_parts` of its dimension, or -1."""
    found: dict[int, Indices] = {}
    for dimension in {group.dimension for group in groups}:
        own = [at for at, group in enumerate(groups) if group.dimension == dimension]
        rows = [groups[at].entities for at in own]
        index = find_rows(cell_parts(mesh, dimension), np.concatenate(rows))
        found |= dict(
            zip(own, np.split(index, np.cumsum([len(each) for each in rows])), strict=False)
        )
    return [found[at] for at in range(len(groups))]


def entity_nodes(mesh: MeshData, dimension: int, index: Indices) -> Indices:
    """All nodes of the entities at `index` among the `cell_parts`, shape (e, k)."""
    local = part_nodes(mesh.cell_type, mesh.degree, dimension)
    return mesh.cells[index[:, None] // len(local), local[index % len(local)]]


def spanned(
    mesh: MeshData, marked: NDArray[np.bool_], *, every_node: bool = False
) -> list[tuple[int, Indices]]:
    """The entities whose vertices are all `marked`, as (dimension, rows), the highest first.

    With `every_node`, their other nodes must be marked too.

    What merely cuts across a corner between marked faces is not part of them. So cells are left
    out if they have no inner vertex and hold only some of the marked ones, and an inner facet or
    an edge is listed only if it reaches a vertex that nothing before it does.
    """
    mesh = replace(mesh, cells=mesh.cells[marked[mesh.vertices].any(axis=1)])

    def whole(dimension: int) -> Indices:
        local = part_nodes(mesh.cell_type, mesh.degree if every_node else 1, dimension)
        return cell_parts(mesh, dimension)[marked[mesh.cells[:, local]].all(axis=2).ravel()]

    cells, facets = whole(mesh.dimension), whole(mesh.dimension - 1)
    labels, first = label_rows(facets)
    outer = facets[first[np.bincount(labels) == 1]]
    if np.isin(cells, outer).all() and not np.isin(outer, cells).all():
        cells = cells[:0]
    covered = np.zeros(len(marked), dtype=bool)
    covered[cells] = covered[outer] = True
    found = [(mesh.dimension, cells)]
    for dimension in range(mesh.dimension - 1, 0, -1):
        rows = whole(dimension)
        rows = rows[~covered[rows].all(axis=1)]
        covered[rows] = True
        found.append((dimension, np.vstack([outer, rows]) if len(found) == 1 else rows))
    found.append((0, whole(0)))
    return [(dimension, distinct(rows)) for dimension, rows in found if len(rows)]


def order_by_position(points: Array) -> Indices:
    """Sort by x, then y, then z, where coordinates that differ by round-off count as equal."""
    ranks = []
    for axis in points.T:
        values, index = np.unique(axis, return_inverse=True)
        steps = np.diff(values, prepend=values[0]) > 1e-10 * np.ptp(points, axis=0).max()
        ranks.append(np.cumsum(steps)[index])
    return np.lexsort(ranks[::-1])


def renumbered(mesh: MeshData) -> MeshData:
    """Number the used nodes by position, and from them the cells and each cell's own nodes."""
    used = np.flatnonzero(np.bincount(mesh.cells.ravel()))
    order = used[order_by_position(mesh.points[used])]
    numbers = np.full(len(mesh.points), -1)
    numbers[order] = np.arange(len(order))
    cells = numbers[mesh.cells]
    turns = symmetries(mesh.cell_type, mesh.degree)[0]
    best = (cells[:, turns[:, 0]] * len(order) + cells[:, turns[:, 1]]).argmin(axis=1)
    cells = np.take_along_axis(cells, turns[best], axis=1)
    mesh = replace(mesh, points=mesh.points[order], cells=cells[np.lexsort(cells.T[::-1])])
    groups = [replace(group, entities=numbers[group.entities]) for group in mesh.all_groups]
    entities = [
        entity_nodes(mesh, group.dimension, np.unique(index))[:, : group.entities.shape[1]]
        for group, index in zip(groups, find_groups(mesh, groups), strict=True)
    ]
    return mesh.with_entities(entities)
