"""From a file's contents to a valid mesh that does not depend on how the file numbered things."""

import re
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
    Omission,
    RawGroup,
    RawMesh,
    check_cell_count,
    format_point,
    joined,
    omission_error,
)
from app.mesh.simplices import completed, has_repeats, split, split_blocks
from app.mesh.spec import Array, MeshSpec
from app.mesh.topology import (
    boundary,
    distinct,
    find_groups,
    order_by_position,
    renumbered,
    spanned,
)
from app.mesh.validity import check_connections, oriented
from app.support.errors import InputError

#: A coordinate is constant if it varies by less than this share of the mesh's size.
_FLAT = 1e-6


def prepare(raw: RawMesh, spec: MeshSpec) -> MeshData:
    """Check the elements of the highest dimension, and make them and the groups a mesh."""
    notes = list(raw.notes)
    blocks = _cell_blocks(raw.blocks, notes)
    used = np.unique(joined([block.nodes[block.nodes >= 0] for block in blocks]))
    axes = _own_axes(raw.points[used], blocks[0].dimension, notes)
    used = used[order_by_position(raw.points[used][:, axes])]
    numbers = np.full(len(raw.points) + 1, -1)  # The last is for a node that is missing.
    numbers[used] = np.arange(len(used))
    points = spec.scale * raw.points[:, axes]
    blocks = [Block(block.cell_type, numbers[block.nodes]) for block in blocks]
    mesh = _of_one_type(points[used], blocks, notes)
    groups = _groups(mesh, raw.groups, numbers, points)
    curved = _element_groups(mesh, raw.curved or [], numbers)
    notes += _group_notes(mesh, groups)
    if spec.order == 1 and mesh.degree == 2:
        notes.append("With order = 1, the mesh's mid-side nodes are left out.")
        mesh = replace(mesh, cells=mesh.vertices, degree=1)
    omissions = [
        each if each.points is None else replace(each, points=spec.scale * each.points[:, axes])
        for each in raw.omissions
    ]
    mesh = replace(
        mesh,
        groups=tuple(groups),
        notes=tuple(notes),
        follows_geometry=raw.curved is not None,
        curved=tuple(group for _, group, missing in curved if not len(missing)),
    )
    return _with_omissions(renumbered(oriented(mesh)), omissions, spec.ignore)


def _cell_blocks(blocks: list[Block], notes: list[str]) -> list[Block]:
    """One block for each type of the highest dimension, with each cell once."""
    top = max((block.dimension for block in blocks if len(block.nodes)), default=0)
    if top == 0:
        raise InputError("it has no cells. Mesh the geometry before saving it.")
    blocks = [block for block in blocks if block.dimension == top and len(block.nodes)]
    check_cell_count(sum(len(block.nodes) for block in blocks))
    if len({block.nodes.shape == block.vertices.shape for block in blocks}) > 1:
        notes.append("The mesh mixes first and second order: all cells get mid-side nodes.")
        blocks = [_widened(block) for block in blocks]
    merged = []
    for cell_type in sorted({block.cell_type for block in blocks}):
        listed = np.concatenate([block.nodes for block in blocks if block.cell_type == cell_type])
        merged.append(Block(cell_type, distinct(listed)))
        if repeats := len(listed) - len(merged[-1].nodes):
            notes.append(f"{repeats} cell(s) stand in the mesh file twice, and are counted once.")
    return merged


def _widened(block: Block) -> Block:
    missing = len(reference.node_parts(block.cell_type)) - block.nodes.shape[1]
    return Block(block.cell_type, np.pad(block.nodes, [(0, 0), (0, missing)], constant_values=-1))


