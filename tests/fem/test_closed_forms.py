"""Each support, load and response against a solution that is known."""

import numpy as np
import pytest

from tests.fem.models import box, rollers, solve

YOUNG, POISSON = 200.0, 0.25
STEEL = [{"young": YOUNG, "poisson": POISSON}]
QUADS = {"element": "serendipity"}


def at(point, *quantities):
    return {quantity: {"quantity": quantity, "at": point} for quantity in quantities}


def check(expected, point, mesh, physics, responses=None, rel=1e-7, **tables):
    """What `responses` does not define is a quantity at `point`."""
    responses = at(point, *expected) | (responses or {})
    found = solve(mesh, physics, responses=responses, **tables)
    assert found == pytest.approx(expected, rel=rel, abs=1e-8)


def test_a_thin_plate_under_traction():
    expected = {
        "displacement-x": 0.3 * 10 / YOUNG,
        "displacement-y": -0.7 * POISSON * 10 / YOUNG,
        "stress-xx": 10,
        "stress-zz": 0,
        "principal-stress-1": 10,
        "principal-stress-3": 0,
        "von-mises": 10,
        "force": -10 * 0.02,
    }
    check(
        expected,
        (0.3, 0.7),
        box("quadrilateral"),
        "plane-stress",
        {"force": {"quantity": "reaction-x", "where": "x == 0"}},
        thickness=0.02,
        materials=STEEL,
        supports=rollers(2),
        loads=[{"where": "x == 1", "traction": [10, 0]}],
        **QUADS,
    )


def test_a_prism_under_pressure_has_a_stress_along_it():
    expected = {
        "displacement-y": -0.7 * 10 * (1 - POISSON**2) / YOUNG,
        "stress-yy": -10,
        "stress-zz": -10 * POISSON,
        "principal-stress-1": 0,
        "principal-stress-2": -10 * POISSON,
        "principal-stress-3": -10,
        "von-mises": 10 * np.sqrt(1 - POISSON + POISSON**2),
    }
    loads = [{"where": "y == 1", "pressure": 10}]
    tables = {"materials": STEEL, "supports": rollers(2), "loads": loads}
    check(expected, (0.3, 0.7), box("triangle"), "plane-strain", **tables)


def test_prescribed_displacements_give_every_stress_of_a_solid():
    gradient = np.random.default_rng(0).normal(size=(3, 3)) / 100
    strain = (gradient + gradient.T) / 2
    stress = YOUNG / (1 + POISSON) * strain
    stress += POISSON / (1 - 2 * POISSON) * np.trace(stress) * np.eye(3)
    principal = np.linalg.eigvalsh(stress)[::-1]
    point = (0.3, 0.4, 0.6)
    expected = {
        **{f"displacement-{a}": value for a, value in zip("xyz", gradient @ point, strict=True)},
        **{f"stress-{'xyz'[i]}{'xyz'[j]}": stress[i, j] for i in range(3) for j in range(i, 3)},
        **{f"principal-stress-{k + 1}": principal[k] for k in range(3)},
        "von-mises": np.linalg.norm(principal - np.roll(principal, 1)) / np.sqrt(2),
    }
    values = {
        axis: f"{a} * x + {b} * y + {c} * z"
        for axis, (a, b, c) in zip("xyz", gradient, strict=True)
    }
    supports = [{"where": f"{axis} == {end}", **values} for axis in "xyz" for end in (0, 1)]
    check(expected, point, box("tetrahedron"), "solid", materials=STEEL, supports=supports)


def test_a_column_under_its_own_weight_with_every_reduction():
    """The stress is -6 (1 - z), and the displacement -6 (z - z^2 / 2) / E."""
    responses = {
        "weight": {"quantity": "reaction-z", "where": "z == 0"},
        "mean": {"quantity": "stress-zz", "reduce": "mean"},
        "integral": {"quantity": "displacement-z", "reduce": "integral"},
        "face": {"quantity": "stress-zz", "where": "x == 1", "reduce": "integral"},
        "edge": {"quantity": "displacement-z", "where": "x == 1 and y == 2", "reduce": "mean"},
        "max": {"quantity": "von-mises", "reduce": "max"},
        "min": {"quantity": "stress-zz", "where": "z >= 0.5", "reduce": "min"},
    }
    expected = {"weight": 12, "mean": -3, "integral": -4 / YOUNG, "face": -6, "edge": -2 / YOUNG}
    check(
        expected | {"max": 6, "min": -3},
        None,
        box("tetrahedron", warp=lambda points: points * [1, 2, 1]),
        "solid",
        responses,
        materials=[{"young": YOUNG, "poisson": 0}],
        supports=rollers(3),
        loads=[{"body_force": [0, 0, -6]}],
    )


def test_supports_on_a_point_and_a_curve_hold_a_solid():
    supports = [
        {"where": "x == 0", "x": 0},
        {"where": "x == 0 and y == 0", "y": 0},
        {"where": "x == 0 and y == 0 and z == 0", "z": 0},
    ]
    loads = [{"where": "x == 1", "traction": [10, 0, 0]}]
    expected = {"displacement-z": -POISSON * 10 / YOUNG, "von-mises": 10}
    tables = {"materials": STEEL, "supports": supports, "loads": loads}
    check(expected, (1, 1, 1), box("tetrahedron"), "solid", **tables)


