"""Finding points in a mesh whose cells may be curved."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from app.mesh import reference
from app.mesh.data import Indices, MeshData, format_point
from app.mesh.mapping import edge_lengths, map_points, outward_normals
from app.mesh.spec import Array
from app.mesh.topology import boundary
from app.support.errors import InputError

#: A point belongs to every cell that it is this near to, in reference coordinates.
_SHARED = 1e-4
#: Facets that meet at a smaller angle than this, in radians, stand for a smooth boundary.
_SMOOTH = 0.8


def locate(mesh: MeshData, point: Sequence[float] | Array, key: str) -> tuple[Indices, Array]:
    """All cells that share `point`, and its reference coordinates in each, shape (c, dimension).

    A point on the true curved boundary may lie just outside the cells that approximate it. It
    is moved onto them.

    Raises:
        InputError: If the point lies outside the mesh.
    """
    target = _coordinates(mesh, point, key)
    cells, positions = containing(mesh, target)
    if len(cells):
        return cells, positions
    cell, nearest = _nearest_on_boundary(mesh, target)
    distance = float(np.linalg.norm(nearest - target))
    if distance > _boundary_error(mesh, cell):
        raise InputError(
            f"the point {format_point(target)} lies outside the mesh, at a distance of "
            f"{distance:.3g}. The nearest point of the mesh is {format_point(nearest)}.",
            key,
        )
    return containing(mesh, nearest)


def nearest_gauss_point(
    mesh: MeshData, point: Sequence[float] | Array, order: int, key: str
) -> tuple[int, Array, Array]:
    """The nearest point of the reduced Gauss rule: its cell, reference and physical coordinates.

    Of points that are equally near, the one with the greater coordinates is taken.
    """
    locate(mesh, point, key)
    positions = reference.reduced_gauss_points(mesh.cell_type, order)
    candidates = map_points(mesh, positions).reshape(-1, mesh.dimension)
    distances = np.linalg.norm(candidates - _coordinates(mesh, point, key), axis=1)
    tolerance = 1e-5 * distances.min()
    tied = np.flatnonzero(distances <= distances.min() + tolerance)
    for axis in candidates.T:
        tied = tied[axis[tied] >= axis[tied].max() - tolerance]
    cell, index = divmod(int(tied[0]), len(positions))
    return cell, positions[index], candidates[tied[0]]


def boundary_distance(mesh: MeshData, point: Sequence[float] | Array) -> float:
    """The distance from `point` to the mesh's boundary."""
    target = np.asarray(point, dtype=float)[: mesh.dimension]
    return float(np.linalg.norm(_nearest_on_boundary(mesh, target)[1] - target))


def _coordinates(mesh: MeshData, point: Sequence[float] | Array, key: str) -> Array:
    values = np.asarray(point, dtype=float)
    if len(values) < mesh.dimension or values[mesh.dimension :].any():
        raise InputError(
            f"the mesh is {mesh.dimension}D, and the point {format_point(values)} has "
            f"{len(values)} coordinate(s). Give {mesh.dimension}.",
            key,
        )
    if not np.abs(values).max() < 1e150:
        raise InputError(f"the point {format_point(values)} lies far outside the mesh.", key)
    return values[: mesh.dimension]


def _box_distances(mesh: MeshData, cells: Indices | slice, target: Array) -> Array:
    """Lower bounds of the distances to cells: from boxes with room for curved sides."""
    nodes = mesh.points[mesh.cells[cells]]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    room = 0.3 * (high - low)
    return np.linalg.norm(target - np.clip(target, low - room, high + room), axis=1)


def containing(mesh: MeshData, target: Array) -> tuple[Indices, Array]:
    """The cells that hold `target`, if any, and its reference coordinates in each."""
    cells = np.flatnonzero(_box_distances(mesh, slice(None), target) == 0)
    corners = np.repeat(reference.parts(mesh.cell_type, mesh.dimension), len(cells), axis=0)
    positions, offsets = _project(mesh, cells, corners, mesh.dimension, target)
    size = np.ptp(mesh.points[mesh.cells[cells]], axis=1).max(axis=1)
    inside = reference.distance_outside(mesh.cell_type, positions) <= _SHARED
    inside &= np.linalg.norm(offsets, axis=1) <= 1e-8 * size
    return cells[inside], positions[inside]


