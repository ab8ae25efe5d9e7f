"""Refining a mesh, everywhere or in marked cells, with no hanging nodes and no new cell type.

A child's vertices are nodes of its second-order parent, so the children fill exactly their parent,
curved as it is. Simplices are bisected, their longest edges first, as in Plaza and Carey's method.
Quadrilaterals and hexahedra are cut along whole rows and sheets.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from app.mesh import reference
from app.mesh.data import SHAPES, Block, Group, Indices, MeshData, check_cell_count, joined
from app.mesh.mapping import determinants, edge_lengths, map_points, outward_normals
from app.mesh.simplices import split, split_blocks
from app.mesh.spec import Array
from app.mesh.topology import (
    boundary,
    cell_parts,
    entity_nodes,
    find_groups,
    find_rows,
    label_rows,
    renumbered,
)
from app.mesh.validity import oriented
from app.support.memory import require_memory

#: Takes points (p, dimension) near each of some `MeshData.curved` to their nearest points on it.
type Projection = Callable[[list[tuple[Group, Array]]], list[Array]]
#: Some cells, and the children that they all have.
type _Family = tuple[Indices, Indices]

# The children of a simplex that is halved in the regular way.
_REGULAR = {
    "triangle": [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    "tetrahedron": [
        *([0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3]),
        *([9, 4, 8, 7], [9, 4, 7, 5], [9, 4, 5, 6], [9, 4, 6, 8]),
    ],
}
_BYTES_A_NODE = 400  # The peak while a mesh is refined and checked, for each node of each cell.
#: Following the geometry may shrink a cell's Jacobian to this share; less is close to tangling.
_LEAST_JACOBIAN = 0.1
#: A boundary that turns by more radians at a vertex has a corner. A circle of 12 edges has none.
_KINK = 0.6


def require_room(mesh: MeshData, growth: float) -> None:
    """Refuse to make `growth` times as many cells if they would pass the limit or the memory."""
    check_cell_count(len(mesh.cells) * growth)
    require_memory(
        _BYTES_A_NODE * mesh.cells.size * growth, what="The mesh", remedy="Refine it less."
    )


def refine(
    mesh: MeshData, marked: Indices | None = None, project: Projection | None = None
) -> MeshData:
    """Halve every edge of the `marked` cells, or of all, and those that conformity then needs.

    With `project`, the new nodes on the mesh's curved entities move onto them.
    """
    parent = _straight_second_order(mesh) if mesh.degree == 1 else mesh
    if marked is None or len(np.unique(marked)) == len(mesh.cells):
        if mesh.cell_type == "tetrahedron":
            parent = _with_short_diagonals(parent)
        turns = np.ones((len(mesh.cells), len(reference.parts(mesh.cell_type, 1))), dtype=np.int64)
    else:
        turns = _edge_turns(parent, marked)
    families = _families(mesh.cell_type, turns)
    require_room(mesh, sum(len(own) * len(local) for own, local in families) / len(mesh.cells))
    fine = replace(oriented(_split(parent, families, mesh.degree)), notes=mesh.notes)
    if project and mesh.curved:
        fine = moved(fine, _to_geometry(parent if mesh.degree == 1 else fine, project))
    elif mesh.degree == 2:
        fine = replace(fine, boundary_error=max(mesh.boundary_error, _arc_error(mesh)))
    return renumbered(fine)


def split_edges(mesh: MeshData, edges: Indices, shares: Array) -> MeshData:
    """Split simplices at these `shares` (e,) of the way along `edges` (e, 2), of their vertices."""
    rows = cell_parts(mesh, 1)
    which = find_rows(edges, rows)
    shares, starts = np.append(shares, np.nan)[which], np.append(edges[:, 0], -1)[which]
    shares = np.where(rows[:, 0] == starts, shares, 1 - shares).reshape(len(mesh.cells), -1)
    parent = _straight_second_order(mesh) if mesh.degree == 1 else mesh
    count, chosen = mesh.vertices.shape[1], ~np.isnan(shares)
    turns = np.where(chosen, which.reshape(chosen.shape), len(edges)).argsort().argsort()
    fine, owners, corners = _linear(parent, _families(mesh.cell_type, chosen * (turns + 1)))
    new = chosen.any(axis=1)[owners]
    nodes = reference.node_positions(mesh.cell_type, 2)
    start, end = nodes[reference.parts(mesh.cell_type, 1).T]
    within = np.tile(nodes, (int(new.sum()), 1, 1))
    within[:, count:] = start + np.nan_to_num(shares[owners[new], :, None]) * (end - start)
    within = np.take_along_axis(within, corners[new, :, None], axis=1)
    within = reference.shape_functions(mesh.cell_type, 1, nodes)[0] @ within
    shapes = reference.shape_functions(mesh.cell_type, 2, within.reshape(-1, mesh.dimension))[0]
    positions, points = parent.points[parent.cells[owners]], parent.points.copy()
    positions[new] = shapes.reshape(-1, len(nodes), len(nodes)) @ positions[new]
    points[fine.cells[corners >= count]] = positions[:, :count][corners >= count]
    fine = replace(fine, points=points)
    fine = oriented(fine if mesh.degree == 1 else _second_order(fine, positions))
    return renumbered(replace(fine, notes=mesh.notes))


def as_simplices(mesh: MeshData) -> MeshData:
    """The triangles or tetrahedra that fill the cells, on the same nodes."""
    cells = split_blocks(mesh.points, [Block(mesh.cell_type, mesh.cells)])
    shapes = [reference.part_type(mesh.cell_type, group.dimension) for group in mesh.all_groups]
    entities = [
        split(mesh.points, Block(shape, group.entities)) if group.dimension else group.entities
        for shape, group in zip(shapes, mesh.all_groups, strict=True)
    ]
    fine = replace(mesh, cells=cells, cell_type=reference.SIMPLICES[mesh.dimension - 1])
    return renumbered(oriented(fine.with_entities(entities)))


def rounded(mesh: MeshData) -> MeshData:
    """A plane first-order mesh, with the arcs for which its boundary's chords stand.

    Refinement would else make each slight kink a corner with a singular stress. An edge is bent
    only if the boundary turns the same way at both its ends, so a lone kink stays.
    """
    ends, cells, local = boundary(mesh)
    normals = outward_normals(mesh, cells, local)
    order = np.argsort(ends.ravel(), kind="stable")
    beside = np.arange(ends.size)  # The same vertex, as an end of the next edge.
    beside[order] = order.reshape(-1, 2)[:, ::-1].ravel()
    neighbours, far = beside.reshape(-1, 2) // 2, ends.ravel()[beside ^ 1].reshape(-1, 2)
    onward, across = (mesh.points[far] - mesh.points[near] for near in (ends, ends[:, ::-1]))
    smooth = np.einsum("ex,enx->en", normals, normals[neighbours]) > np.cos(_KINK)
    smooth &= np.bincount(ends.ravel())[ends] == 2
    # Of the circle through each end and the vertices on either side of it; positive if convex.
    spans = np.linalg.norm(onward, axis=2) * np.linalg.norm(across, axis=2)
    first, second = (
        -2 * np.einsum("ex,enx->en", normals, onward) / np.where(smooth, spans, np.inf)
    ).T
    alike = first * second > (1e-3 / mesh.extent) ** 2
    curvatures = np.where(alike, 2 * first * second / np.where(alike, first + second, 1), 0)
    at_corner = smooth.sum(axis=1) == 1
    curvatures[at_corner] = curvatures[neighbours[smooth & at_corner[:, None]]]
    if not curvatures.any():
        return mesh
    halves = np.linalg.norm(np.diff(mesh.points[ends], axis=1)[:, 0], axis=1) / 2
    sines = np.clip(curvatures * halves, -np.sin(_KINK), np.sin(_KINK))
    mesh = _straight_second_order(mesh)
    middles = mesh.cells[cells, mesh.vertices.shape[1] + local]
    shifts = np.zeros_like(mesh.points)
    shifts[middles] = normals * (halves * np.tan(np.arcsin(sines) / 2))[:, None]
    note = "Where the boundary bends steadily, refinement follows arcs through its nodes."
    return moved(replace(mesh, notes=(*mesh.notes, note)), _with_centres(mesh, shifts, [middles]))


def _arc_error(mesh: MeshData) -> float:
    """Twice the most by which an edge's parabola misses the circle through its nodes."""
    edges = mesh.points[mesh.cells[:, reference.part_nodes(mesh.cell_type, 2, 1)]]
    chords, bows = edges[:, :, 1] - edges[:, :, 0], edges[:, :, 2] - edges[:, :, 0]
    squares = (chords**2).sum(axis=2)
    bows -= chords * ((bows * chords).sum(axis=2) / squares)[..., None]
    return float(2 * (np.linalg.norm(bows, axis=2) ** 3 / squares).max())


