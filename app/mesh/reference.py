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
_FILE_VERTICES = {"quadrilateral": (0, 1, 3, 2), "hexahedron": (0, 1, 3, 2, 4, 5, 7, 6)}


def _basix() -> Any:
    import basix

    return basix


@cache
def parts(cell_type: str, dimension: int) -> Indices:
    """The local vertices of each part of that dimension, shape (parts, v)."""
    return np.array(_basix().topology(_basix().CellType[cell_type])[dimension], dtype=np.int64)


def part_type(cell_type: str, dimension: int) -> str:
    """The type of a cell's parts of that dimension."""
    shape = (dimension, parts(cell_type, dimension).shape[1])
    return next(name for name in SHAPES if SHAPES[name] == shape)


@cache
def node_parts(cell_type: str) -> list[tuple[int, ...]]:
    """For each node of the second-order cell, the vertices whose centre it is."""
    if cell_type == "point":
        return [(0,)]
    highest = 1 if cell_type in SIMPLICES else SHAPES[cell_type][0]
    return [tuple(row) for k in range(highest + 1) for row in parts(cell_type, k).tolist()]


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


def block_from_file(cell_type: str, nodes: Indices, centres: Sequence[str]) -> Block:
    """Put elements into Basix's node order.

    Args:
        cell_type: Their type.
        nodes: Shape (e, k): the vertices in the order that gmsh and Abaqus share, then the rest.
        centres: For each of the rest, the file's vertices that it is the centre of, as in "03".
    """
    count = SHAPES[cell_type][1]
    vertices = _FILE_VERTICES.get(cell_type, range(count))
    if nodes.shape[1] == count:
        return Block(cell_type, nodes[:, list(vertices)])
    column = {frozenset([vertices[index]]): index for index in range(count)}
    for index, digits in enumerate(centres[: nodes.shape[1] - count], count):
        column[frozenset(vertices[int(digit)] for digit in digits)] = index
    order = np.array([column.get(frozenset(part), -1) for part in node_parts(cell_type)])
    return Block(cell_type, np.where(order < 0, -1, nodes[:, order]))
