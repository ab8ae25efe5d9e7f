"""Nodes and weighted points of the whole mesh, from which supports and responses are made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import basix
import numpy as np

from app.mesh import MeshData, reference
from app.mesh.data import Indices
from app.mesh.mapping import map_points
from app.mesh.spec import Array
from app.mesh.topology import cell_parts, find_rows, label_rows

type Selection = list[tuple[int, Indices]]


@dataclass(frozen=True)
class Sites:
    """Points in cells, whose weighted values are added up in bins.

    Attributes:
        cells: Shape (p,), in the whole mesh.
        positions: Reference coordinates, shape (p, dimension).
        points: Physical coordinates, shape (p, dimension).
        weights: Shape (p,).
        bins: Each site's bin, shape (p,), numbered from 0.
    """

    cells: Indices
    positions: Array
    points: Array
    weights: Array
    bins: Indices

    def take(self, chosen: Indices) -> "Sites":
        """Some of them, in the same bins."""
        return Sites(*(values[chosen] for values in vars(self).values()))


@dataclass(frozen=True)
class Nodes:
    """The nodes of Lagrange elements of one `order`: each cell's (c, k), and their `points`."""

    mesh: MeshData
    order: int
    of_cells: Indices
    points: Array

    def of_entities(self, dimension: int, rows: Indices) -> Indices:
        """The nodes on each of these entities and on its edges, shape (e, k)."""
        cells, numbers = first_cells(self.mesh, dimension, rows)
        spans = reference.node_parts(self.mesh.cell_type)[: self.of_cells.shape[1]]
        closures = [
            [node for node, span in enumerate(spans) if set(span) <= set(part)]
            for part in reference.parts(self.mesh.cell_type, dimension)
        ]
        return self.of_cells[cells[:, None], np.array(closures)[numbers]]

    def at(self, selection: Selection) -> Indices:
        """Each node of the selected entities once."""
        return np.unique(np.concatenate([self.of_entities(*found).ravel() for found in selection]))

    def sites(self, dimension: int, rows: Indices) -> Sites:
        """A bin for each node of these entities, with the mean of the cells that share it.

        If the entities are cells, no other cells count: they may be of another material.
        """
        chosen = np.isin(self.of_cells, self.of_entities(dimension, rows))
        if dimension == self.mesh.dimension:
            chosen[find_rows(rows, self.mesh.vertices) < 0] = False
        cells, numbers = np.nonzero(chosen)
        nodes = self.of_cells[cells, numbers]
        _, bins, counts = np.unique(nodes, return_inverse=True, return_counts=True)
        positions = reference.node_positions(self.mesh.cell_type, self.order)[numbers]
        return Sites(cells, positions, self.points[nodes], 1 / counts[bins], bins)


def number_nodes(mesh: MeshData, order: int) -> Nodes:
    """The mesh's own nodes, with mid-side ones added if its geometry has none."""
    if order == mesh.degree:
        return Nodes(mesh, order, mesh.cells, mesh.points)
    spans = reference.node_parts(mesh.cell_type)
    padded = np.array([np.resize(span, len(spans[-1])) for span in spans])
    labels, first = label_rows(mesh.cells[:, padded].reshape(-1, padded.shape[1]))
    points = map_points(mesh, reference.node_positions(mesh.cell_type, order))
    of_cells = labels.reshape(len(mesh.cells), -1)
    return Nodes(mesh, order, of_cells, points.reshape(-1, mesh.dimension)[first])


def adjacent(mesh: MeshData, dimension: int, rows: Indices) -> tuple[Indices, Indices, Indices]:
    """Each meeting of a cell with one of these entities: the cell, the part's number, the row."""
    found = find_rows(rows, cell_parts(mesh, dimension)).reshape(len(mesh.cells), -1)
    cells, numbers = np.nonzero(found >= 0)
    return cells, numbers, found[cells, numbers]


