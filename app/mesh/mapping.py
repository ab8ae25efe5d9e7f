"""The map from the reference cell onto a mesh's cells."""

import numpy as np

from app.mesh.data import Indices, MeshData
from app.mesh.reference import parts, quadrature_rule, shape_functions
from app.mesh.spec import Array

_CHUNK = 20_000


def map_points(mesh: MeshData, positions: Array) -> Array:
    """Where reference `positions` (p, dimension) lie in every cell, shape (c, p, dimension)."""
    return shape_functions(mesh.cell_type, mesh.degree, positions)[0] @ mesh.points[mesh.cells]


def determinants(mesh: MeshData, positions: Array) -> Array:
    """The Jacobian's determinant at reference `positions` in every cell, shape (c, p)."""
    gradients = shape_functions(mesh.cell_type, mesh.degree, positions)[1].transpose(0, 2, 1)
    found = np.empty((len(mesh.cells), len(positions)))
    for start in range(0, len(found), _CHUNK):
        nodes = mesh.points[mesh.cells[start : start + _CHUNK]]
        found[start : start + _CHUNK] = np.linalg.det(gradients @ (nodes - nodes[:, :1])[:, None])
    return found


def edge_lengths(mesh: MeshData) -> Array:
    """The distance between the ends of each edge of each cell, shape (c, edges)."""
    start, end = parts(mesh.cell_type, 1).T
    chords = mesh.points[mesh.cells[:, end]] - mesh.points[mesh.cells[:, start]]
    return np.linalg.norm(chords, axis=2)


def quadrature(mesh: MeshData, degree: int) -> tuple[Array, Array]:
    """Points (p, dimension) and positive weights (p,) that integrate over the mesh."""
    positions, weights = quadrature_rule(mesh.cell_type, degree)
    points = map_points(mesh, positions).reshape(-1, mesh.dimension)
    return points, (determinants(mesh, positions) * weights).ravel()


def outward_normals(mesh: MeshData, cells: Indices, local: Indices) -> Array:
    """Unit normals (f, dimension) to the planes of the facets numbered `local` in `cells`."""
    vertices = mesh.points[mesh.vertices[cells]]
    corners = vertices[
        np.arange(len(cells))[:, None], parts(mesh.cell_type, mesh.dimension - 1)[local]
    ]
    centres = corners.mean(axis=1)
    normals = np.linalg.svd(corners - centres[:, None])[2][:, -1]
    signs = np.sign(np.einsum("fx,fx->f", normals, centres - vertices.mean(axis=1)))
    return normals * signs[:, None]
