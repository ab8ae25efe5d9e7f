"""The mesh of an Abaqus or CalculiX input file, its groups, and what else shapes its structure.

meshio's reader is not used: it knows no instances, each with labels of its own, and no surfaces.
"""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from app.mesh import reference
from app.mesh.data import (
    SHAPES,
    Block,
    Effect,
    Indices,
    Omission,
    RawGroup,
    RawMesh,
    chosen,
    joined,
    node_set,
)
from app.mesh.readers.inp_cards import CONSTRAINTS, SECTIONS, Card, read_cards, spelt_out
from app.mesh.readers.inp_deck import BEAM, Deck, Elements, read_deck, reading
from app.mesh.spec import Array, MeshSpec
from app.mesh.text import label_indices
from app.mesh.topology import find_rows, label_rows
from app.support.errors import InputError

_LAYOUTS = reference.LAYOUTS | {
    "interval": "0 01 1",
    "hexahedron": "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37 "
    "01234567 0123 4567 0145 1256 2367 0347",
}
# The vertices of the faces S1, S2, ..., in Basix's numbering and order.
_FACES = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 13 32 20",
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 014 134 324 204",
    "prism": "012 345 0134 1245 0235",
    "hexahedron": "0123 4567 0145 1357 2367 0246",
}
_FACE_TYPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}
_SHELL = re.compile(r"(?:D?S|STRI|(?:SF)?M3D)\d.*")
_QUIET = ("HEADING", "PREPRINT", "ASSEMBLY", "END ASSEMBLY", "KINEMATIC", "DISTRIBUTING")

_BOTH: tuple[Effect, ...] = ("stiffness", "conduction")
#: What the elements that are no cells, and some cards, change. The rest may change both.
_EFFECTS: dict[str, tuple[Effect, ...]] = {
    r"DASHPOT.*|HEATCAP|DCOUP.*": (),
    r"MASS|ROTARYI|\*NONSTRUCTURAL MASS": ("mass",),
    r"SPRING.*|JOINTC|CONN.*|\*RIGID BODY|\*FOUNDATION|\*(?:\w+ )?COUPLING": ("stiffness",),
}
#: Tied nodes are merged if they are this near, as a share of the least distance between them.
_TIE_GAP = 0.025


@dataclass(frozen=True)
class _Mesh:
    """A deck's cells and the elements that mark places, by node index, with their `labels`."""

    deck: Deck
    node_labels: Indices
    points: Array
    elements: list[Elements]
    blocks: list[Block]
    labels: Indices

    def indices(self, node_labels: Indices) -> Indices:
        """Of those of the nodes that exist."""
        return np.flatnonzero(np.isin(self.node_labels, node_labels))


@dataclass(frozen=True)
class _Link:
    """A card or some elements between nodes, whose labels are None if they are not known.

    Attributes:
        nodes: A row for each thing that acts on its own, shape (e, k).
        slack: Which of those ends leave their row without effect if nothing else holds them.
    """

    name: str
    card: Card
    nodes: Indices | None
    slack: slice = slice(0)


def read_inp(spec: MeshSpec) -> RawMesh:
    """The nodes, elements, sets and surfaces of an input file, with each instance in its place."""
    deck = read_deck(read_cards(spec.file))
    cells, others = _cells_and_others(deck)
    mesh = _mesh(deck, cells)
    groups = _groups(mesh)
    links = [_element_link(each) for each in others]
    ties, unused = [], []
    for at, (scope, card) in enumerate(deck.others):
        if card.keyword == "TIE" and (pairs := _tied_nodes(mesh, scope, card)) is not None:
            ties.append(pairs)
        elif card.keyword in CONSTRAINTS:
            links.append(_card_link(mesh, at))
        elif card.keyword not in _QUIET:
            unused.append(f"*{card.keyword}")
    omissions = _omissions(mesh, links)
    unused = [link.name for link in links if link.name not in {o.name for o in omissions}] + unused
    raw = RawMesh(mesh.points, mesh.blocks, groups, _notes(mesh, unused), omissions)
    return _merged(raw, np.concatenate(ties)) if ties else raw