def _edge_turns(mesh: MeshData, marked: Indices) -> Indices:
    """In which turn each edge of each cell is halved, from 1; 0 if it stays. Shape (c, edges)."""
    edges, first = label_rows(cell_parts(mesh, 1))
    edges = edges.reshape(len(mesh.cells), -1)
    if mesh.cell_type not in reference.SIMPLICES:
        axes = _edge_axes(mesh.cell_type)
        parallel = edges[:, (axes[:, None] == axes).argmax(axis=1)]
        links = coo_array(
            (np.ones(edges.size), (edges.ravel(), parallel.ravel())), [len(first)] * 2
        )
        sheets = connected_components(links, directed=False)[1][edges]
        return np.isin(sheets, sheets[marked]).astype(np.int64)
    # From here an edge's number is its rank by length, the longest first, whatever the round-off.
    lengths = np.log(edge_lengths(mesh).ravel()[first] / mesh.extent).round(6)
    edges = np.argsort(np.argsort(-lengths, kind="stable"))[edges]
    halved = np.zeros(len(first), dtype=bool)
    halved[edges[marked]] = True
    if mesh.dimension > 1:  # A triangle keeps its shape only if its longest edge is halved first.
        sides = reference.part_nodes(mesh.cell_type, 2, 2)[:, 3:] - mesh.vertices.shape[1]
        faces = edges[:, sides].reshape(-1, 3)
        longest = faces.min(axis=1)
        while len(more := longest[halved[faces].any(axis=1) & ~halved[longest]]):
            halved[more] = True
    turns = np.argsort(np.argsort(np.where(halved[edges], edges, len(first)), axis=1), axis=1)
    return np.where(halved[edges], turns + 1, 0)