def _own_axes(points: Array, dimension: int, notes: list[str]) -> list[int]:
    """The axes along which cells of that dimension lie. The other coordinates must be constant."""
    if not np.abs(points).max() < 1e90:
        raise InputError("it has a node whose coordinates are not numbers of a usable size.")
    spans = np.ptp(points, axis=0)
    varying = spans > _FLAT * spans.max()
    if varying.sum() > dimension:
        cells, place = (
            ("lines", "along an axis") if dimension == 1 else ("faces", "in a coordinate plane")
        )
        raise InputError(
            f"its cells are {cells} that do not lie {place}. If they only bound the part, save "
            f"its inside too: in gmsh, add a Physical {ENTITY_WORDS[dimension + 1].title()} or set "
            f"Mesh.SaveAll = 1. Beams and shells are not supported; a flat part must lie {place}."
        )
    axes = sorted(np.argsort(~varying, kind="stable")[:dimension].tolist())
    if axes[-1] >= dimension:
        renamed = " and ".join(f"{'xyz'[old]} is {'xyz'[new]}" for new, old in enumerate(axes))
        notes.append(f"The mesh is read as {dimension}D: the file's {renamed} in the problem.")
    for axis in range(3):
        if axis not in axes and abs(points[0, axis]) > _FLAT * spans.max():
            notes.append(
                f"The mesh lies at {'xyz'[axis]} = {points[0, axis]:.6g}, and is read as "
                f"{dimension}D without that coordinate."
            )
    return axes


def _of_one_type(points: Array, blocks: list[Block], notes: list[str]) -> MeshData:
    """The mesh of the blocks' type, or else of the simplices that fill their cells."""
    degree = 1 if blocks[0].nodes.shape == blocks[0].vertices.shape else 2
    points, blocks = completed(points, blocks)
    others = [block for block in blocks if block.cell_type not in reference.SIMPLICES]
    (only, *_), collapsed = blocks, any(has_repeats(block.vertices).any() for block in others)
    if len(blocks) == 1 and only.cell_type not in ("prism", "pyramid") and not collapsed:
        return MeshData(points, only.nodes, only.cell_type, degree)
    simplex = reference.SIMPLICES[only.dimension - 1]
    listed = " and ".join(f"{len(block.nodes)} {block.cell_type}(s)" for block in others)
    notes.append(
        f"The mesh needs one cell type{', with no collapsed cells' * collapsed}: its {listed} are "
        f"split into {'triangles' if simplex == 'triangle' else 'tetrahedra'}, which are too "
        "stiff in bending unless order = 2."
    )
    cells = split_blocks(points, blocks)
    if not len(cells):
        raise InputError("all its cells are degenerate, with coinciding corners. Mesh it again.")
    return MeshData(points, cells, simplex, degree)


def _groups(mesh: MeshData, listed: list[RawGroup], numbers: Indices, points: Array) -> list[Group]:
    """The mesh's entities that a file's groups stand for. `numbers` and `points` are by node."""
    of_elements = [group for group in listed if not group.from_nodes]
    groups = []
    for source, group, missing in _element_groups(mesh, of_elements, numbers):
        if group.dimension > 0 and len(missing):
            outside = _nodes(source)[numbers[_nodes(source)] < 0]
            corners = points[outside[:1]] if len(outside) else mesh.points[missing[0]]
            raise _detached(group, corners.mean(axis=0))
        groups.append(replace(group, entities=missing[:0]) if len(missing) else group)
    for each in listed:
        namesakes = (_nodes(other) for other in of_elements if other.name == each.name)
        if each.from_nodes and not any(np.array_equal(_nodes(each), own) for own in namesakes):
            groups += _node_groups(mesh, each, numbers)
    return groups


def _nodes(group: RawGroup) -> Indices:
    return np.unique(joined([block.nodes[block.nodes >= 0] for block in group.blocks]))


def _element_groups(
    mesh: MeshData, listed: list[RawGroup], numbers: Indices
) -> list[tuple[RawGroup, Group, Indices]]:
    """For each dimension of each of `listed`, its group and those entities that the mesh lacks."""
    sources, groups = [], []
    for each in listed:
        for dimension in sorted({block.dimension for block in each.blocks}):
            own = [block for block in each.blocks if block.dimension == dimension]
            rows = np.concatenate([_as_parts(mesh, block, numbers) for block in own])
            sources.append(each)
            groups.append(Group(each.name, each.number, dimension, rows, each.kind))
    found = zip(sources, groups, find_groups(mesh, groups), strict=True)
    return [(source, group, group.entities[index < 0]) for source, group, index in found]


