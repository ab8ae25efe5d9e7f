"""Abaqus's element types: their shapes, node orders and faces."""

import re

from app.mesh.data import Block, Indices
from app.mesh.reference import block_from_file

# The families whose name is followed by the number of nodes, and the cell for each number.
_FAMILIES = (
    (r"T[23]D|DC1D|DCC1D|AC1D", {2: "interval", 3: "interval"}),
    (
        r"CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|M3D|D?S|STRI",
        dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral"),
    ),
    (
        r"[DA]?CC?3D",
        dict.fromkeys((4, 10), "tetrahedron") | dict.fromkeys((8, 20, 27), "hexahedron"),
    ),
)
_CENTRES = {
    "interval": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0145 1256 2367 0347",
}
# The faces S1, S2, ...: their type, and their vertices in Basix's numbering.
FACES = {
    "interval": ("point", [[0], [1]]),
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 3], [3, 2], [2, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 4, 5], [1, 3, 5, 7], [2, 3, 6, 7], [0, 2, 4, 6]],
    ),
}


def element_shape(name: str) -> tuple[str, int] | None:
    """The cell type and the number of nodes of an element such as CPS8R; None if unsupported."""
    for family, cell_types in _FAMILIES:
        match = re.fullmatch(rf"(?:{family})(\d\d?)[A-Z]*5?", name.upper())
        if match and int(match[1]) in cell_types:
            return cell_types[int(match[1])], int(match[1])
    return None


def element_block(cell_type: str, nodes: Indices) -> Block:
    """Elements in Basix's node order, from Abaqus's."""
    if cell_type == "interval" and nodes.shape[1] == 3:
        nodes = nodes[:, [0, 2, 1]]
    return block_from_file(cell_type, nodes, _CENTRES[cell_type].split())