def _edge_axes(cell_type: str) -> Indices:
    """The reference axis along which each edge of a quadrilateral or hexahedron runs."""
    ends = reference.node_positions(cell_type, 1)[reference.parts(cell_type, 1)]
    return np.abs(ends[:, 1] - ends[:, 0]).argmax(axis=1)


@cache
def _children(cell_type: str, turns: tuple[int, ...]) -> Indices:
    """Each child's vertices as nodes of its parent, whose edges are halved in these `turns`."""
    dimension, count = SHAPES[cell_type]
    if cell_type not in reference.SIMPLICES:
        nodes = reference.node_positions(cell_type, 2)
        pieces = np.ones(dimension, dtype=int)
        pieces[_edge_axes(cell_type)] += turns
        wanted = (np.array(list(np.ndindex(*pieces)))[:, None] + nodes[:count]) / pieces
        return np.abs(wanted[:, :, None] - nodes).sum(axis=3).argmin(axis=2)
    if cell_type in _REGULAR and all(turns) and (dimension == 2 or max(turns) == 1):
        return np.array(_REGULAR[cell_type])
    children = [list(range(count))]
    for _, edge in sorted((turn, edge) for edge, turn in enumerate(turns) if turn):
        ends = set(reference.parts(cell_type, 1)[edge].tolist())
        children = [child for child in children if not ends <= set(child)] + [
            [count + edge if node == end else node for node in child]
            for child in children
            if ends <= set(child)
            for end in ends
        ]
    return np.array(children)


def _families(cell_type: str, turns: Indices) -> list[_Family]:
    patterns, which = np.unique(turns, axis=0, return_inverse=True)
    return [
        (np.flatnonzero(which.ravel() == index), _children(cell_type, tuple(pattern)))
        for index, pattern in enumerate(patterns.tolist())
    ]


def _linear(parent: MeshData, families: list[_Family]) -> tuple[MeshData, Indices, Indices]:
    """The first-order mesh of all children, their parents, and their vertices as nodes of those."""
    owners = joined([cells.repeat(len(local)) for cells, local in families])
    corners = np.concatenate([np.tile(local, (len(cells), 1)) for cells, local in families])
    fine = replace(parent, cells=parent.cells[owners[:, None], corners], degree=1)
    return fine.with_entities(_split_groups(parent, fine, owners, corners)), owners, corners


