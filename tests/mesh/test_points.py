"""Finding points in curved cells."""

import numpy as np
import pytest

from app.mesh import boundary_distance, locate, nearest_gauss_point
from app.mesh.mapping import map_points
from app.support.errors import InputError
from tests.conftest import ROOT
from tests.mesh.making import SHAPES, export, load


@pytest.fixture(params=SHAPES)
def ring(request, tmp_path):
    def make(order=2, scale=1):
        script = SHAPES[request.param]
        return load(export(tmp_path / "a.msh", script, ElementOrder=order, ScalingFactor=scale))

    return make


def polar(mesh, radius, angle):
    return np.array([radius * np.cos(angle), radius * np.sin(angle), 0.3])[: mesh.dimension]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_reference_coordinates_map_back_to_the_point(ring, scale):
    mesh, random = ring(scale=scale), np.random.default_rng(1)
    for radius, angle in random.uniform((1.001, 0), (1.999, np.pi / 2), (20, 2)):
        point = scale * polar(mesh, radius, angle)
        cells, positions = locate(mesh, point, "at")
        assert map_points(mesh, positions)[cells[0], 0] == pytest.approx(point, abs=1e-9 * scale)


def test_a_vertex_belongs_to_all_its_cells(ring):
    mesh = ring()
    for vertex in np.unique(mesh.vertices)[::3]:
        cells, _ = locate(mesh, mesh.points[vertex].round(7), "at")
        assert cells.tolist() == np.flatnonzero((mesh.vertices == vertex).any(axis=1)).tolist()


@pytest.mark.parametrize("order", [1, 2])
def test_points_on_the_true_curved_boundary_are_accepted(ring, order):
    mesh = ring(order)
    for radius in (1, 2):
        for angle in np.linspace(0, np.pi / 2, 11):
            point = polar(mesh, radius, angle)
            cells, positions = locate(mesh, point, "at")
            found = map_points(mesh, positions)[cells[0], 0]
            assert np.linalg.norm(found - point) < (0.04 if order == 1 else 2e-4)


@pytest.mark.parametrize(("radius", "distance"), [(0.98, "0.02"), (2.03, "0.03"), (30, "28")])
def test_a_point_in_the_hole_or_outside_is_refused_with_its_distance(ring, radius, distance):
    mesh = ring()
    with pytest.raises(InputError, match=f"at: .*outside the mesh, at a distance of {distance}\\."):
        locate(mesh, polar(mesh, radius, np.pi / 16), "at")


def test_the_distance_to_a_curved_boundary(ring):
    mesh = ring()
    assert boundary_distance(mesh, polar(mesh, 1.1, 0.7)) == pytest.approx(0.1, abs=1e-4)


def test_the_wrong_number_of_coordinates(ring):
    with pytest.raises(InputError, match="1 coordinate"):
        locate(ring(), [1.5], "at")


@pytest.mark.parametrize(("y", "expected"), [(0.18, 0.1820155), (0.14, 0.1379845)])
def test_the_plates_tied_gauss_points_go_to_the_greater_coordinates(y, expected):
    mesh = load(ROOT / "meshes" / "plate.geo")
    assert (len(mesh.cells), mesh.cell_type) == (288, "quadrilateral")
    _, _, position = nearest_gauss_point(mesh, (0.16, y), 2, "at")
    assert position == pytest.approx([0.1609409, expected], abs=1e-7)