def _cells_and_others(deck: Deck) -> tuple[list[Elements], list[Elements]]:
    """Elements of a lower dimension only mark places, unless a section makes them members."""
    if not deck.nodes or not deck.elements:
        raise InputError("it has no *NODE or no *ELEMENT. Export the mesh as an Abaqus input file.")
    with_section = []
    for scope, card in deck.others:
        if card.keyword in SECTIONS and (name := card.find("ELSET")):
            with suppress(ValueError):
                with_section.append(deck.members("elset", scope, name))
    dimensions = [
        SHAPES[each.cell_type][0] if each.cell_type and not BEAM.fullmatch(each.name) else 0
        for each in deck.elements
    ]
    if not any(dimensions):
        raise deck.elements[0].card.error(
            f"the element type {deck.elements[0].name} is not supported. Use continuum or heat "
            "transfer elements."
        )
    cells: list[Elements] = []
    others: list[Elements] = []
    for each, dimension in zip(deck.elements, dimensions, strict=True):
        member = np.isin(each.labels, joined(with_section)) & (dimension < max(dimensions))
        member |= each.cell_type is None
        for listed, mask in ((cells, ~member), (others, member)):
            if mask.any():
                listed.append(replace(each, labels=each.labels[mask], nodes=each.nodes[mask]))
    return cells, others


def _mesh(deck: Deck, elements: list[Elements]) -> _Mesh:
    node_labels = joined([labels for labels, _ in deck.nodes])
    points = np.concatenate([points for _, points in deck.nodes])
    _, first, inverse = np.unique(node_labels, return_index=True, return_inverse=True)
    kept = (points != points[first[inverse]]).any(axis=1)  # A node may stand twice in one place.
    kept[first] = True
    indices = label_indices(node_labels[kept], [each.nodes for each in elements], "node")
    blocks = [
        reference.block_from_file(str(each.cell_type), nodes, _LAYOUTS[str(each.cell_type)])
        for each, nodes in zip(elements, indices, strict=True)
    ]
    labels = joined([each.labels for each in elements])
    label_indices(labels, [], "element")
    return _Mesh(deck, node_labels[kept], points[kept], elements, blocks, labels)


def _notes(mesh: _Mesh, unused: list[str]) -> list[str]:
    notes = []
    if unused := list(dict.fromkeys(unused)):
        listed = ", ".join(unused[:12]) + (", ..." if len(unused) > 12 else "")
        notes.append(f"Only the mesh is read from the .inp file. Not used: {listed}.")
    if len({block.dimension for block in mesh.blocks}) > 1:
        notes.append(
            "The .inp file's elements of a lower dimension only mark places, with no stiffness."
        )
    if mesh.deck.undefined:
        notes.append(
            f"The set(s) {', '.join(list(mesh.deck.undefined)[:5])} list labels that the .inp "
            "file does not define, which are skipped. Check that the file is whole."
        )
    for pattern, state in (("CPE", "in plane strain"), ("(?:A|DC?)?CG?AX", "axisymmetric")):
        if names := [each.name for each in mesh.elements if re.match(pattern, each.name)]:
            notes.append(f"The file's {names[0]} are {state}; here model.physics alone decides.")
    return notes


def _groups(mesh: _Mesh) -> list[RawGroup]:
    """A set is named ``instance.set`` where its own name would be ambiguous.

    The sets that Abaqus/CAE makes up to define a surface are left out.
    """
    deck, groups = mesh.deck, []
    owners = Counter(folded for _, folded in deck.spellings)
    for kind, scope, folded in deck.sets:
        name = deck.spellings[scope, folded]
        name = f"{deck.instances[scope]}.{name}" if scope and owners[folded] > 1 else name
        if re.fullmatch(r"_.*_(?:[se]\d|spos|sneg)", folded):
            continue
        if kind == "surface":
            groups.append(replace(_surface(mesh, scope, folded), name=name))
        elif kind == "nset":
            groups.append(node_set(name, mesh.indices(deck.set_members(kind, scope, folded))))
        else:
            marked = np.isin(mesh.labels, deck.set_members(kind, scope, folded))
            groups.append(RawGroup(name, None, chosen(mesh.blocks, marked)))
    return groups


def _surface(mesh: _Mesh, scope: int, name: str) -> RawGroup:
    """A surface of faces or of nodes. One of any other type has no members."""
    deck, nodes, sides = mesh.deck, [], defaultdict(list)
    for share in deck.sets["surface", scope, name]:
        card = share.card
        kind = spelt_out(card.options.get("TYPE", "ELEMENT"), ("ELEMENT", "NODE"))
        if kind is None or card.options.keys() & {"COMBINE", "CROP"}:
            return RawGroup(None, None, [], "surface")
        with reading(card):
            for word, *rest in card.rows():
                if kind == "NODE":
                    nodes.append(deck.members("nset", scope, word))
                else:
                    sides[rest[0].upper() if rest else ""].append(
                        deck.members("elset", scope, word)
                    )
    faces = []
    for face, listed in sides.items():
        marked = np.isin(mesh.labels, joined(listed))
        masks = np.split(marked, np.cumsum([len(block.nodes) for block in mesh.blocks]))
        for each, block, mask in zip(mesh.elements, mesh.blocks, masks, strict=False):
            if mask.any():
                faces += _faces(mesh, each.name, Block(block.cell_type, block.nodes[mask]), face)
    if not nodes:
        return RawGroup(None, None, faces, "surface")
    return node_set(None, np.union1d(mesh.indices(joined(nodes)), _used(faces)), "surface")