def first_cells(mesh: MeshData, dimension: int, rows: Indices) -> tuple[Indices, Indices]:
    """For each of these entities, one cell that it is in, and its number there."""
    cells, numbers, entities = adjacent(mesh, dimension, rows)
    first = np.unique(entities, return_index=True)[1]
    return cells[first], numbers[first]


def mapping(mesh: MeshData, cells: Indices, positions: Array) -> tuple[Array, Array]:
    """The physical points (p, dimension) and Jacobians (p, physical, reference) of sites."""
    if not len(cells):
        return positions, np.empty((0, mesh.dimension, mesh.dimension))
    values, gradients = reference.shape_functions(mesh.cell_type, mesh.degree, positions)
    nodes = mesh.points[mesh.cells[cells]]
    jacobians = (nodes - nodes[:, :1]).transpose(0, 2, 1) @ gradients
    return np.einsum("pk,pkx->px", values, nodes), jacobians


def point_sites(mesh: MeshData, cells: Indices, positions: Array) -> Sites:
    """One bin, with the mean of the `cells` that share a point."""
    points, _ = mapping(mesh, cells, positions)
    return Sites(cells, positions, points, np.full(len(cells), 1 / len(cells)), 0 * cells)


def join(groups: Sequence[Sites], *, shift: bool = True) -> Sites:
    """All sites in a row. With `shift`, each group's bins come after those of the one before."""
    starts = np.cumsum([0, *(sites.bins.max(initial=-1) + 1 for sites in groups)]) * shift
    shifted = [replace(sites, bins=sites.bins + starts[k]) for k, sites in enumerate(groups)]
    return Sites(*map(np.concatenate, zip(*(vars(s).values() for s in shifted), strict=True)))


def part_axes(cell_type: str, dimension: int) -> tuple[Array, Array]:
    """Each part's own origin (parts, d) and axes (parts, dimension, d) in the reference cell."""
    corners = reference.node_positions(cell_type, 1)[reference.parts(cell_type, dimension)]
    ends = [1, 2, 4] if corners.shape[1] == 8 else list(range(1, dimension + 1))
    return corners[:, 0], corners[:, ends] - corners[:, :1]


def quadrature_sites(mesh: MeshData, dimension: int, rows: Indices, degree: int) -> Sites:
    """A bin for each of these entities, with its integral; it takes the mean of its cells."""
    cells, numbers, entities = adjacent(mesh, dimension, rows)
    origins, axes = part_axes(mesh.cell_type, dimension)
    shape = reference.part_type(mesh.cell_type, dimension)
    sites = rule_sites(mesh, cells, origins[numbers], axes[numbers], shape, degree)
    bins = entities[sites.bins]
    return replace(sites, weights=sites.weights / np.bincount(entities)[bins], bins=bins)


def rule_sites(
    mesh: MeshData, cells: Indices, origins: Array, axes: Array, shape: str, degree: int
) -> Sites:
    """A bin for each of some figures of one `shape`, with its Gauss rule.

    They have `origins` (n, d) and `axes` (n, their dimension, d) in the reference `cells`.
    """
    rule, weights = np.zeros((1, 0)), np.ones(1)
    if shape == "tetrahedron" and degree > 2:  # The default rule has points on the faces.
        kind = basix.QuadratureType.xiao_gimbutas
        rule, weights = basix.make_quadrature(basix.CellType.tetrahedron, degree, rule=kind)
    elif shape != "point":
        rule, weights = reference.quadrature_rule(shape, degree)
    bins = np.repeat(np.arange(len(cells)), len(rule))
    positions = (origins[:, None] + rule @ axes).reshape(-1, mesh.dimension)
    points, jacobians = mapping(mesh, cells[bins], positions)
    tangents = axes[bins] @ jacobians.transpose(0, 2, 1)
    sizes = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.transpose(0, 2, 1))))
    return Sites(cells[bins], positions, points, sizes * np.tile(weights, len(cells)), bins)
