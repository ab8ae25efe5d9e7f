"""Orienting a mesh's cells, and refusing a mesh that would give a wrong answer."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from app.mesh import reference
from app.mesh.data import Indices, MeshData, format_point
from app.mesh.mapping import determinants, edge_lengths, map_points, outward_normals
from app.mesh.points import containing
from app.mesh.spec import Array
from app.mesh.topology import boundary, cell_parts, label_rows
from app.support.errors import InputError

#: How many facets of each likely kind are tried for lying in another cell. Each costs a search.
_TRIALS = 20


def oriented(mesh: MeshData) -> MeshData:
    """Mirror the cells that are numbered the other way round; refuse flat and tangled ones."""
    inner = determinants(mesh, reference.quadrature_rule(mesh.cell_type, 2 * mesh.degree)[0])
    signs = np.sign(inner.sum(axis=1, keepdims=True))
    lengths = edge_lengths(mesh)
    noise = 1e-11 * lengths.max(axis=1, keepdims=True) ** mesh.dimension
    flat = (np.abs(inner) <= noise).all(axis=1) | (lengths.min(axis=1) == 0)
    _refuse(mesh, flat, "degenerate, with no size or with coinciding corners", "Mesh it again.")
    _refuse(
        mesh,
        (signs * inner <= 0).any(axis=1),
        "turned partly inside out",
        "Use smaller cells there, above all along a curved boundary.",
    )
    mirror = reference.symmetries(mesh.cell_type, mesh.degree)[1][0]
    mesh = replace(mesh, cells=np.where(signs < 0, mesh.cells[:, mirror], mesh.cells))
    corners = determinants(mesh, reference.node_positions(mesh.cell_type, 1))
    distorted = corners.min(axis=1) < -1e-3 * corners.max(axis=1)
    if distorted.any():
        note = f"{_describe(mesh, distorted, 'folded at a corner')} Stresses there are unreliable."
        mesh = replace(mesh, notes=(*mesh.notes, note))
    return mesh


def check_connections(mesh: MeshData) -> tuple[Array | None, list[str]]:
    """Refuse cells that overlap their neighbours, and look for joints that are none.

    Returns:
        A place where pieces touch or overlap without sharing nodes, or where a node hangs, if
        there is one; and notes on cracks and loose pieces, which may be meant.
    """
    facets = cell_parts(mesh, mesh.dimension - 1)
    labels, _ = label_rows(facets)
    sides = 2 * labels + _faces_outward(mesh, facets)
    _refuse(
        mesh,
        (np.bincount(sides)[sides] > 1).reshape(len(mesh.cells), -1).any(axis=1),
        "inverted, or lying on top of a neighbour",
        "Look for a displaced node or a region that was meshed twice.",
    )
    piece = _pieces(mesh, labels)
    notes = []
    if piece.max() > 0:
        notes.append(f"The mesh has {piece.max() + 1} separate pieces, which share no facet.")
    _, cells, local = boundary(mesh)
    centres, normals = _facet_frames(mesh, cells, local)
    tree = KDTree(centres)
    twins = tree.query_pairs(1e-3 * edge_lengths(mesh).min(), output_type="ndarray")
    unjoined = twins[piece[cells[twins[:, 0]]] != piece[cells[twins[:, 1]]]]
    if len(unjoined):
        return centres[unjoined.min()], notes
    suspects = [_facing_facets(tree, normals, twins)]
    if piece.max() > 0:
        for index in range(min(int(piece.max()) + 1, _TRIALS)):
            own = np.setdiff1d(np.flatnonzero(piece[cells] == index), twins)
            suspects.append(own[:: 1 + len(own) // _TRIALS])
    for facet in np.concatenate(suspects):
        if len(containing(mesh, centres[facet])[0]) > 1:
            return centres[facet], notes
    if len(twins):
        notes.append(
            f"{len(twins)} pair(s) of facets coincide without sharing nodes, the first at "
            f"{format_point(centres[twins.min()])}. They are kept apart, as a crack."
        )
    return None, notes


def _describe(mesh: MeshData, faulty: NDArray[np.bool_], fault: str) -> str:
    centre = mesh.points[mesh.vertices[faulty.argmax()]].mean(axis=0)
    return f"{faulty.sum()} cell(s) are {fault}; the first is at {format_point(centre)}."


def _refuse(mesh: MeshData, faulty: NDArray[np.bool_], fault: str, remedy: str) -> None:
    if faulty.any():
        raise InputError(f"{_describe(mesh, faulty, fault)} {remedy}")


def _faces_outward(mesh: MeshData, facets: Indices) -> NDArray[np.bool_]:
    """Whether each facet's own direction, set by its vertex numbers, points out of its cell."""
    corners = reference.node_positions(mesh.cell_type, 1)
    local = corners[reference.parts(mesh.cell_type, mesh.dimension - 1)][:, : mesh.dimension]
    outward = np.tile(np.linalg.det(local - corners.mean(axis=0)) > 0, len(mesh.cells))
    if mesh.dimension < 3:
        return outward ^ (facets[:, 0] > facets[:, -1])
    cycle = facets[:, [0, 1, 3, 2]] if facets.shape[1] == 4 else facets
    rows, lowest = np.arange(len(cycle)), cycle.argmin(axis=1)
    return outward ^ (cycle[rows, (lowest + 1) % cycle.shape[1]] > cycle[rows, lowest - 1])


def _pieces(mesh: MeshData, facet_labels: Indices) -> Indices:
    """The piece that each cell is in, where cells hang together by their facets."""
    count = len(mesh.cells)
    cells = np.repeat(np.arange(count), len(facet_labels) // count)
    size = count + facet_labels.max() + 1
    graph = coo_array((np.ones(len(cells)), (cells, count + facet_labels)), shape=(size, size))
    return connected_components(graph, directed=False)[1][:count]


def _facet_frames(mesh: MeshData, cells: Indices, local: Indices) -> tuple[Array, Array]:
    """The centres of boundary facets, on their curved shape, and their outward normals."""
    parts = reference.parts(mesh.cell_type, mesh.dimension - 1)
    positions = reference.node_positions(mesh.cell_type, 1)[parts].mean(axis=1)
    centres = map_points(replace(mesh, cells=mesh.cells[cells]), positions)
    return centres[np.arange(len(cells)), local], outward_normals(mesh, cells, local)


def _facing_facets(tree: KDTree, normals: Array, twins: Indices) -> Indices:
    """The facets that lie most nearly in the plane of a neighbour that faces them."""
    distances, near = tree.query(tree.data, k=list(range(1, min(tree.n, 8) + 1)))
    gaps = np.abs(np.einsum("fkx,fx->fk", tree.data[near] - tree.data[:, None], normals))
    facing = (np.einsum("fkx,fx->fk", normals[near], normals) < -0.8) & (distances > 0)
    slopes = np.where(facing, gaps / np.where(facing, distances, 1), np.inf).min(axis=1)
    slopes[twins] = np.inf
    ranked = np.argsort(slopes)[:_TRIALS]
    return ranked[slopes[ranked] < 0.5]
