"""Which entities a mesh has, as rows of vertices whose order within a row does not matter."""

import numpy as np
from numpy.typing import NDArray

from app.mesh.data import Indices, MeshData
from app.mesh.reference import parts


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


def spanned(mesh: MeshData, marked: NDArray[np.bool_]) -> list[tuple[int, Indices]]:
    """The entities whose vertices are all `marked`, as (dimension, rows), the highest first.

    What merely cuts across a corner between marked faces is not part of them. So cells are left
    out if they have no inner vertex and hold only some of the marked ones, and an inner facet or
    an edge is listed only if it reaches a vertex that nothing before it does.
    """

    def whole(rows: Indices) -> Indices:
        return rows[marked[rows].all(axis=1)]

    cells, outer = whole(mesh.vertices), whole(boundary(mesh)[0])
    if np.isin(cells, outer).all() and not np.isin(outer, cells).all():
        cells = cells[:0]
    covered = np.zeros(len(marked), dtype=bool)
    covered[cells] = covered[outer] = True
    found = [(mesh.dimension, cells)]
    for dimension in range(mesh.dimension - 1, 0, -1):
        rows = whole(cell_parts(mesh, dimension))
        rows = rows[~covered[rows].all(axis=1)]
        covered[rows] = True
        found.append((dimension, np.vstack([outer, rows]) if len(found) == 1 else rows))
    found.append((0, whole(cell_parts(mesh, 0))))
    return [(dimension, distinct(rows)) for dimension, rows in found if len(rows)]