def _used(blocks: list[Block]) -> Indices:
    return np.unique(joined([block.nodes[block.nodes >= 0] for block in blocks]))


def _faces(mesh: _Mesh, name: str, block: Block, face: str) -> list[Block]:
    """One face of each element, such as S2; with none named, those on the mesh's boundary.

    A shell's S1 and S2 are its two sides. Its edges are S3 on in CalculiX, and E1 on in Abaqus.
    """
    top = max(each.dimension for each in mesh.blocks)
    sides, match = _sides(block), re.fullmatch(r"(S|E|END)([1-6])", face)
    number = int(match[2]) - 2 * (match[1] == "S" and bool(_SHELL.fullmatch(name))) if match else 9
    if face in ("SPOS", "SNEG", "SP", "SN") or number < 1 or (not face and block.dimension < top):
        return [block]
    if number <= len(sides):
        return [sides[number - 1]]
    if face not in ("", "EDGE"):
        raise InputError(f"a *SURFACE names the face {face}, which a {name} lacks.")
    every = [
        side for each in mesh.blocks if each.dimension == block.dimension for side in _sides(each)
    ]
    found = []
    for cell_type in {side.cell_type for side in sides}:
        rows = np.concatenate([side.vertices for side in every if side.cell_type == cell_type])
        labels, first = label_rows(rows)
        outer = rows[first[np.bincount(labels) == 1]]
        found += [
            Block(cell_type, side.nodes[find_rows(outer, side.vertices) >= 0])
            for side in sides
            if side.cell_type == cell_type
        ]
    return found


def _sides(block: Block) -> list[Block]:
    """The faces S1, S2, ... of the elements."""
    sides = []
    for word in _FACES[block.cell_type].split():
        kind, columns = _FACE_TYPES[len(word)], [int(digit) for digit in word]
        if block.nodes.shape != block.vertices.shape:
            columns = reference.nodes_on(block.cell_type, kind, columns)
        sides.append(Block(kind, block.nodes[:, columns]))
    return sides


def _tied_nodes(mesh: _Mesh, scope: int, card: Card) -> Indices | None:
    """The pairs of nodes (p, 2) that a ``*TIE`` joins, if its surfaces match node for node."""
    from scipy.spatial import KDTree

    if any(card.find(name) is not None for name in ("CYCLIC SYMMETRY", "MULTISTAGE", "TIED NSET")):
        return None
    pairs = []
    with reading(card):
        reach = float(card.find("POSITION TOLERANCE") or np.inf)
        for row in card.rows():
            secondary, main = (_surface(mesh, *mesh.deck.resolve("surface", scope, w)) for w in row)
            own, other = _used(secondary.blocks), _used(main.blocks)
            if not len(own) or not len(other):
                return None
            spacing = KDTree(mesh.points[own]).query(mesh.points[own], k=2)[0][:, 1].min()
            gaps, nearest = KDTree(mesh.points[other]).query(mesh.points[own])
            if gaps.max() > min(reach, _TIE_GAP * spacing):
                return None
            partner = np.arange(len(mesh.points))
            partner[own] = other[nearest]
            if not _faces_match(secondary, main, partner):
                return None
            pairs.append(np.column_stack([own, partner[own]]))
    return np.concatenate(pairs) if pairs else None


def _faces_match(secondary: RawGroup, main: RawGroup, partner: Indices) -> bool:
    if secondary.from_nodes or main.from_nodes:
        return len(_used(secondary.blocks)) == len(_used(main.blocks))
    return all(
        np.any(
            [find_rows(faces.vertices, partner[own.vertices]) >= 0 for faces in main.blocks], axis=0
        ).all()
        for own in secondary.blocks
    )


