"""The mesh of an I-DEAS universal file, as Salome and NX write it, with its groups.

gmsh's reader is not used: it drops the groups of nodes.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from app.mesh.data import Indices, RawGroup, RawMesh, chosen, joined, node_set
from app.mesh.readers.msh import GMSH_LAYOUTS
from app.mesh.reference import NODE_COUNTS, block_from_file
from app.mesh.spec import MeshSpec
from app.mesh.text import damage_reported, decode, label_indices, read_bytes
from app.support.errors import InputError

# Each cell type's descriptors, and its node order.
_TYPES = {
    "interval": ((11, 21, 22, 23, 24), "0 01 1"),
    "triangle": ((41, 42, 51, 52, 61, 62, 72, 74, 81, 82, 91, 92), "0 01 1 12 2 20"),
    "quadrilateral": (
        (44, 45, 54, 55, 64, 65, 71, 75, 84, 85, 94, 95),
        "0 01 1 12 2 23 3 30",
    ),
    "tetrahedron": ((111, 118), "0 01 1 12 2 20 03 13 23 3"),
    "prism": ((112, 113), "0 01 1 12 2 20 03 14 25 3 34 4 45 5 53"),
    "hexahedron": ((115, 116), "0 01 1 12 2 23 3 30 04 15 26 37 4 45 5 56 6 67 7 74"),
}
_CELL_TYPES = {number: name for name, (numbers, _) in _TYPES.items() for number in numbers}
_NODES, _ELEMENTS = 2411, 2412
#: The data sets of groups, and how many numbers each has for a member.
_GROUPS = {2417: 2, 2429: 2, 2430: 2, 2432: 2, 2435: 4, 2452: 4, 2467: 4, 2477: 4}
_NODE_MEMBER, _ELEMENT_MEMBER = 7, 8


def read_unv(spec: MeshSpec) -> RawMesh:
    """The nodes, elements and groups of a universal file."""
    *pieces, _ = re.split(r"(?m)^[ \t]{0,5}-1[ \t]*$", decode(read_bytes(spec.file)))
    if len(pieces) % 2:
        raise InputError("it is cut short: a data set has no end. Copy or export it again.")
    sets = defaultdict(list)
    with damage_reported("Export it again as a universal file."):
        for piece in pieces[1::2]:
            number, _, body = piece.lstrip().partition("\n")
            sets[int(number) if number.strip().isdecimal() else 0].append(body)
        if not sets[_NODES] or not sets[_ELEMENTS]:
            raise InputError("it lacks the data sets 2411 and 2412. Export the mesh with those.")
        table = np.array("".join(sets[_NODES]).upper().replace("D", "E").split(), dtype=float)
        table = table.reshape(-1, 7)
        if not np.abs(table[:, 0]).max() < 2**53:
            raise ValueError("a node's label is out of range")
        node_labels = table[:, 0].astype(np.int64)
        rows = _elements([int(word) for word in "".join(sets[_ELEMENTS]).split()])
        listed = [
            each
            for number in _GROUPS
            for body in sets[number]
            for each in _groups(body, _GROUPS[number])
        ]
    nodes = label_indices(node_labels, [own[:, 1:] for own in rows.values()], "node")
    blocks = [
        block_from_file(cell_type, own, _layout(cell_type, count))
        for (cell_type, count), own in zip(rows, nodes, strict=True)
    ]
    labels = joined([own[:, 0] for own in rows.values()])
    groups = []
    for number, name, members in listed:
        if len(own := members[members[:, 0] == _ELEMENT_MEMBER, 1]):
            groups.append(RawGroup(name, number, chosen(blocks, np.isin(labels, own))))
        if len(own := members[members[:, 0] == _NODE_MEMBER, 1]):
            groups.append(node_set(name, np.flatnonzero(np.isin(node_labels, own))))
    return RawMesh(table[:, 4:], blocks, groups)


def _layout(cell_type: str, count: int) -> str:
    """The format has no centre nodes. gmsh writes cells that have them in its own order."""
    own = _TYPES[cell_type][1]
    return own if count <= len(own.split()) else GMSH_LAYOUTS[cell_type]


def _elements(numbers: list[int]) -> dict[tuple[str, int], Indices]:
    """Each element's label and nodes, by cell type and number of nodes."""
    rows, at = defaultdict(list), 0
    while at < len(numbers):
        label, descriptor, *_, count = numbers[at : at + 6]
        cell_type = _CELL_TYPES.get(descriptor)
        if cell_type is None or count not in NODE_COUNTS[cell_type]:
            raise InputError(
                f"its element {label} is of type {descriptor}, with {count} nodes. Only lines, "
                "plane cells and solids of first or second order are supported."
            )
        start = at + (9 if cell_type == "interval" else 6)  # A beam has a record for its section.
        at = start + count
        rows[cell_type, count].append([label, *numbers[start:at]])
    if at > len(numbers) or not rows:
        raise ValueError("its last element lacks nodes")
    return {key: np.array(own, dtype=np.int64) for key, own in rows.items()}


def _groups(body: str, width: int) -> Iterator[tuple[int, str | None, Indices]]:
    """Each group's number, name, and members as rows of a type and a label."""
    lines = iter(body.split("\n"))
    for line in filter(str.strip, lines):
        number, *_, count = map(int, line.split())
        name = next(lines, "").strip()
        words: list[str] = []
        while len(words) < count * width:
            if (following := next(lines, None)) is None:
                raise ValueError(f"the group '{name}' has fewer members than it announces")
            words += following.split()
        yield number, name or None, np.array(words, dtype=np.int64).reshape(count, width)[:, :2]
