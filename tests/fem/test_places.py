"""A condition covers its true region, wherever its border runs."""

import numpy as np
import pytest

from app.fem.places import cover, extent_of, support_warnings
from app.mesh.spec import Place
from app.problem.formula import parse_formula
from app.support.errors import InputError
from tests.fem.models import box, bulge, quarter_ring


def where(condition):
    return Place(key="place", where=parse_formula(condition))


def size(mesh, condition, dimension=None):
    region = cover(mesh, where(condition), mesh.dimension if dimension is None else dimension)
    return region.sites(4).weights.sum()


@pytest.mark.parametrize(
    "cell_type", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_any_box_has_its_volume_and_moments(cell_type):
    mesh, rng = box(cell_type, 3), np.random.default_rng(0)
    for _ in range(4 - mesh.dimension):
        low, high = np.sort(rng.random((2, mesh.dimension)), axis=0)
        sides = zip("xyz", low, high, strict=False)
        condition = " and ".join(f"{a} <= {axis} <= {b}" for axis, a, b in sides)
        sites = cover(mesh, where(condition), mesh.dimension).sites(2)
        assert np.all((low <= sites.points) & (sites.points <= high))
        assert sites.weights.sum() == pytest.approx(np.prod(high - low), rel=1e-9)
        squares = sites.weights @ sites.points**2 / sites.weights.sum()
        assert squares == pytest.approx((high**3 - low**3) / (high - low) / 3, rel=1e-9)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(
    ("condition", "area"),
    [
        ("(x - 0.4)**2 + (y - 0.55)**2 < 0.09", 0.09 * np.pi),
        ("(x - 0.21)**2 + (y - 0.07)**2 < 1e-4", 1e-4 * np.pi),
        ("not (x - 0.21)**2 + (y - 0.07)**2 < 1e-3", 1 - 1e-3 * np.pi),
        ("abs(y - 0.3 - 0.2 * x) < 1e-3", 2e-3),
        ("x < 0.2 or abs(x - 0.9) < 0.01", 0.22),
        ("y < sqrt(0.64 - x**2)", 0.16 * np.pi),
        ("y < 0.5 + 0.1 * sin(2 * pi * x)", 0.5),
    ],
)
def test_curved_borders_and_features_smaller_than_a_cell(cell_type, condition, area):
    assert size(box(cell_type, 3, warp=bulge), condition) == pytest.approx(area, rel=1e-3)


@pytest.mark.slow
def test_a_ball_and_a_round_patch_on_a_solid():
    mesh = box("tetrahedron", 3, order=1)
    ball = "(x - 0.5)**2 + (y - 0.4)**2 + (z - 0.6)**2 < 0.09"
    assert size(mesh, ball) == pytest.approx(0.036 * np.pi, rel=5e-3)
    patch = "z == 1 and (x - 0.5)**2 + (y - 0.4)**2 < 0.01"
    assert size(mesh, patch, 2) == pytest.approx(0.01 * np.pi, rel=1e-4)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("surface", ["{r} == 2", "{r} > 1.999", "abs({r} - 2) < 1e-4"])
def test_a_curved_face_is_selected_although_the_mesh_only_approximates_it(order, surface):
    surface = surface.format(r="sqrt(x**2 + y**2)")
    for mesh in (
        box(kind, 8, order=order, warp=quarter_ring) for kind in ("triangle", "hexahedron")
    ):
        facets = mesh.dimension - 1
        assert size(mesh, surface, facets) == pytest.approx(np.pi, rel=2e-3)
        assert size(mesh, f"{surface} and y < 1", facets) == pytest.approx(np.pi / 3, rel=5e-3)


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_a_border_that_the_mesh_follows_cuts_no_cell(cell_type):
    mesh = box(cell_type, 4, order=1, warp=quarter_ring)
    for condition in ("x**2 + y**2 <= 2.25", "x**2 + y**2 > 2.25", "x >= y"):
        shares = cover(mesh, where(condition), mesh.dimension).shares
        assert shares.tolist() == [1] * (len(mesh.cells) // 2)


@pytest.mark.parametrize(
    ("condition", "dimension", "expected"),
    [
        ("x > 0.3", 3, 0.7),
        ("0.3 < x < 0.301", 3, 0.001),
        ("x == 1 and y > 0.3", 2, 0.7),
        ("x > 0.999 and y > 0.3", 2, 0.7),
        ("x == 0.5", 2, 1),
        ("x == 0.37", 2, 1),
        ("x == y", 2, np.sqrt(2)),
        ("x + 2 * y == 1", 2, np.sqrt(1.25)),
        ("x == 0.37 and z == 1", 1, 1),
        ("x == 1 and y == 1 and z < 0.3", 1, 0.3),
        ("x > 0.999 and y > 0.999 and z > 0.999", 0, 1),
    ],
)
def test_a_place_has_its_own_dimension(condition, dimension, expected):
    for cell_type in ("tetrahedron", "hexahedron"):
        extent = extent_of(box(cell_type, order=1), where(condition))
        assert extent.dimension == dimension
        assert extent.sites(2).weights.sum() == pytest.approx(expected, rel=1e-6)


def test_a_place_outside_the_mesh_is_refused():
    with pytest.raises(InputError, match="no cell"):
        size(box("triangle"), "x > 2")


@pytest.mark.parametrize(
    ("condition", "warns"),
    [("y == 0 and x <= 0.5", False), ("y < 0.001", False), ("y == 0 and x <= 0.6", True)],
)
def test_a_support_whose_border_falls_between_nodes(condition, warns):
    assert bool(support_warnings(box("triangle", 4), where(condition))) == warns


def test_a_condition_that_repeats_and_jumps_at_nodes():
    assert size(box("interval", 4), "x % 0.5 < 0.1") == pytest.approx(0.2, rel=1e-3)
    assert size(box("interval", 4), "x % 0.5 < 0.4") == pytest.approx(0.8, rel=1e-3)
