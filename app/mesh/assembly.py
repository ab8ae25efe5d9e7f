"""From a file's contents to a valid mesh that does not depend on how the file numbered things."""

from dataclasses import replace

import numpy as np

from app.mesh import reference
from app.mesh.data import (
    ENTITY_WORDS,
    SHAPES,
    Block,
    Group,
    Indices,
    MeshData,
    RawGroup,
    RawMesh,
    check_cell_count,
    format_point,
)
from app.mesh.refinement import complete, refine, split_quadrilaterals
from app.mesh.spec import Array
from app.mesh.topology import cell_parts, distinct, find_rows, spanned
from app.mesh.validity import check_connections, oriented
from app.support.errors import InputError
from app.support.memory import require_memory

_BYTES_A_NODE = 400  # The peak while a mesh is refined and checked, for each node of each cell.


def assemble(raw: RawMesh, *, order: int, refinements: int = 0) -> MeshData:
    """Check the elements of the highest dimension, and make them and the groups a mesh."""
    notes = list(raw.notes)
    blocks = _cell_blocks(raw.blocks, order, notes)
    used = np.unique(np.concatenate([block.nodes[block.nodes >= 0] for block in blocks]))
    points = _own_coordinates(raw.points[used], blocks[0].dimension, notes)
    by_position = _order_by_position(points)
    renumber = np.full(len(raw.points) + 1, -1)
    renumber[used[by_position]] = np.arange(len(used))
    points = points[by_position]
    cells = {}
    for block in blocks:
        points, cells[block.cell_type] = complete(points, renumber[block.nodes], block.cell_type)
    mesh = oriented(_of_one_type(points, cells, notes))
    groups = [
        group
        for listed in raw.groups
        for group in _groups(mesh, listed, renumber, raw.points[:, : mesh.dimension])
    ]
    mesh = check_connections(_canonical(replace(mesh, groups=tuple(groups))))
    return _refined(mesh, refinements)


def _refined(mesh: MeshData, refinements: int) -> MeshData:
    if not refinements:
        return mesh
    growth = 2.0 ** min(mesh.dimension * refinements, 500)
    check_cell_count(len(mesh.cells) * growth)
    require_memory(
        _BYTES_A_NODE * mesh.cells.size * growth, what="The mesh", remedy="Refine it less."
    )
    for _ in range(refinements):
        mesh = _canonical(oriented(refine(mesh)))
    note = "The mesh is refined within its own cells: its boundary stays as coarse as it was."
    return replace(mesh, notes=(*mesh.notes, note))


def _cell_blocks(blocks: list[Block], order: int, notes: list[str]) -> list[Block]:
    """One block for each type of the highest dimension, with each cell once."""
    top = max((block.dimension for block in blocks if len(block.nodes)), default=0)
    if top == 0:
        raise InputError("it has no cells. Mesh the geometry before saving it.")
    blocks = [block for block in blocks if block.dimension == top and len(block.nodes)]
    check_cell_count(sum(len(block.nodes) for block in blocks))
    curved = {block.nodes.shape != block.vertices.shape for block in blocks}
    if order == 1 and True in curved:
        notes.append("With order = 1, the mesh's mid-side nodes are left out.")
        blocks = [Block(block.cell_type, block.vertices) for block in blocks]
    elif len(curved) > 1:
        raise InputError("it mixes cells of first and second order. Mesh it with one order.")
    merged = []
    for cell_type in sorted({block.cell_type for block in blocks}):
        listed = np.concatenate([block.nodes for block in blocks if block.cell_type == cell_type])
        merged.append(Block(cell_type, distinct(listed)))
        if repeats := len(listed) - len(merged[-1].nodes):
            notes.append(f"{repeats} cell(s) stand in the mesh file twice, and are counted once.")
    return merged


def _own_coordinates(points: Array, dimension: int, notes: list[str]) -> Array:
    """Drop the coordinates beyond the cells' dimension, which must be constant."""
    if not np.abs(points).max() < 1e90:
        raise InputError("it has a node whose coordinates are not numbers of a usable size.")
    spans = np.ptp(points, axis=0)
    if (spans[dimension:] > 1e-6 * spans.max()).any():
        cells, place = (
            ("lines", "along the x axis") if dimension == 1 else ("faces", "in the x-y plane")
        )
        raise InputError(
            f"its cells are {cells} that do not lie {place}. If they only bound the part, save "
            f"its inside too: in gmsh, add a Physical {ENTITY_WORDS[dimension + 1].title()} or set "
            f"Mesh.SaveAll = 1. Beams and shells are not supported; a flat part must lie {place}."
        )
    for axis in range(dimension, 3):
        if abs(points[0, axis]) > 1e-6 * spans.max():
            notes.append(
                f"The mesh lies at {'xyz'[axis]} = {points[0, axis]:.6g}, and is read as "
                f"{dimension}D without that coordinate."
            )
    return points[:, :dimension]