def _as_parts(mesh: MeshData, block: Block, numbers: Indices) -> Indices:
    """A file's elements as vertex rows of the mesh's own type; if they misfit, one of them."""
    rows, own_type = numbers[block.vertices], reference.part_type(mesh.cell_type, block.dimension)
    if (rows < 0).any() or (block.cell_type != own_type and own_type not in reference.SIMPLICES):
        return np.resize(rows[rows.min(axis=1).argmin()], (1, SHAPES[own_type][1]))
    if block.cell_type != own_type:
        return split(mesh.points, Block(block.cell_type, rows))
    return rows[~has_repeats(rows)]


def _detached(group: Group, position: Array) -> InputError:
    return InputError(
        f"the group '{group.label}' has an element at {format_point(position)} that is no "
        f"{'edge' if group.dimension == 1 else 'face'} of any cell. It may be a second "
        f"{ENTITY_WORDS[group.dimension]} on top of the part's own: put that one into the group, "
        "or join the two with `Coherence;` or `BooleanFragments`."
    )


def _node_groups(mesh: MeshData, listed: RawGroup, numbers: Indices) -> list[Group]:
    """All that a set of nodes spans, which is no edge whose mid-side node it lacks.

    Nodes that no cell uses, such as a reference node, count for nothing.
    """
    marked = np.zeros(len(mesh.points) + 1, dtype=bool)
    marked[numbers.max() + 1 :] = True  # Nodes that the file does not have.
    edges = mesh.vertices.shape[1] + len(reference.parts(mesh.cell_type, 1))
    marked[mesh.cells[:, edges:]] = marked[numbers[listed.blocks[0].nodes]] = True
    found = spanned(mesh, marked[:-1], every_node=True)
    if len(found) > 1 and np.isin(found[-1][1], found[0][1]).all():
        found.pop()
    found = found or [(0, np.empty((0, 1), dtype=np.int64))]
    return [Group(listed.name, listed.number, k, rows, listed.kind) for k, rows in found]


def _group_notes(mesh: MeshData, groups: list[Group]) -> list[str]:
    """Notes on groups that may stand for something else than the user thinks."""
    notes = []
    surfaces = {group.name for group in groups if group.kind == "surface"}
    if shared := sorted({g.label for g in groups if g.kind != "surface" and g.name in surfaces}):
        notes.append(
            f"Both a surface and a set are named {', '.join(shared[:5])}. A support takes the "
            "node set, a material the element set, and all else the surface. To choose, write "
            f'"surface {shared[0]}", "nset {shared[0]}" or "elset {shared[0]}".'
        )
    filled = [g for g in groups if g.kind == "nset" and g.dimension == mesh.dimension > 1]
    if mesh.degree == 1 and filled:
        outer = boundary(mesh)[0]
        if thin := [group.label for group in filled if np.isin(group.entities, outer).all()]:
            notes.append(
                f"The part is one cell thick at the node set(s) {', '.join(thin[:5])}, so each "
                "stands for whole cells and all their outer faces. If only some faces are meant, "
                "use a surface or `where`."
            )
    return notes


def _with_omissions(mesh: MeshData, omissions: list[Omission], ignore: tuple[str, ...]) -> MeshData:
    """Check the joints. Pieces may touch only if the user ignores a card that would link them."""

    def plain(name: str) -> str:
        return re.sub(r"[\s*]", "", name).casefold()

    beginnings = tuple(filter(None, map(plain, ignore)))
    ignored = [each for each in omissions if plain(each.name).startswith(beginnings)]
    kept = [each for each in omissions if not plain(each.name).startswith(beginnings)]
    touch, notes = check_connections(mesh)
    if ignored:
        names = ", ".join(each.name for each in ignored)
        notes.append(f"As mesh.ignore asks, the model is without the file's {names}.")
    if touch is not None:
        fault = (
            f"parts of the mesh touch or overlap at {format_point(touch)} without sharing nodes, "
            "so nothing would pass between them."
        )
        if any("mass" not in each.effects for each in ignored):
            notes.append(f"Some {fault}")
        elif links := [each for each in kept if "mass" not in each.effects]:
            raise omission_error(links, ignore, f"Without that, {fault}")
        else:
            raise InputError(
                f"{fault} Merge them: in gmsh with `Coherence;` or `BooleanFragments`, in Abaqus "
                "by merging the instances."
            )
    return replace(mesh, notes=(*mesh.notes, *notes), omissions=tuple(kept))
