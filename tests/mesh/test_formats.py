"""Every cell type in every format gives the same mesh, however the file was saved."""

import numpy as np
import pytest

from app.mesh import quadrature, select, select_cells
from app.support.errors import InputError
from tests.mesh.making import (
    GROUPS,
    RING_AREA,
    SHAPES,
    SQUARE,
    by_hand,
    export,
    facet_measure,
    load,
    measure,
    on,
    write,
)

FORMATS = {
    "text-4.msh": {},
    "binary-4.msh": {"Binary": 1},
    "parametric-4.msh": {"SaveParametric": 1},
    "text-2.msh": {"MshFileVersion": 2.2},
    "binary-2.msh": {"MshFileVersion": 2.2, "Binary": 1},
    "abaqus.inp": {},
}
ORDERS = {
    "first": {"ElementOrder": 1},
    "second": {"ElementOrder": 2},
    "serendipity": {"ElementOrder": 2, "SecondOrderIncomplete": 1},
}
POLYGON_AREA = 6 * np.sin(np.pi / 8)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("cell_type", SHAPES)
def test_all_formats_give_one_mesh_of_the_right_size(tmp_path, cell_type, order):
    first, *others = (
        load(export(tmp_path / name, SHAPES[cell_type], **options, **ORDERS[order]))
        for name, options in FORMATS.items()
    )
    assert (first.cell_type, first.degree) == (cell_type, ORDERS[order]["ElementOrder"])
    assert measure(first) == pytest.approx(POLYGON_AREA if order == "first" else RING_AREA, 1e-4)
    assert np.array_equal(np.unique(first.cells), np.arange(len(first.points)))
    assert quadrature(first, 4)[1].min() > 0
    for mesh in (first, *others):
        assert np.array_equal(mesh.cells, first.cells)
        assert mesh.points == pytest.approx(first.points, abs=1e-12)
        assert facet_measure(mesh, "base") == pytest.approx(1)
        assert len(select_cells(mesh, on("part"))) == len(mesh.cells)


@pytest.mark.parametrize("cell_type", ["quadrilateral", "hexahedron"])
def test_completed_cells_have_the_nodes_of_gmshs_complete_ones(tmp_path, cell_type):
    full = load(export(tmp_path / "a.msh", SHAPES[cell_type], **ORDERS["second"]))
    completed = load(export(tmp_path / "b.msh", SHAPES[cell_type], **ORDERS["serendipity"]))
    assert len(completed.points) == len(full.points)
    assert completed.points[completed.cells] == pytest.approx(full.points[full.cells], abs=1e-7)


@pytest.mark.parametrize("name", FORMATS)
def test_lines_of_second_order(tmp_path, name):
    script = """Point(1) = {3, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};
        Transfinite Curve{1} = 5; Physical Curve("bar") = {1};"""
    mesh = load(export(tmp_path / name, script, ElementOrder=2, **FORMATS[name]))
    assert mesh.points[mesh.cells[0], 0] == pytest.approx([1, 1.5, 1.25])
    assert measure(mesh) == pytest.approx(2)


@pytest.mark.parametrize("name", FORMATS)
def test_overlapping_groups_each_keep_all_their_members(tmp_path, name):
    mesh = load(export(tmp_path / name, SQUARE + GROUPS, **FORMATS[name]))
    assert facet_measure(mesh, "boundary") == pytest.approx(4)
    assert facet_measure(mesh, "left") == pytest.approx(1)
    assert len(select_cells(mesh, on("steel"))) == len(select_cells(mesh, on("all")))
    assert len(select_cells(mesh, on("steel", "all"))) == len(mesh.cells)
    assert measure(mesh) == pytest.approx(1)
    assert not any("twice" in note for note in mesh.notes)


@pytest.mark.parametrize("groups", ["", 'Physical Curve("left") = {4}; Mesh.SaveAll = 1;'])
def test_a_mesh_without_cell_groups_is_one_region(tmp_path, groups):
    assert measure(load(export(tmp_path / "a.msh", SQUARE + groups))) == pytest.approx(1)


def test_numbered_groups_stay_apart_though_they_share_an_elementary_tag(tmp_path):
    points = {1: (0, 0, 0), 2: (2, 0, 0), 3: (2, 1, 0), 4: (0, 1, 0)}
    elements = [(1, 300, 1, 2), (1, 400, 2, 3), (2, 100, 1, 2, 3), (2, 200, 1, 3, 4)]
    mesh = load(by_hand(tmp_path / "a.msh", points, elements))
    assert (facet_measure(mesh, 300), facet_measure(mesh, 400)) == (2, 1)
    assert len(select(mesh, on(100), 2)) == 1


