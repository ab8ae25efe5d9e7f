"""Expanding a problem's fields on its mesh."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from app.inputs import RandomInputs
from app.inputs.expansion.voxels import Rule
from app.inputs.field import Region, expand_field
from app.mesh import MeshData
from app.mesh.mapping import determinants, map_points
from app.mesh.spec import Array
from app.problem.random_tables import require_dimension
from app.problem.spec import ProblemSpec
from app.support.cache import digest
from app.support.errors import InputError, blame

_SIMPLICES = ("triangle", "tetrahedron")


def expand_inputs(problem: ProblemSpec, mesh: MeshData) -> RandomInputs:
    """All of the problem's inputs, with its fields expanded on `mesh`."""
    region, fields = mesh_region(mesh), {}
    for name, spec in problem.fields.items():
        with blame(key=f"fields.{name}"):
            widths = (region.upper - region.lower) / spec.length
            if not np.all((widths > 1e-30) & (widths < 1e6)):
                raise InputError("its length is out of all proportion to the mesh. Check the unit.")
            fields[name] = expand_field(spec, region)
    inputs = replace(problem.variables, fields=fields)
    require_dimension(inputs)
    return inputs


def mesh_region(mesh: MeshData) -> Region:
    """The region that the mesh covers."""
    name = digest(mesh.cell_type, mesh.points, mesh.cells)
    return Region(name, mesh.points.min(axis=0), mesh.points.max(axis=0), partial(_even_rule, mesh))


def _even_rule(mesh: MeshData, count: int, length: Array) -> Rule:
    """The midpoint rule on cells that are cut into about `count` pieces of like size in all."""
    gdim = mesh.dimension
    corners = mesh.points[mesh.vertices] / length
    if mesh.cell_type in _SIMPLICES:
        edges = np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=2)
        spans = np.repeat(edges.max(axis=1, keepdims=True), gdim, axis=1)
        pieces = np.prod(spans, axis=1).sum() / 2
    else:
        spans = np.linalg.norm(corners[:, 2 ** np.arange(gdim)] - corners[:, :1], axis=2)
        pieces = np.prod(spans, axis=1).sum()
    spacing = (pieces / count) ** (1 / gdim)
    # An axis shorter than the spacing still takes one cut, so thin cells need a wider spacing.
    while (cuts := np.ceil(spans / spacing - 1e-6).clip(1)).prod(axis=1).sum() > 8 * count + len(
        spans
    ):
        spacing *= 1.25
    kinds, owners = np.unique(cuts.astype(np.int64), axis=0, return_inverse=True)
    points, weights = [], []
    for index, kind in enumerate(kinds):
        part = replace(mesh, cells=mesh.cells[owners.ravel() == index])
        positions = _midpoints(kind, is_simplex=mesh.cell_type in _SIMPLICES)
        points.append(map_points(part, positions).reshape(-1, gdim))
        weights.append(determinants(part, positions).ravel() / len(positions))
    return np.vstack(points), np.concatenate(weights)


def _midpoints(cuts: NDArray[np.int64], *, is_simplex: bool) -> Array:
    """The centroids of the equal pieces of the reference cell; shape (pieces, gdim)."""
    gdim = len(cuts)
    boxes = np.indices(tuple(cuts)).reshape(gdim, -1).T
    if not is_simplex:
        return (boxes + 0.5) / cuts
    # Each box is gdim! simplices. Those with falling coordinates fill a simplex of their own.
    offsets = np.array(list(itertools.permutations(range(1, gdim + 1)))) / (gdim + 1)
    centroids = ((boxes[:, None] + offsets) / cuts).reshape(-1, gdim)
    positions = -np.diff(centroids, axis=1, append=0.0)
    return positions[(positions > 0).all(axis=1)]
