"""Reading the mesh of an Abaqus input file. Its sets and surfaces become groups.

meshio's reader is not used: it knows no instances, each with labels of its own, and no surfaces.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from app.mesh.data import Block, Indices, RawGroup, RawMesh
from app.mesh.inp_cards import read_cards
from app.mesh.inp_deck import Deck, joined, read_deck
from app.mesh.inp_elements import FACES, element_block
from app.mesh.text import label_indices
from app.mesh.topology import label_rows
from app.support.errors import InputError


def read_inp(path: Path) -> RawMesh:
    """The nodes, elements, sets and surfaces of an input file, with each instance in its place."""
    deck = read_deck(read_cards(path))
    if not deck.nodes or not deck.elements:
        raise InputError("it has no *NODE or no *ELEMENT. Export the mesh as an Abaqus input file.")
    node_labels = joined([labels for labels, _ in deck.nodes])
    indices = label_indices(node_labels, [nodes for _, _, nodes in deck.elements], "node")
    blocks = [
        element_block(kind, at) for (_, kind, _), at in zip(deck.elements, indices, strict=True)
    ]
    notes = []
    if deck.unused:
        listed = ", ".join(f"*{keyword.upper()}" for keyword in list(deck.unused)[:12])
        notes.append(f"Only the mesh is read from the .inp file. Not used: {listed}.")
    if len({block.dimension for block in blocks}) > 1:
        notes.append(
            "The .inp file's elements of a lower dimension only mark places, with no stiffness."
        )
    points = np.concatenate([points for _, points in deck.nodes])
    return RawMesh(points, blocks, _groups(deck, node_labels, blocks), notes)


def _groups(deck: Deck, node_labels: Indices, blocks: list[Block]) -> list[RawGroup]:
    element_labels = joined([labels for labels, _, _ in deck.elements])
    starts = np.cumsum([len(block.nodes) for block in blocks])[:-1]

    def chosen(labels: Indices) -> list[Block]:
        marked = np.zeros(len(element_labels), dtype=bool)
        marked[label_indices(element_labels, [labels], "element")[0]] = True
        own = zip(blocks, np.split(marked, starts), strict=True)
        return [replace(block, nodes=block.nodes[mask]) for block, mask in own if mask.any()]

    groups = []
    for key, name in _names(deck).items():
        members = [] if key not in deck.elset else chosen(joined(deck.elset[key]))
        if key in deck.faces:
            members += [
                part
                for labels, face in deck.faces[key]
                for part in _faces(chosen(labels), face, blocks)
            ]
        if members:
            groups.append(RawGroup(name, None, members))
        if key in deck.nset:
            nodes = np.unique(label_indices(node_labels, [joined(deck.nset[key])], "node")[0])
            if not np.array_equal(nodes, _nodes_of(members)) or not members:
                groups.append(RawGroup(name, None, [Block("point", nodes[:, None])], True))
    return groups


def _nodes_of(blocks: list[Block]) -> Indices:
    return np.unique(joined([block.nodes[block.nodes >= 0] for block in blocks]))


def _names(deck: Deck) -> dict[tuple[int, str], str]:
    """Each group's name: ``instance.set`` where the set's own name would be ambiguous.

    The sets that Abaqus/CAE makes up to define a surface get none.
    """
    owners = defaultdict(list)
    for scope, folded in deck.spellings:
        owners[folded].append(scope)
    return {
        (scope, folded): f"{deck.instances[scope]}.{name}"
        if scope and len(owners[folded]) > 1
        else name
        for (scope, folded), name in deck.spellings.items()
        if not re.fullmatch(r"_.*_s\d", folded)
    }


def _faces(elements: list[Block], face: str, blocks: list[Block]) -> list[Block]:
    """One face of each element, such as S2; with none named, those on the mesh's boundary."""
    top = max(block.dimension for block in blocks)
    found = []
    for block in elements:
        kind, local = FACES[block.cell_type]
        match = re.fullmatch(r"[SE]([1-6])", face)
        if face in ("SPOS", "SNEG") or (not face and block.dimension < top):
            found.append(block)
        elif not face:
            rows = [
                _all_faces(other)
                for other in blocks
                if FACES[other.cell_type][0] == kind and other.dimension == top
            ]
            own = _all_faces(block)
            labels, _ = label_rows(np.concatenate([own, *rows]))
            counts = np.bincount(labels[len(own) :])
            found.append(Block(kind, own[counts[labels[: len(own)]] == 1]))
        elif match and int(match[1]) <= len(local):
            found.append(Block(kind, block.nodes[:, local[int(match[1]) - 1]]))
        else:
            raise InputError(f"a *SURFACE names the face {face}, which a {block.cell_type} lacks.")
    return found


def _all_faces(block: Block) -> Indices:
    local = FACES[block.cell_type][1]
    return block.nodes[:, local].reshape(-1, len(local[0]))
