"""Finding where cells touch without sharing nodes, so that nothing passes between them."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from app.mesh import reference
from app.mesh.data import Indices, MeshData, format_point
from app.mesh.mapping import edge_lengths, map_points, outward_normals
from app.mesh.points import containing
from app.mesh.spec import Array
from app.mesh.topology import boundary
from app.support.errors import InputError

_PROBES = 20


def check_joints(mesh: MeshData, facet_labels: Indices) -> list[str]:
    """Refuse pieces that touch or overlap, and hanging nodes. Return notes on what may be meant.

    Matching faces within one piece are a crack. `facet_labels` numbers each cell's facets.
    """
    piece = _pieces(mesh, facet_labels)
    _, cells, local = boundary(mesh)
    centres, normals = _facet_frames(mesh, cells, local)
    tree = KDTree(centres)
    twins = tree.query_pairs(1e-3 * edge_lengths(mesh).min(), output_type="ndarray")
    unjoined = twins[piece[cells[twins[:, 0]]] != piece[cells[twins[:, 1]]]]
    if len(unjoined):
        raise _unjoined(centres[unjoined.min()])
    suspects = [_facing_facets(tree, normals, twins)]
    if piece.max() > 0:
        for index in range(min(int(piece.max()) + 1, _PROBES)):
            own = np.setdiff1d(np.flatnonzero(piece[cells] == index), twins)
            suspects.append(own[:: 1 + len(own) // _PROBES])
    for facet in np.concatenate(suspects):
        if len(containing(mesh, centres[facet])[0]) > 1:
            raise _unjoined(centres[facet])
    notes = []
    if len(twins):
        notes.append(
            f"{len(twins)} pair(s) of facets coincide without sharing nodes, the first at "
            f"{format_point(centres[twins.min()])}. They are kept apart, as a crack."
        )
    if piece.max() > 0:
        notes.append(f"The mesh has {piece.max() + 1} separate pieces, which share no facet.")
    return notes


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
    ranked = np.argsort(slopes)[:_PROBES]
    return ranked[slopes[ranked] < 0.5]


def _unjoined(position: Array) -> InputError:
    return InputError(
        f"parts of the mesh touch or overlap at {format_point(position)} without sharing nodes, "
        "so nothing would pass between them. Merge them: in gmsh with `Coherence;` or "
        "`BooleanFragments`, in Abaqus by merging the instances."
    )