@pytest.mark.parametrize("order", ORDERS)
def test_mixed_cells_are_split_into_triangles_that_fill_them(tmp_path, order):
    script = (
        SHAPES["quadrilateral"]
        + """Line(5) = {1, 2}; Line(6) = {5, 1}; Curve Loop(2) = {5, -4, 6};
        Plane Surface(2) = {2}; Physical Surface("core") = {2};"""
    )
    mesh = load(export(tmp_path / "a.msh", script, **ORDERS[order]))
    assert mesh.cell_type == "triangle"
    assert any("8 quadrilateral(s) are split" in note for note in mesh.notes)
    assert measure(mesh) == pytest.approx(POLYGON_AREA * 4 / 3 if order == "first" else np.pi, 1e-4)
    assert len(select_cells(mesh, on("part"))) == 16
    assert len(select_cells(mesh, on("part", "core"))) == len(mesh.cells)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("cell_type", SHAPES)
def test_units_numbering_and_unused_nodes_change_nothing(tmp_path, cell_type, scale):
    clean = load(export(tmp_path / "a.msh", SHAPES[cell_type]))
    random = np.random.default_rng(1)
    tags = 7 * random.permutation(len(clean.points)) + 5
    points = np.pad(clean.points, [(0, 0), (0, 3 - clean.dimension)]) * scale
    kind, around = {
        "triangle": (2, [2, 1, 0]),
        "quadrilateral": (3, [1, 0, 2, 3]),
        "tetrahedron": (4, [3, 1, 0, 2]),
        "hexahedron": (5, [4, 5, 7, 6, 0, 1, 3, 2]),
    }[cell_type]
    elements = [(kind, 1, *tags[cell[around]]) for cell in random.permutation(clean.cells)]
    nodes = dict(sorted(zip(tags, points, strict=True))) | {1: (1e6 * scale, 0, scale)}
    mesh = load(by_hand(tmp_path / "b.msh", nodes, elements))
    assert np.array_equal(mesh.cells, clean.cells)
    assert mesh.points / scale == pytest.approx(clean.points)


@pytest.mark.parametrize("name", ["a.msh", "a.inp"])
@pytest.mark.parametrize(
    ("encoding", "end"),
    [
        ("utf-8-sig", "\n"),
        ("utf-16", "\r\n"),
        ("utf-16-le", "\n"),
        ("cp1252", "\r\n"),
        ("utf-8", "\r"),
    ],
)
def test_encodings_and_line_ends(tmp_path, name, encoding, end):
    path = export(tmp_path / name, SQUARE + GROUPS)
    text = path.read_text().replace("left", "côté")
    path.write_bytes(text.replace("\n", end).encode(encoding))
    assert facet_measure(load(path), "côté") == pytest.approx(1)


def test_a_flat_mesh_off_the_plane_is_read_with_a_note(tmp_path):
    mesh = load(export(tmp_path / "a.msh", SQUARE + "Translate {0, 0, 5} {Surface{1};}"))
    assert measure(mesh) == pytest.approx(1)
    assert "z = 5" in mesh.notes[0]


def test_first_order_elements_get_straight_cells(tmp_path):
    mesh = load(export(tmp_path / "a.msh", SHAPES["triangle"], ElementOrder=2), order=1)
    assert (mesh.degree, measure(mesh)) == (1, pytest.approx(POLYGON_AREA))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", SHAPES)
def test_refining_a_file_keeps_its_shape_and_its_groups(tmp_path, cell_type, order):
    path = export(tmp_path / "a.msh", SHAPES[cell_type], ElementOrder=order)
    coarse, fine = load(path), load(path, refine=2)
    assert len(fine.cells) == len(coarse.cells) * 4**coarse.dimension
    assert measure(fine) == pytest.approx(measure(coarse), 1e-9)
    assert facet_measure(fine, "base") == pytest.approx(1)
    assert len(select_cells(fine, on("part"))) == len(fine.cells)
    assert not fine.follows_geometry
    assert len(fine.notes) == 1


def test_too_many_refinements_are_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="limit is 10,000,000"):
        load(export(tmp_path / "a.msh", SQUARE), refine=12)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.stl", "solid", "must end in one of .geo, .step"),
        ("a.msh", "", "not a gmsh mesh"),
        ("a.msh", SQUARE, "not a gmsh mesh"),
        ("a.msh", "$MeshFormat\n4 0 8\n$EndMeshFormat\n", "4.1 or 2.2"),
        ("a.inp", "nothing", r"no \*NODE"),
    ],
)
def test_other_files_are_refused_by_name(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load(write(tmp_path / name, text))


def test_a_missing_file_and_parameters_for_a_finished_mesh(tmp_path):
    with pytest.raises(InputError, match="no such mesh file"):
        load(tmp_path / "a.msh")
    with pytest.raises(InputError, match=r"only a \.geo file takes parameters"):
        load(export(tmp_path / "a.msh", SQUARE), parameters={"size": 1})