def _merged(raw: RawMesh, pairs: Indices) -> RawMesh:
    """The mesh with the first node of each pair replaced by the second."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), [len(raw.points)] * 2)
    cluster = connected_components(graph, directed=False)[1]
    kept = np.unique(cluster, return_index=True)[1]
    kept[cluster[pairs[:, 1]]] = pairs[:, 1]
    target = np.append(kept[cluster], -1)

    def moved(blocks: list[Block]) -> list[Block]:
        return [Block(block.cell_type, target[block.nodes]) for block in blocks]

    groups = [replace(group, blocks=moved(group.blocks)) for group in raw.groups]
    note = f"*TIE is honoured by merging {len(pairs)} pair(s) of matching nodes."
    return replace(raw, blocks=moved(raw.blocks), groups=groups, notes=[*raw.notes, note])


def _element_link(elements: Elements) -> _Link:
    two_ends = elements.name.startswith("SPRING") and elements.nodes.shape[1] == 2
    return _Link(elements.name, elements.card, elements.nodes, slice(2 * two_ends))


def _card_link(mesh: _Mesh, at: int) -> _Link:
    """The nodes on which the card at that place among the others acts, its reference node first."""
    deck = mesh.deck
    scope, card = deck.others[at]
    following = [each.keyword for _, each in deck.others[at + 1 : at + 2]]
    link = _Link(f"*{card.keyword}", card, None)
    words = [card.find(name) for name in ("REF NODE", "NSET", "PIN NSET", "TIE NSET")]
    if card.find("INPUT"):
        return link
    try:
        elset = card.find("ELSET")
        nodes = [deck.nodes_of(deck.members("elset", scope, elset))] if elset else []
        match card.keyword:
            case "EQUATION":
                words += [word for row in card.rows() if len(row) > 1 for word in row[::3]]
            case "MPC":
                words += [word for row in card.rows() for word in row[not row[0].isdecimal() :]]
            case "KINEMATIC COUPLING" | "DISTRIBUTING COUPLING":
                words += [row[0] for row in card.rows()]
            case "COUPLING":
                surface = _surface(
                    mesh, *deck.resolve("surface", scope, card.find("SURFACE") or "")
                )
                if not surface.blocks:
                    return link
                nodes.append(mesh.node_labels[_used(surface.blocks)])
            case "RIGID BODY":
                pass
            case _:
                return link
        named = [deck.members("nset", scope, word) for word in words if word]
    except ValueError:
        return link
    if card.keyword == "DISTRIBUTING COUPLING":
        return replace(link, nodes=joined(nodes + named)[None], slack=slice(1))
    slack = slice(card.keyword == "COUPLING" and following == ["DISTRIBUTING"])
    return replace(link, nodes=joined(named + nodes)[None], slack=slack)


def _omissions(mesh: _Mesh, links: list[_Link]) -> list[Omission]:
    """The links that can act on the part, by name.

    A spring with a loose end cannot, nor can a coupling that only spreads a loose node's load.
    """
    top = max(block.dimension for block in mesh.blocks)
    part = mesh.node_labels[_used([block for block in mesh.blocks if block.dimension == top])]
    links = [link for link in links if _effects(link.name)]
    labels, uses = np.unique(
        joined([link.nodes for link in links if link.nodes is not None]), return_counts=True
    )
    loose = np.setdiff1d(labels[uses == 1], part)
    acting = defaultdict(list)
    for link in links:
        if link.nodes is None:
            acting[link.name].append(link)
            continue
        ends = np.setdiff1d(loose, _held(mesh.deck)) if link.card.keyword == "ELEMENT" else loose
        taut = ~np.isin(link.nodes[:, link.slack], ends).any(axis=1)
        if len(nodes := np.intersect1d(link.nodes[taut], part)):
            acting[link.name].append(replace(link, nodes=nodes))
    omissions = []
    for name, own in acting.items():
        known = [link.nodes for link in own if link.nodes is not None]
        points = mesh.points[mesh.indices(joined(known))] if len(known) == len(own) else None
        source = f"line {own[0].card.line} of {own[0].card.file.name}"
        omissions.append(Omission(name, source, _effects(name), points))
    return omissions


def _effects(name: str) -> tuple[Effect, ...]:
    return next((_EFFECTS[pattern] for pattern in _EFFECTS if re.fullmatch(pattern, name)), _BOTH)


def _held(deck: Deck) -> Indices:
    """The labels of the nodes that a ``*BOUNDARY`` names; all, if one cannot be read."""
    cards = [(scope, card) for scope, card in deck.others if card.keyword == "BOUNDARY"]
    with suppress(ValueError):
        if cards and all(card.data for _, card in cards):
            words = [(scope, row[0]) for scope, card in cards for row in card.rows()]
            return joined([deck.members("nset", scope, word) for scope, word in words])
    return deck.labels["nset"]
