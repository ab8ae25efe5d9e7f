"""Materials whose borders cut cells, that hardly change their volume, expand, or have a grain."""

import numpy as np
import pytest

from app.fem.model import Model
from tests.fem.models import box, bulge, describe, quarter_ring, responses, rollers, solve

slow = pytest.mark.slow


def at(point, *quantities):
    return {quantity: {"quantity": quantity, "at": point} for quantity in quantities}


def elastic(*moduli, poisson=0):
    return [{"young": young, "poisson": poisson} for young in moduli]


@pytest.mark.parametrize(
    ("physics", "cell_type"),
    [("plane-strain", "quadrilateral"), pytest.param("solid", "hexahedron", marks=slow)],
)
def test_a_soft_layer_within_cells_is_exact_in_series_and_side_by_side(physics, cell_type):
    """The cells are a quarter thick, and the layer is a thousand times as soft as the rest."""
    mesh = box(cell_type, 4)
    for axis, force in (("x", 1 / (0.6 / 1000 + 0.4)), ("y", 600.4)):
        stiff, soft = elastic(1000, 1)
        found = solve(
            mesh,
            physics,
            materials=[stiff, soft | {"where": f"0.2 < {axis} < 0.6"}],
            supports=[*rollers(mesh.dimension), {"where": "x == 1", "x": 1}],
            responses={
                "force": {"quantity": "reaction-x", "where": "x == 1"},
                "soft": {"quantity": "stress-xx", "where": f"0.2 < {axis} < 0.6", "reduce": "max"},
                "stiff": {"quantity": "stress-xx", "where": f"{axis} > 0.6", "reduce": "mean"},
            },
        )
        stresses = [force, force] if axis == "x" else [1, 1000]
        assert list(found.values()) == pytest.approx([force, *stresses], rel=1e-6)


def test_a_soft_layer_across_an_irregular_mesh():
    """It is under four cells thick, and a hundred times as soft."""
    found = solve(
        box("triangle", 12, warp=bulge),
        "plane-strain",
        materials=[*elastic(1), elastic(0.01)[0] | {"where": "0.33 < y < 0.63"}],
        supports=rollers(2),
        loads=[{"where": "y == 1", "pressure": -1}],
        responses={"top": {"quantity": "displacement-y", "where": "y == 1", "reduce": "mean"}},
    )
    assert found["top"] == pytest.approx(30.7, rel=0.03)


def test_a_peak_on_the_border_of_two_materials_is_not_averaged_away():
    """The stiff half's stress is 30 y, and so greatest where it ends."""
    stiff, soft = elastic(30, 1)
    found = solve(
        box("quadrilateral"),
        "plane-stress",
        materials=[soft, stiff | {"where": "y < 0.5"}],
        supports=[
            *rollers(1),
            {"where": "x == 0 and y == 0", "y": 0},
            {"where": "x == 1", "x": "y"},
        ],
        responses={"peak": {"quantity": "stress-xx", "reduce": "max"}}
        | {"thin": {"quantity": "stress-xx", "where": "0.2 < y < 0.3", "reduce": "max"}},
    )
    assert found == pytest.approx({"peak": 15, "thin": 9}, rel=1e-4)


def test_three_materials_in_one_cell_conduct_in_series_with_a_warning():
    spec = describe(
        "heat",
        materials=[
            {"where": "x < 0.3", "conductivity": 5},
            {"where": "0.3 < x < 0.31", "conductivity": 0.01},
            {"where": "x > 0.31", "conductivity": 2},
        ],
        supports=[{"where": "x == 0", "temperature": 0}],
        loads=[{"where": "x == 1", "flux": 1}],
        responses=at((1,), "temperature") | at((0.305,), "gradient-x", "flux-x"),
    )
    model = Model(spec, box("interval", 8))
    assert model.median_values == pytest.approx([0.3 / 5 + 1 + 0.69 / 2, 100, -1])
    thin, *reads = (message for _, message in model.warnings)
    assert thin.startswith("materials[1]") and "too thin" in thin
    assert ["border cuts" in message for message in reads] == [True, True]


