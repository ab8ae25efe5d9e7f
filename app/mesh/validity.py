"""Orienting a mesh's cells, and refusing a mesh that would give a wrong answer."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from app.mesh import reference
from app.mesh.data import Indices, MeshData, format_point
from app.mesh.joints import check_joints
from app.mesh.mapping import determinants, edge_lengths
from app.mesh.topology import cell_parts, label_rows
from app.support.errors import InputError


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


def check_connections(mesh: MeshData) -> MeshData:
    """Refuse cells that overlap and pieces that touch unjoined; note cracks and loose pieces."""
    facets = cell_parts(mesh, mesh.dimension - 1)
    labels, _ = label_rows(facets)
    sides = 2 * labels + _faces_outward(mesh, facets)
    _refuse(
        mesh,
        (np.bincount(sides)[sides] > 1).reshape(len(mesh.cells), -1).any(axis=1),
        "inverted, or lying on top of a neighbour",
        "Look for a displaced node or a region that was meshed twice.",
    )
    return replace(mesh, notes=(*mesh.notes, *check_joints(mesh, labels)))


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