def _order_by_position(points: Array) -> Indices:
    """Sort by x, then y, then z, where coordinates that differ by round-off count as equal."""
    ranks = []
    for axis in points.T:
        values, index = np.unique(axis, return_inverse=True)
        steps = np.diff(values, prepend=values[0]) > 1e-10 * np.ptp(points, axis=0).max()
        ranks.append(np.cumsum(steps)[index])
    return np.lexsort(ranks[::-1])


def _of_one_type(points: Array, cells: dict[str, Indices], notes: list[str]) -> MeshData:
    if "hexahedron" in cells and "tetrahedron" in cells:
        raise InputError("it mixes tetrahedra and hexahedra. Mesh it with one of them.")
    if len(cells) > 1:
        quadrilaterals = cells["quadrilateral"]
        notes.append(
            f"The mesh mixes triangles and quadrilaterals: its {len(quadrilaterals)} "
            "quadrilateral(s) are split into triangles."
        )
        halves = split_quadrilaterals(points, quadrilaterals)
        cells = {"triangle": np.concatenate([cells["triangle"], halves])}
    [(cell_type, nodes)] = cells.items()
    degree = 1 if nodes.shape[1] == SHAPES[cell_type][1] else 2
    return MeshData(points, nodes, cell_type, degree, notes=tuple(notes))


def _groups(mesh: MeshData, listed: RawGroup, renumber: Indices, points: Array) -> list[Group]:
    """The mesh's entities that a file's group stands for, by dimension."""
    if listed.from_nodes:
        return _node_groups(mesh, listed, renumber)
    groups = []
    for dimension in sorted({block.dimension for block in listed.blocks}):
        table = cell_parts(mesh, dimension)
        group = Group(listed.name, listed.number, dimension, table[:0])
        found = []
        for block in (block for block in listed.blocks if block.dimension == dimension):
            rows = renumber[block.vertices]
            if block.cell_type == "quadrilateral" and mesh.cell_type == "triangle":
                rows = split_quadrilaterals(mesh.points, rows)
            found.append(find_rows(table, rows))
            if dimension > 0 and found[-1].min(initial=0) < 0:
                raise _detached(group, points[block.vertices[found[-1].argmin()]].mean(axis=0))
        index = np.concatenate(found)
        groups.append(replace(group, entities=table[index]) if (index >= 0).all() else group)
    return groups


def _node_groups(mesh: MeshData, listed: RawGroup, renumber: Indices) -> list[Group]:
    """All that a set of nodes spans. It stands for no edge whose mid-side node it lacks."""
    marked = np.zeros(len(mesh.points) + 1, dtype=bool)
    marked[renumber[listed.blocks[0].nodes]] = True
    found = [] if marked[-1] else spanned(mesh, marked[:-1])
    if mesh.degree == 2 and marked.sum() == marked[np.unique(mesh.vertices)].sum():
        found = found[-1:]
    if len(found) > 1 and np.isin(found[-1][1], found[0][1]).all():
        found.pop()
    found = found or [(0, np.empty((0, 1), dtype=np.int64))]
    return [Group(listed.name, None, dimension, rows, True) for dimension, rows in found]


def _detached(group: Group, position: Array) -> InputError:
    return InputError(
        f"the group '{group.label}' has an element at {format_point(position)} that is no "
        f"{'edge' if group.dimension == 1 else 'face'} of any cell. It may be a second "
        f"{ENTITY_WORDS[group.dimension]} on top of the part's own: put that one into the group, "
        "or join the two with `Coherence;` or `BooleanFragments`."
    )


def _canonical(mesh: MeshData) -> MeshData:
    """Number the nodes by position, and from them the cells and each cell's own nodes."""
    order = _order_by_position(mesh.points)
    renumber = np.argsort(order)
    cells = renumber[mesh.cells]
    turns = reference.symmetries(mesh.cell_type, mesh.degree)[0]
    best = (cells[:, turns[:, 0]] * len(order) + cells[:, turns[:, 1]]).argmin(axis=1)
    cells = np.take_along_axis(cells, turns[best], axis=1)
    mesh = replace(mesh, points=mesh.points[order], cells=cells[np.lexsort(cells.T[::-1])])
    groups = []
    for group in mesh.groups:
        table = cell_parts(mesh, group.dimension)
        index = np.unique(find_rows(table, renumber[group.entities]))
        groups.append(replace(group, entities=table[index]))
    return replace(mesh, groups=tuple(groups))