def test_a_round_insulation_in_a_mesh_that_ignores_it():
    found = solve(
        box(
            "triangle",
            (12, 9),
            warp=lambda p: quarter_ring(p + 0.06 * np.sin(np.pi * p).prod(1)[:, None] * [1, 0]),
        ),
        "heat",
        materials=[{"conductivity": 50}, {"where": "x**2 + y**2 > 1.62**2", "conductivity": 1}],
        supports=[
            {"where": f"abs(sqrt(x**2 + y**2) - {r}) < 1e-4", "temperature": r} for r in (1, 2)
        ],
        responses={"flow": {"quantity": "heat-flow", "where": "x**2 + y**2 < 1.001"}},
    )
    resistance = np.log(1.62) / 50 + np.log(2 / 1.62)
    assert found["flow"] == pytest.approx(np.pi / 2 / resistance, rel=0.02)


@pytest.mark.parametrize(
    ("cell_type", "cells", "order", "element"),
    [
        ("triangle", 8, 2, "lagrange"),
        ("triangle", 24, 1, "lagrange"),
        pytest.param("quadrilateral", 8, 2, "lagrange", marks=slow),
        pytest.param("quadrilateral", 8, 2, "serendipity", marks=slow),
        pytest.param("quadrilateral", 24, 1, "lagrange", marks=slow),
        pytest.param("tetrahedron", (8, 8, 1), 2, "lagrange", marks=slow),
        pytest.param("tetrahedron", (24, 24, 1), 1, "lagrange", marks=slow),
        pytest.param("hexahedron", (6, 6, 1), 2, "serendipity", marks=slow),
        pytest.param("hexahedron", (24, 24, 1), 1, "lagrange", marks=slow),
    ],
)
def test_a_rubber_tube_follows_lame(cell_type, cells, order, element):
    """In pascals, with a pressure of 3e5 in the bore."""
    mesh = box(
        cell_type, cells, order=order, warp=lambda p: quarter_ring(p) * [1, 1, 0.1][: p.shape[1]]
    )
    ends = [{"where": "z == 0 or z == 0.1", "z": 0}] * (mesh.dimension == 3)
    found = solve(
        mesh,
        "solid" if ends else "plane-strain",
        materials=elastic(1e7, poisson=0.5),
        supports=rollers(2) + ends,
        loads=[{"where": "x**2 + y**2 == 1", "pressure": 3e5}],
        responses=at((1, 0, 0)[: mesh.dimension], "displacement-x")
        | {"hoop": {"quantity": "stress-yy", "where": "x == y", "reduce": "mean"}}
        | {"along": {"quantity": "stress-zz", "reduce": "mean"}},
        element=element,
    )
    assert list(found.values()) == pytest.approx([1.5 * 4e5 / 1e7, 1e5, 1e5], rel=0.01)


def test_undrained_layers_under_their_weight_and_a_squeeze():
    """The pressure grows with depth, and jumps where the stiffness does, also within cells."""
    clay, rock, sand = *elastic(3, 30, poisson=0.49999), {"young": 7, "poisson": 0}
    spec = describe(
        "plane-strain",
        materials=[clay, rock | {"where": "y < 0.25"}, sand | {"where": "y > 0.7"}],
        supports=[*rollers(2), {"where": "x == 1", "x": -0.01}],
        loads=[{"where": "y < 0.5", "body_force": [0, -2]}],
        responses={
            f"{y}": {"quantity": "stress-xx", "at": (0.4, y)} for y in (0, 0.24, 0.26, 0.69, 0.71)
        },
    )
    expected = [-1 - 0.4, -0.52 - 0.4, -0.48 - 0.04, -0.04, -0.07]
    assert Model(spec, box("triangle", 4)).median_values[:3] == pytest.approx(
        expected[:3], rel=0.02
    )
    assert Model(spec, box("quadrilateral", 4)).median_values == pytest.approx(expected, rel=1e-3)


