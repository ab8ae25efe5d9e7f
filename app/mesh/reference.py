"""The reference cells: their parts, shape functions, symmetries and Gauss points."""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from app.mesh.data import SHAPES, Block, Indices
from app.mesh.spec import Array

SIMPLICES = ("interval", "triangle", "tetrahedron")

# Files number a quadrilateral's vertices around it, and Basix row by row.
_FILE_VERTICES = {
    "quadrilateral": (0, 1, 3, 2),
    "pyramid": (0, 1, 3, 2, 4),
    "hexahedron": (0, 1, 3, 2, 4, 5, 7, 6),
}
#: VTK's node orders, for `block_from_file`. Most formats differ from them in a few types only.
LAYOUTS = {
    "point": "0",
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 20",
    "quadrilateral": "0 1 2 3 01 12 23 30 0123",
    "tetrahedron": "0 1 2 3 01 12 20 03 13 23",
    "pyramid": "0 1 2 3 4 01 12 23 30 04 14 24 34 0123",
    "prism": "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "hexahedron": "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37 "
    "0347 1256 0145 2367 0123 4567 01234567",
}
#: The numbers of nodes that a file's element of each type may have.
NODE_COUNTS = {
    "point": (1,),
    "interval": (2, 3),
    "triangle": (3, 6),
    "quadrilateral": (4, 8, 9),
    "tetrahedron": (4, 10),
    "pyramid": (5, 13, 14),
    "prism": (6, 15, 18),
    "hexahedron": (8, 20, 27),
}


def _basix() -> Any:
    import basix

    return basix


@cache
def topology(cell_type: str) -> list[list[list[int]]]:
    """The local vertices of a cell's parts, by dimension."""
    return [[[0]]] if cell_type == "point" else _basix().topology(_basix().CellType[cell_type])


@cache
def parts(cell_type: str, dimension: int) -> Indices:
    """The local vertices of each part of that dimension, shape (parts, v)."""
    return np.array(topology(cell_type)[dimension], dtype=np.int64)


def part_type(cell_type: str, dimension: int) -> str:
    """The type of a cell's parts of that dimension."""
    shape = (dimension, parts(cell_type, dimension).shape[1])
    return next(name for name in SHAPES if SHAPES[name] == shape)


@cache
def node_parts(cell_type: str) -> list[tuple[int, ...]]:
    """For each node of the second-order cell, the vertices whose centre it is."""
    by_dimension = enumerate(topology(cell_type))
    return [tuple(part) for k, listed in by_dimension for part in listed if len(part) == 2**k]


@cache
def part_nodes(cell_type: str, degree: int, dimension: int) -> Indices:
    """The local nodes of each part of that dimension, in the order of that part's own type."""
    local, kind = parts(cell_type, dimension), part_type(cell_type, dimension)
    return local if degree == 1 else np.array([nodes_on(cell_type, kind, row) for row in local])


def nodes_on(cell_type: str, kind: str, vertices: Sequence[int] | Indices) -> list[int]:
    """The local nodes of a second-order cell's part, of the type `kind`, with these `vertices`."""
    column = {frozenset(part): index for index, part in enumerate(node_parts(cell_type))}
    return [column[frozenset(vertices[k] for k in part)] for part in node_parts(kind)]


@cache
def centre_weights(cell_type: str) -> Array:
    """What gives all nodes of a second-order cell from its vertices and edges, shape (k, k).

    These are the serendipity shape functions, so the edges keep their shape.
    """
    listed = node_parts(cell_type)
    weights = np.eye(len(listed))
    for row, whole in enumerate(listed):
        if len(whole) > 2:
            by_size = {1: -0.25, 2: 2 / len(whole)}
            weights[row] = [
                by_size.get(len(part), 0) * (set(part) <= set(whole)) for part in listed
            ]
    return weights


@cache
def _element(cell_type: str, degree: int) -> Any:
    basix = _basix()
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], degree, basix.LagrangeVariant.equispaced
    )


def node_positions(cell_type: str, degree: int) -> Array:
    """The nodes' reference coordinates, shape (k, dimension)."""
    return np.asarray(_element(cell_type, degree).points)


def shape_functions(cell_type: str, degree: int, positions: Array) -> tuple[Array, Array]:
    """Their values (p, k) and gradients (p, k, dimension) at reference `positions`."""
    table = _element(cell_type, degree).tabulate(1, np.ascontiguousarray(positions))[..., 0]
    return table[0], np.moveaxis(table[1:], 0, -1)


def distance_outside(cell_type: str, positions: Array) -> Array:
    """How far reference `positions` (p, dimension) lie outside the cell; negative if inside."""
    far = positions.sum(axis=1) if cell_type in SIMPLICES else positions.max(axis=1)
    return np.maximum(far - 1, -positions.min(axis=1))


def quadrature_rule(cell_type: str, degree: int) -> tuple[Array, Array]:
    """Reference points (p, dimension) and positive weights (p,), exact to at least `degree`."""
    basix = _basix()
    points, weights = basix.make_quadrature(basix.CellType[cell_type], degree)
    return (points, weights) if weights.min() > 0 else quadrature_rule(cell_type, degree + 1)


def reduced_gauss_points(cell_type: str, order: int) -> Array:
    """Where the gradient of an element of that order is most accurate, shape (p, dimension)."""
    full = cell_type in ("triangle", "tetrahedron") and order > 1
    return quadrature_rule(cell_type, 2 * order - (2 if full else 1))[0]


@cache
def symmetries(cell_type: str, degree: int) -> tuple[Indices, Indices]:
    """The node orders that describe the same cell: those that turn it, and those that mirror it."""
    dimension, count = SHAPES[cell_type]
    nodes = node_positions(cell_type, degree)
    found: tuple[list[Indices], list[Indices]] = ([], [])
    for origin, *ends in itertools.permutations(nodes[:count], dimension + 1):
        axes = np.array(ends) - origin
        same = np.abs((origin + nodes @ axes)[:, None] - nodes).max(axis=2) < 1e-9
        if same.any(axis=0).all():
            found[int(np.linalg.det(axes) < 0)].append(same.argmax(axis=1))
    return np.array(found[0]), np.array(found[1])


def block_from_file(cell_type: str, nodes: Indices, layout: str) -> Block:
    """Put elements into Basix's node order.

    Args:
        cell_type: Their type.
        nodes: Shape (e, k), in the file's order.
        layout: For each node of a second-order element, the vertices that it is the centre of,
            as in "0 1 2 01 12 20". The vertices are numbered around each face, as files do.
    """
    count = SHAPES[cell_type][1]
    vertices = _FILE_VERTICES.get(cell_type, range(count))
    words = [word for word in layout.split() if len(word) == 1 or nodes.shape[1] > count]
    column = {
        frozenset(vertices[int(digit)] for digit in word): index
        for index, word in enumerate(words[: nodes.shape[1]])
    }
    wanted = node_parts(cell_type)[: count if nodes.shape[1] == count else None]
    order = np.array([column.get(frozenset(part), -1) for part in wanted])
    return Block(cell_type, np.where(order < 0, -1, nodes[:, order]))
