"""Placing a problem's fields on its mesh: their layers, their measurements, their expansions."""

import itertools
import re
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from app.inputs import RandomField, RandomInputs
from app.inputs.field import FieldSpec, Region, expand_fields
from app.inputs.nataf import fit_copula
from app.inputs.patches import Rule
from app.mesh import MeshData, locate
from app.mesh.data import Indices, format_point
from app.mesh.mapping import determinants, map_points
from app.mesh.points import containing
from app.mesh.spec import Array, Place
from app.problem.formula import COORDINATES, Formula
from app.problem.model_schema import read_place
from app.problem.random_tables import require_dimension
from app.problem.spec import ProblemSpec
from app.problem.value_types import as_tuple
from app.support.cache import digest
from app.support.errors import InputError, blame

_SIMPLICES = ("triangle", "tetrahedron")
# A measurement is looked for in this many of the nearest cells, before all are searched.
_NEAREST_CELLS = 20


def expand_inputs(problem: ProblemSpec, mesh: MeshData) -> RandomInputs:
    """All of the problem's inputs, with its fields expanded on `mesh`."""
    layers = {name: layer_cells(mesh, problem.layers.get(name)) for name in problem.fields}
    for name in problem.layers:
        _check_uses(problem, name, mesh, layers[name])
    fields: dict[str, RandomField] = {}
    for group in _groups(problem):
        specs = {name: _on_mesh(problem, name, mesh, layers[name]) for name in group}
        marginals = {name: spec.marginal for name, spec in specs.items()}
        copula = fit_copula(marginals, problem.variables.correlations)
        cells = mesh.cells[reduce(np.union1d, (layers[name] for name in group))]
        with blame(key=f"fields.{group[0]}"):
            region = _region(specs[group[0]], replace(mesh, cells=cells))
            fields |= expand_fields(specs, copula.factor if copula.names else np.eye(1), region)
    inputs = replace(problem.variables, fields={name: fields[name] for name in problem.fields})
    require_dimension(inputs)
    return inputs


def layer_cells(mesh: MeshData, layer: Place | None) -> Indices:
    """The cells that lie in a field's layer, wholly or in part; all cells if it has none."""
    if layer is None:
        return np.arange(len(mesh.cells))
    from app.fem.places import cover  # It needs Basix, and a problem with no mesh must not.

    return np.unique(cover(mesh, layer, mesh.dimension).cells)


def _groups(problem: ProblemSpec) -> list[tuple[str, ...]]:
    """The fields that are tied to each other by correlations, in the file's order."""
    tied = {name: {name} for name in problem.fields}
    for first, second in (each.between for each in problem.variables.correlations):
        if first in tied:
            joined = tied[first] | tied[second]
            tied |= dict.fromkeys(joined, joined)
    return [
        *dict.fromkeys(tuple(name for name in tied if name in group) for group in tied.values())
    ]


def _on_mesh(problem: ProblemSpec, name: str, mesh: MeshData, cells: Indices) -> FieldSpec:
    """The field's table, with its measurements' points checked against the mesh and its layer."""
    spec, data = problem.fields[name], problem.fields[name].measurements
    if data is None:
        return spec
    from scipy.spatial import KDTree

    with blame(file=problem.measurement_files[name]):
        if data.points.shape[1] < mesh.dimension:
            axis = COORDINATES[data.points.shape[1]]
            raise InputError(f"has no column {axis}, but the mesh is {mesh.dimension}D. Add it.")
        points = data.points[:, : mesh.dimension]
        tree = KDTree(mesh.points[mesh.vertices[cells]].mean(axis=1))
        nearest = tree.query(points, range(1, min(_NEAREST_CELLS, len(cells)) + 1))[1]
        for line, point, near in zip(data.lines, data.points, cells[nearest], strict=True):
            around = replace(mesh, cells=mesh.cells[near])
            is_flat = not point[mesh.dimension :].any()
            if is_flat and len(containing(around, point[: mesh.dimension])[0]):
                continue
            if not np.isin(locate(mesh, point, f"line {line}")[0], cells).any():
                raise InputError(
                    f"the point {format_point(point)} lies outside the layer of field {name}. Give "
                    "each layer a file with its own measurements.",
                    f"line {line}",
                )
    return replace(spec, measurements=replace(data, points=points))