@slow
def test_a_hollow_sphere_whose_poissons_ratio_is_only_rarely_high():
    spec = describe(
        "axisymmetric",
        variables={"nu": 0.3},
        ranges={"nu": (0.1, 0.4999)},
        materials=elastic(100, poisson="nu"),
        supports=[{"where": "y == 0", "y": 0}],
        loads=[{"where": "x**2 + y**2 == 1", "pressure": 7}],
        responses=at((1, 0), "stress-zz"),
    )
    model = Model(spec, box("triangle", (20, 12), warp=quarter_ring))
    assert responses(model, {"nu": [-0.2, 0.3, 0.4999]})[:, 0] == pytest.approx([5] * 3, rel=0.02)


@pytest.mark.parametrize("poisson", [0.3, pytest.param(0.499, marks=slow)])
def test_a_pipe_that_is_hot_inside(poisson):
    """With a logarithmic temperature, and ends that are held: radii 1 and 2."""
    found = solve(
        box("triangle", (24, 1), warp=lambda points: points * [1, 0.05] + [1, 0]),
        "axisymmetric",
        reference_temperature=20,
        materials=[{"young": 200, "poisson": poisson, "expansion": 1e-3, "conductivity": 4}],
        supports=[
            {"where": "y == 0 or y == 0.05", "y": 0},
            {"where": "x == 1", "temperature": 120},
            {"where": "x == 2", "temperature": 20},
        ],
        responses=at((1, 0), "stress-zz", "flux-x")
        | {"flow": {"quantity": "heat-flow", "where": "x == 2"}},
    )
    hoop = 200 * 1e-3 * 100 / (2 * (1 - poisson)) * (1 / np.log(2) - 8 / 3)
    flux = 4 * 100 / np.log(2)
    assert list(found.values()) == pytest.approx([hoop, flux, 0.1 * np.pi * flux], rel=3e-3)


@pytest.mark.parametrize("physics", ["plane-stress", "plane-strain"])
def test_a_bar_between_walls_that_is_warmed_in_part(physics):
    """The warm part is a material of its own, or only a part of one. It ends within a cell."""
    steel = {"young": 200, "poisson": 0, "expansion": 1e-3}
    for materials in ([steel], [{"young": 200, "poisson": 0}, steel | {"where": "x < 0.6"}]):
        found = solve(
            box("quadrilateral", 4),
            physics,
            materials=materials,
            supports=[*rollers(2), {"where": "x == 1", "x": 0}],
            loads=[{"where": "x < 0.6", "temperature_change": 50}],
            responses={"force": {"quantity": "reaction-x", "where": "x == 1"}}
            | at((0.2, 0.5), "stress-zz"),
        )
        across = -10 * (physics == "plane-strain")
        assert list(found.values()) == pytest.approx([-6, across], abs=1e-6)


@pytest.mark.parametrize("cell_type", ["triangle", pytest.param("tetrahedron", marks=slow)])
def test_principal_conductivities_at_an_angle(cell_type):
    mesh = box(cell_type)
    axes, principal = "xyz"[: mesh.dimension], [4, 0.5, 2][: mesh.dimension]
    turn = np.array([[np.sqrt(3) / 2, -0.5, 0], [0.5, np.sqrt(3) / 2, 0], [0, 0, 1]])
    turn, gradient = turn[: len(axes), : len(axes)], np.arange(1, len(axes) + 1)
    temperature = " + ".join(f"{g} * {axis}" for g, axis in zip(gradient, axes, strict=True))
    found = solve(
        mesh,
        "heat",
        materials=[{"conductivity": principal, "angle": 30}],
        supports=[{"where": f"{a} == 0 or {a} == 1", "temperature": temperature} for a in axes],
        responses=at((0.3,) * len(axes), *(f"{q}-{a}" for q in ("gradient", "flux") for a in axes)),
    )
    flux = -turn @ np.diag(principal) @ turn.T @ gradient
    assert list(found.values()) == pytest.approx([*gradient, *flux])