def _project(
    mesh: MeshData, cells: Indices, corners: Indices, dimension: int, target: Array
) -> tuple[Array, Array]:
    """Gauss-Newton steps towards `target`, within one part of each of `cells`.

    `corners` holds each part's local vertices, shape (c, v). Returns reference coordinates,
    which may lie somewhat beyond the part, and the vectors from `target` to their images.
    """
    if not len(cells):
        return np.empty((0, mesh.dimension)), np.empty((0, mesh.dimension))
    nodes = mesh.points[mesh.cells[cells]] - target
    vertices = reference.node_positions(mesh.cell_type, 1)[corners]
    ends = [1, 2, 4] if corners.shape[1] == 8 else list(range(1, dimension + 1))
    axes = (vertices[:, ends] - vertices[:, :1]).transpose(0, 2, 1)
    positions = vertices.mean(axis=1)
    for _ in range(30):
        values, gradients = reference.shape_functions(mesh.cell_type, mesh.degree, positions)
        offsets = np.einsum("ck,ckx->cx", values, nodes)
        tangents = np.einsum("ckr,ckx->cxr", gradients, nodes) @ axes
        steps = (axes @ np.linalg.pinv(tangents) @ offsets[..., None])[..., 0]
        moved = np.clip(positions - steps, -0.25, 1.25)
        if np.abs(moved - positions).max() < 1e-11:
            break
        positions, evaluated = moved, positions
    else:
        positions = evaluated
    return positions, offsets


def _nearest_on_boundary(mesh: MeshData, target: Array) -> tuple[int, Array]:
    """The boundary's nearest point, and a cell that it belongs to."""
    facets, cells, local = boundary(mesh)
    reach = np.linalg.norm(mesh.points[facets] - target, axis=2).min()
    near = _box_distances(mesh, cells, target) <= reach
    cells, corners = cells[near], reference.parts(mesh.cell_type, mesh.dimension - 1)[local[near]]
    facet_type = reference.part_type(mesh.cell_type, mesh.dimension - 1)
    owners: list[int] = []
    offsets: list[Array] = []
    for dimension in range(mesh.dimension):
        for part in reference.parts(facet_type, dimension):
            positions, found = _project(mesh, cells, corners[:, part], dimension, target)
            valid = reference.distance_outside(mesh.cell_type, positions) <= 1e-9
            owners.extend(cells[valid])
            offsets.extend(found[valid])
    best = np.linalg.norm(offsets, axis=1).argmin()
    return int(owners[best]), target + offsets[best]


def _boundary_error(mesh: MeshData, cell: int) -> float:
    """How far outside this cell the true boundary may lie, or a rounded coordinate on it."""
    rounding = 1e-3 * edge_lengths(replace(mesh, cells=mesh.cells[[cell]])).min()
    if mesh.degree == 1:
        return float(rounding + _chord_error(mesh, cell))
    nodes = mesh.points[mesh.cells[cell]]
    straight = [nodes[list(part)].mean(axis=0) for part in reference.node_parts(mesh.cell_type)]
    return float(rounding + 0.1 * np.linalg.norm(nodes - straight, axis=1).max())


def _chord_error(mesh: MeshData, cell: int) -> float:
    """The height of a convex arc over a flat facet, from the angles to the neighbouring facets."""
    if mesh.dimension == 1:
        return 0.0
    facets, cells, local = boundary(mesh)
    near = np.isin(facets, facets[cells == cell]).any(axis=1)
    corners, cells = mesh.points[facets[near]], cells[near]
    centres = corners.mean(axis=1)
    normals = outward_normals(mesh, cells, local[near])
    error = 0.0
    for own in np.flatnonzero(cells == cell):
        angles = np.arccos(np.clip(normals @ normals[own], -1, 1))
        convex = (angles < _SMOOTH) & ((centres - centres[own]) @ normals[own] < 0)
        width = np.linalg.norm(np.ptp(corners[own], axis=0))
        error = max(error, width * angles[convex].max(initial=0) / 6)
    return error
