"""Local refinement conforms, keeps shapes and groups, and follows a script's geometry."""

from dataclasses import replace

import numpy as np
import pytest

from app.mesh import load_mesh, select, select_cells, split_cells, write_msh
from app.mesh.mapping import determinants, edge_lengths
from app.mesh.reference import node_positions
from app.mesh.spec import MeshSpec
from app.mesh.validity import check_connections
from tests.mesh.making import (
    RING_AREA,
    SHAPES,
    SQUARE,
    export,
    facet_measure,
    load,
    measure,
    on,
    where,
    write,
)

BORE = {2: 'Physical Curve("bore") = {4};', 3: 'Physical Surface("bore") = {new[5]};'}


def with_bore(cell_type):
    return SHAPES[cell_type] + BORE[3 if cell_type.endswith("hedron") else 2]


def near(mesh, point, count):
    centres = mesh.points[mesh.vertices].mean(axis=1)
    return np.linalg.norm(centres - point[: mesh.dimension], axis=1).argsort()[:count]


def quality(mesh):
    sizes = determinants(mesh, node_positions(mesh.cell_type, 1)).min(axis=1)
    return (sizes / edge_lengths(mesh).max(axis=1) ** mesh.dimension).min()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", SHAPES)
def test_any_marks_give_a_conforming_mesh_of_the_same_part(tmp_path, cell_type, order):
    spec = MeshSpec(
        file=export(tmp_path / "a.msh", SHAPES[cell_type], ElementOrder=order), order=order
    )
    first = mesh = load_mesh(spec)
    random = np.random.default_rng(3)
    for _ in range(3):
        spec = split_cells(spec, mesh, random.choice(len(mesh.cells), 2))
        count, mesh = len(mesh.cells), load_mesh(spec)
        assert len(mesh.cells) > count
        assert check_connections(mesh) == (None, [])
    assert (mesh.cell_type, mesh.degree) == (cell_type, order)
    assert measure(mesh) == pytest.approx(measure(first), 1e-8)
    assert facet_measure(mesh, "base") == pytest.approx(1)
    assert len(select_cells(mesh, on("part"))) == len(mesh.cells)
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_refining_at_a_point_stays_local_and_keeps_the_cells_shape(tmp_path, cell_type):
    spec = MeshSpec(file=export(tmp_path / "a.msh", SHAPES[cell_type]), order=1)
    first = mesh = load_mesh(spec)
    for _ in range(8):
        spec = split_cells(spec, mesh, (mesh.vertices == len(mesh.points) - 1).any(axis=1))
        mesh = load_mesh(spec)
    assert edge_lengths(mesh).max(axis=1).min() < edge_lengths(first).max() / 200
    assert len(mesh.cells) < 20 * len(first.cells)
    assert quality(mesh) > quality(first) / 4


def test_a_bar(tmp_path):
    script = (
        "Point(1) = {0, 0, 0}; Point(2) = {4, 0, 0}; Line(1) = {1, 2}; Transfinite Curve{1} = 3;"
    )
    script += 'Physical Curve("bar") = {1}; Physical Point("end") = {2};'
    spec = MeshSpec(file=export(tmp_path / "a.msh", script))
    mesh = load_mesh(split_cells(spec, load_mesh(spec), [1]))
    assert mesh.points.ravel() == pytest.approx([0, 2, 3, 4])
    assert select(mesh, on("end"), 0).tolist() == [[3]]


def test_all_cells_marked_is_uniform_refinement_and_none_is_no_change(tmp_path):
    spec = MeshSpec(file=export(tmp_path / "a.msh", SHAPES["tetrahedron"]))
    mesh = load_mesh(spec)
    fine = load_mesh(split_cells(spec, mesh, np.ones(len(mesh.cells), dtype=bool)))
    assert np.array_equal(fine.cells, load(spec.file, refine=1).cells)
    assert split_cells(spec, mesh, []) == spec


@pytest.mark.parametrize(
    ("cell_type", "order", "turn"),
    [
        ("triangle", 1, ""),
        ("quadrilateral", 2, "Rotate {{1, 0, 0}, {0, 3, 0}, Pi / 2} {Surface{1}; Point{1};}"),
        ("tetrahedron", 2, ""),
        ("hexahedron", 1, ""),
    ],
)
def test_new_nodes_lie_on_the_true_boundary(tmp_path, cell_type, order, turn):
    path = write(tmp_path / "a.geo", with_bore(cell_type) + turn)
    spec = MeshSpec(file=path, order=order, scale=10)
    first = mesh = load_mesh(spec)
    centre = first.points.min(axis=0)[:2]
    for _ in range(2):
        spec = split_cells(spec, mesh, near(mesh, np.array([*centre + 7, 5]), 3))
        mesh = load_mesh(spec)
    before, after = (select(each, on("bore"), mesh.dimension - 1) for each in (first, mesh))
    assert len(after) > len(before) + 2
    radii = np.linalg.norm(mesh.points[after, :2] - centre, axis=2)
    assert radii == pytest.approx(10, 1e-8)
    assert mesh.notes == first.notes
    if order == 1:
        curved = load_mesh(replace(spec, order=2))
        assert measure(curved) == pytest.approx(RING_AREA * 10**mesh.dimension, 1e-4)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_a_given_mesh_keeps_its_arcs_and_the_conditions_on_them(tmp_path, cell_type, order):
    spec = MeshSpec(file=export(tmp_path / "a.msh", with_bore(cell_type), ElementOrder=order))
    mesh = load_mesh(spec)
    for _ in range(3):
        spec = split_cells(spec, mesh, np.arange(len(mesh.cells)))
        mesh = load_mesh(spec)
    assert measure(mesh) == pytest.approx(RING_AREA, 1e-4)
    assert len(select(mesh, where("x**2 + y**2 == 1"), 1)) == len(select(mesh, on("bore"), 1)) == 32


def test_a_lone_kink_is_not_rounded(tmp_path):
    roof = """Point(5) = {0.5, 1.05, 0, size}; Line(5) = {3, 5}; Line(6) = {5, 4};
        Curve Loop(2) = {5, 6, -3}; Plane Surface(2) = {2};"""
    spec = MeshSpec(file=export(tmp_path / "a.msh", SQUARE + roof))
    mesh = load_mesh(split_cells(spec, load_mesh(spec), [0]))
    assert (mesh.degree, measure(mesh)) == (1, pytest.approx(1.025))


def test_cells_too_thin_to_follow_the_boundary_stay_valid(tmp_path):
    thin = "Transfinite Curve{1, -3} = 3 Using Progression 200;"
    spec = MeshSpec(file=write(tmp_path / "a.geo", SHAPES["triangle"] + thin), order=1)
    mesh = load_mesh(spec)
    mesh = load_mesh(split_cells(spec, mesh, np.arange(len(mesh.cells))))
    assert check_connections(mesh) == (None, [])
    assert "too thin" in mesh.notes[-1]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", SHAPES)
def test_a_stored_mesh_is_read_back_the_same(tmp_path, cell_type, order):
    script = with_bore(cell_type) + "Physical Point(7) = {2};"
    mesh = load(export(tmp_path / "a.msh", script, ElementOrder=order))
    write_msh(mesh, tmp_path / "b.msh")
    again = load(tmp_path / "b.msh")
    assert np.array_equal(again.points, mesh.points)
    assert np.array_equal(again.cells, mesh.cells)
    assert again.notes == mesh.notes
    for ours, theirs in zip(again.groups, mesh.groups, strict=True):
        assert (ours.name, ours.number) == (theirs.name, theirs.number)
        assert np.array_equal(ours.entities, theirs.entities)