def _split(parent: MeshData, families: list[_Family], degree: int) -> MeshData:
    fine, _, _ = _linear(parent, families)
    if degree == 1:
        return fine
    nodes = reference.node_positions(parent.cell_type, 2)
    linear = reference.shape_functions(parent.cell_type, 1, nodes)[0]
    positions = [
        map_points(
            replace(parent, cells=parent.cells[cells]), np.vstack(list(linear @ nodes[local]))
        )
        for cells, local in families
    ]
    return _second_order(
        fine, np.concatenate([each.reshape(-1, *nodes.shape) for each in positions])
    )


def _split_groups(
    parent: MeshData, fine: MeshData, owners: Indices, corners: Indices
) -> list[Indices]:
    """Each group's entities in the `fine` mesh: the children's parts that lie in its own.

    A bit for each of a parent's vertices tells which of them a node or a part lies between.
    """
    bits = np.array([sum(1 << k for k in part) for part in reference.node_parts(parent.cell_type)])
    groups = parent.all_groups
    entities: dict[int, Indices] = {}
    found = find_groups(parent, groups)
    for dimension in {group.dimension for group in groups}:
        own = [at for at, group in enumerate(groups) if group.dimension == dimension]
        local = reference.parts(parent.cell_type, dimension)
        near = np.flatnonzero(np.isin(owners, joined([found[at] for at in own]) // len(local)))
        between = np.bitwise_or.reduce(bits[corners[near]][:, local], axis=2)
        child, part, within = np.nonzero(between[..., None] == bits[local].sum(axis=1))
        rows = fine.cells[near[child, None], local[part]]
        origins = owners[near[child]] * len(local) + within
        entities |= {at: rows[np.isin(origins, found[at])] for at in own}
    return [entities[at] for at in range(len(groups))]


def _straight_second_order(mesh: MeshData) -> MeshData:
    return _second_order(mesh, map_points(mesh, reference.node_positions(mesh.cell_type, 2)))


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


def _to_geometry(mesh: MeshData, project: Projection) -> Array:
    """The shift of each node of a second-order mesh that puts it on its curved entity.

    A node on a curve follows that, not its surfaces.
    """
    groups = sorted(mesh.curved, key=lambda group: -group.dimension)
    nodes = [
        np.unique(entity_nodes(mesh, group.dimension, index))
        for group, index in zip(groups, find_groups(mesh, groups), strict=True)
    ]
    targets = project([(group, mesh.points[own]) for group, own in zip(groups, nodes, strict=True)])
    shifts = np.zeros_like(mesh.points)
    for own, target in zip(nodes, targets, strict=True):
        shifts[own] = target - mesh.points[own]
    return _with_centres(mesh, shifts, nodes)


def _with_centres(mesh: MeshData, shifts: Array, placed: list[Indices]) -> Array:
    """The shifts, where centre nodes other than the `placed` ones follow the edges around them."""
    following = shifts.copy()
    following[mesh.cells] = reference.centre_weights(mesh.cell_type) @ shifts[mesh.cells]
    following[joined(placed)] = shifts[joined(placed)]
    return following


def moved(mesh: MeshData, shifts: Array) -> MeshData:
    """The mesh with its nodes shifted, but for those of cells that this would tangle."""
    near = replace(mesh, cells=mesh.cells[shifts.any(axis=1)[mesh.cells].any(axis=1)])
    samples = np.vstack(
        [
            reference.node_positions(mesh.cell_type, 1),
            reference.quadrature_rule(mesh.cell_type, 2 * mesh.degree)[0],
        ]
    )
    before = determinants(near, samples)
    least = np.minimum(before, _LEAST_JACOBIAN * before)
    notes = mesh.notes
    while True:
        after = determinants(replace(near, points=mesh.points + shifts), samples)
        tangled = (after < least).any(axis=1)
        if not tangled.any():
            return replace(mesh, points=mesh.points + shifts, notes=notes)
        shifts[near.cells[tangled]] = 0
        notes = (*mesh.notes, "Some refined cells are too thin to follow the curved boundary.")