def test_a_thick_tube_under_pressure_follows_lame():
    radius, a = 1.3, 9 / 3  # p a^2 / (b^2 - a^2), with radii 1 and 2.
    expected = {
        "stress-xx": a * (1 - 4 / radius**2),
        "stress-zz": a * (1 + 4 / radius**2),
        "stress-yy": 2 * POISSON * a,
        "displacement-x": (1 + POISSON) * a / YOUNG * ((1 - 2 * POISSON) * radius + 4 / radius),
        "force": 2 * POISSON * a * 3 * np.pi,
    }
    check(
        expected,
        (radius, 0.05),
        box("triangle", (60, 2), warp=lambda points: points * [1, 0.1] + [1, 0]),
        "axisymmetric",
        {"force": {"quantity": "reaction-y", "where": "y == 0.1"}},
        rel=2e-3,
        materials=STEEL,
        supports=[{"where": "y == 0 or y == 0.1", "y": 0}],
        loads=[{"where": "x == 1", "pressure": 9}],
    )


def test_a_rod_has_its_hoop_stress_on_the_axis_too():
    responses = {"volume": {"quantity": "stress-zz", "reduce": "integral"}}
    check(
        {"stress-xx": -4, "stress-zz": -4, "displacement-x": 0, "volume": -4 * np.pi},
        (0, 0.4),
        box("triangle"),
        "axisymmetric",
        responses,
        materials=STEEL,
        supports=[{"where": "y == 0", "y": 0}],
        loads=[{"where": "x == 1", "pressure": 4}],
    )


def test_two_materials_in_a_row_and_side_by_side():
    def pulled(where, responses):
        materials = [{"young": 100, "poisson": 0}, {"where": where, "young": 300, "poisson": 0}]
        supports = [*rollers(2), {"where": "x == 1", "x": 0.01}]
        force = {"force": {"quantity": "reaction-x", "where": "x == 1"}}
        tables = {"materials": materials, "supports": supports, "responses": force | responses}
        return list(solve(box("triangle"), "plane-strain", **tables).values())

    assert pulled("x >= 0.5", at((0.5, 0.2), "displacement-x")) == pytest.approx([1.5, 0.0075])
    soft = {"soft": {"quantity": "stress-xx", "where": "y <= 0.5", "reduce": "max"}}
    assert pulled("y >= 0.5", soft | at((0.2, 0.5), "stress-xx")) == pytest.approx([2, 1, 2])


@pytest.mark.parametrize(("cell_type", "order"), [("interval", 2), ("hexahedron", 1)])
def test_a_wall_that_loses_heat_by_convection(cell_type, order):
    mesh, flow = box(cell_type, order=order), (100 - 20) / (1 / 4 + 1 / 12)
    check(
        {"temperature": 20 + flow / 12, "out": -flow},
        (1.0, 0.3, 0.4)[: mesh.dimension],
        mesh,
        "heat",
        {"out": {"quantity": "heat-flow", "where": "x == 0"}},
        materials=[{"conductivity": 4}],
        supports=[{"where": "x == 0", "temperature": 100}],
        loads=[{"where": "x == 1", "convection": [12, 20]}],
    )


def test_a_source_and_a_flux_leave_through_the_support():
    check(
        {"temperature": 300 + (5 * 0.4 + 6 * (0.4 - 0.4**2 / 2)) / 4, "out": (5 + 6) * 0.1},
        (0.4, 0.3),
        box("triangle"),
        "heat",
        {"out": {"quantity": "heat-flow", "where": "x == 0"}},
        thickness=0.1,
        materials=[{"conductivity": 4}],
        supports=[{"where": "x == 0", "temperature": 300}],
        loads=[{"source": 6}, {"where": "x == 1", "flux": 5}],
    )


def test_convection_alone_determines_the_temperature():
    loads = [{"where": "x <= 0.5", "source": 8}, {"where": "x == 1", "convection": [2, 20]}]
    tables = {"materials": [{"conductivity": 4}], "loads": loads}
    check({"temperature": 22}, (1, 0.3), box("triangle"), "heat", **tables)


@pytest.mark.parametrize(("length", "stress"), [(1e-6, 1e9), (1e6, 1e-9), (1e-9, 1e-3)])
def test_results_do_not_depend_on_the_units(length, stress):
    def cantilever(length, stress):
        responses = at((0.3 * length, 0.9 * length), "displacement-y", "von-mises") | {
            "gauss": {"quantity": "stress-xx", "at": (0.1 * length, 0), "sample": "gauss-point"},
            "force": {"quantity": "reaction-y", "where": "x == 0"},
        }
        found = solve(
            box("triangle", 3, warp=lambda points: points * length),
            "plane-strain",
            materials=[{"young": f"{YOUNG * stress} * (1 + x / {length})", "poisson": 0.3}],
            supports=[{"where": "x == 0", "x": 0, "y": 0}],
            loads=[{"where": f"x == {length}", "traction": [0, stress]}],
            responses=responses,
        )
        return np.divide(list(found.values()), [length, stress, stress, stress * length])

    assert cantilever(length, stress) == pytest.approx(cantilever(1, 1), rel=1e-9)
