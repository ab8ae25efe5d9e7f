"""Prisms, pyramids, collapsed cells and mixtures become simplices that fill them."""

import numpy as np
import pytest

from app.mesh import select_cells
from app.mesh.validity import check_connections
from tests.mesh.making import RING_AREA, SHAPES, by_hand, export, facet_measure, load, measure, on
from tests.mesh.test_formats import ORDERS, POLYGON_AREA

PRISMS = SHAPES["hexahedron"].replace("Recombine Surface{1};", "")
# Bricks, beside them a core of prisms, and on the bricks tetrahedra over pyramids.
MIXED = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Point(5) = {2, 0, 0}; Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {2, 5}; Line(6) = {5, 3}; Transfinite Curve{1:6} = 3; Mesh.MeshSizeMin = 0.5;
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Transfinite Surface{1}; Recombine Surface{1};
Curve Loop(2) = {5, 6, -2}; Plane Surface(2) = {2};
low[] = Extrude {0, 0, 1} {Surface{1, 2}; Layers{2}; Recombine;};
top[] = Extrude {0, 0, 1} {Surface{low[0]};};
Physical Volume("bricks") = {1}; Physical Volume("rest") = {2, 3}; Physical Surface("base") = {1};
"""


@pytest.mark.parametrize("order", ORDERS)
def test_prisms_keep_their_curved_shape(tmp_path, order):
    mesh = load(export(tmp_path / "a.msh", PRISMS, **ORDERS[order]))
    assert (mesh.cell_type, len(mesh.cells)) == ("tetrahedron", 96)
    assert measure(mesh) == pytest.approx(POLYGON_AREA if order == "first" else RING_AREA, 1e-3)
    assert facet_measure(mesh, "base") == pytest.approx(1)
    assert "32 prism(s) are split" in mesh.notes[0]


@pytest.mark.parametrize("order", ORDERS)
def test_all_solids_together_meet_face_to_face(tmp_path, order):
    mesh = load(export(tmp_path / "a.msh", MIXED, **ORDERS[order]))
    assert all(f"{name}(s)" in mesh.notes[0] for name in ("hexahedron", "prism", "pyramid"))
    assert check_connections(mesh) == (None, [])
    assert (measure(mesh), facet_measure(mesh, "base")) == pytest.approx((2.5, 1))
    assert len(select_cells(mesh, on("bricks"))) == 48
    assert len(select_cells(mesh, on("bricks", "rest"))) == len(mesh.cells)
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))


@pytest.mark.parametrize(
    ("element", "size"),
    [
        ((3, 1, 1, 2, 3, 3), 1 / 2),
        ((5, 1, 1, 2, 3, 3, 5, 6, 7, 7), 1 / 2),
        ((5, 1, 1, 1, 2, 3, 5, 5, 6, 7), 1 / 2),
        ((5, 1, 1, 2, 3, 4, 5, 5, 5, 5), 1 / 3),
        ((5, 1, 1, 2, 4, 4, 5, 5, 5, 5), 1 / 6),
    ],
)
def test_collapsed_cells(tmp_path, element, size):
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    mesh = load(by_hand(tmp_path / "a.msh", dict(enumerate(corners, 1)), [element]))
    assert measure(mesh) == pytest.approx(size)


def test_a_first_order_cell_takes_the_mid_side_nodes_of_its_neighbour(tmp_path):
    corners = [(0, 0), (1, 0), (0, 1), (1, 1), (0.5, 0), (0.55, 0.55), (0, 0.5)]
    points = {tag: (*corner, 0) for tag, corner in enumerate(corners, 1)}
    mesh = load(by_hand(tmp_path / "a.msh", points, [(9, 1, 1, 2, 3, 5, 6, 7), (2, 1, 2, 4, 3)]))
    assert (len(mesh.points), measure(mesh)) == (9, pytest.approx(1))