def _check_uses(problem: ProblemSpec, name: str, mesh: MeshData, cells: Indices) -> None:
    """Refuse a formula that reads a field outside its layer, where it has lost its variance."""
    for key, formula in problem.formulas.items():
        if name in formula.names and len(points := _points_outside(problem, key, mesh, cells)):
            # It may still not depend on the field there, as in where(y > 0, a, b).
            slopes = formula.partials(_median_values(problem, formula, points))[name]
            for point in points[slopes.ravel() != 0][:1]:
                raise InputError(
                    f"uses the field {name} at {format_point(point)}, outside the layer that "
                    f"{problem.layers[name].key} keeps it to. Give it the same place.",
                    key,
                )


def _points_outside(problem: ProblemSpec, key: str, mesh: MeshData, cells: Indices) -> Array:
    """Points (p, gdim) where the formula at `key` applies, and that are not in these cells."""
    part, entry = re.findall(r"[^.\[\]]+", key)[:2]
    tables = problem.document[part]
    table = tables[int(entry)] if isinstance(tables, list) else tables.get(entry)
    table = table if isinstance(table, dict) else {}
    if "at" in table:
        point = np.array([as_tuple(table["at"])])
        return point[:0] if np.isin(locate(mesh, point[0], key)[0], cells).any() else point
    place = read_place(table, key, problem.document, {})
    from app.fem.places import extent_of

    rows = extent_of(mesh, place, support=part == "supports").region.rows
    return mesh.points[rows[~np.isin(rows, mesh.vertices[cells]).all(axis=1)]].mean(axis=1)


def _median_values(problem: ProblemSpec, formula: Formula, points: Array) -> dict[str, Array]:
    """A formula's names at the points, with 1 for a quantity or a median of 0."""
    assert problem.model_spec
    sizes, medians = problem.variables.sizes, problem.model_spec.medians
    return {
        name: np.full((len(points), sizes.get(name, 1)), medians.get(name) or 1.0)
        for name in formula.names
    } | {axis: along[:, None] for axis, along in zip(COORDINATES, points.T, strict=False)}


def _region(spec: FieldSpec, mesh: MeshData) -> Region:
    """The region that the mesh's cells cover, along the field's axes."""
    mesh = replace(mesh, points=spec.turned(mesh.points))
    used = mesh.points[np.unique(mesh.cells)]
    lower, upper = used.min(axis=0), used.max(axis=0)
    widths = (upper - lower) / spec.length
    if not np.all((widths > 1e-30) & (widths < 1e6)):
        raise InputError("its length is out of all proportion to the mesh. Check the unit.")
    name = digest(mesh.cell_type, mesh.points, mesh.cells)
    return Region(name, lower, upper, partial(_even_rule, mesh))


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
    most = 8 * count + len(spans)
    while (cuts := np.ceil(spans / spacing - 1e-6).clip(1)).prod(axis=1).sum() > most:
        spacing *= 1.25
    kinds, owners = np.unique(cuts.astype(np.int64), axis=0, return_inverse=True)
    points, weights = [], []
    for index, kind in enumerate(kinds):
        part = replace(mesh, cells=mesh.cells[owners.ravel() == index])
        positions = _midpoints(kind, is_simplex=mesh.cell_type in _SIMPLICES)
        points.append(map_points(part, positions).reshape(-1, gdim))
        weights.append(determinants(part, positions).ravel() / len(positions))
    return np.vstack(points), np.concatenate(weights)


def _midpoints(cuts: Indices, *, is_simplex: bool) -> Array:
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
