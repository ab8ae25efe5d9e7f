"""Natural frequencies and buckling factors against their closed forms."""

import numpy as np
import pytest

from app.fem.model import Model
from app.support.errors import InputError
from tests.fem.models import block, box, describe, responses, rollers, solve

slow = pytest.mark.slow
#: A bending stiffness and a mass of 1, for a section of 1 by 1.
BEAM = [{"young": 12, "poisson": 0, "density": 1, "expansion": 1}]
CLAMP = {"where": "x == 0", "x": 0, "y": 0}
FACTOR = {"factor": {"quantity": "buckling-factor"}}


def strip():
    return block("quadrilateral", (20, 1), [50, 1])


def modes(quantity, *numbers):
    return {f"mode {k}": {"quantity": quantity, "mode": k} for k in numbers}


def test_a_cantilevers_frequencies():
    found = solve(
        strip(),
        "plane-stress",
        materials=BEAM,
        supports=[CLAMP],
        responses=modes("frequency", 1, 2),
    )
    exact = np.array([1.87510, 4.69409]) ** 2 / (2 * np.pi * 50**2)
    assert list(found.values()) == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize(
    ("tables", "factor"),
    [
        ({"loads": [{"where": "x == 50", "force": [-1, 0]}]}, np.pi**2 / (4 * 50**2)),
        ({"loads": [{"body_force": [-1, 0]}]}, 7.8373 / 50**3),
        (
            {
                "loads": [{"temperature_change": 1}],
                "supports": [CLAMP | {"where": "x == 0 or x == 50"}],
            },
            4 * np.pi**2 / (12 * 50**2),
        ),
    ],
    ids=["euler", "own weight", "warmed"],
)
def test_a_column_buckles(tables, factor):
    tables = {"materials": BEAM, "supports": [CLAMP], "responses": FACTOR} | tables
    assert solve(strip(), "plane-stress", **tables)["factor"] == pytest.approx(factor, rel=0.01)


@slow
@pytest.mark.parametrize("poisson", [0, 0.499])
def test_a_square_column_has_each_mode_twice(poisson):
    found = solve(
        block("hexahedron", (30, 1, 1), [50, 1, 1]),
        "solid",
        materials=[BEAM[0] | {"poisson": poisson}],
        supports=[CLAMP | {"z": 0}],
        loads=[{"where": "x == 50", "force": [-1, 0, 0]}],
        responses=modes("buckling-factor", 1, 2, 3) | {"f": {"quantity": "frequency", "mode": 2}},
    )
    exact = [*np.array([1, 1, 9]) * np.pi**2 / 1e4, 1.87510**2 / (2 * np.pi * 50**2)]
    assert list(found.values()) == pytest.approx(exact, rel=0.02 if poisson else 0.005)


@slow
def test_a_clamped_round_plate_and_a_warning_of_its_other_modes():
    """Its bending stiffness is 1, and its radius 50."""
    spec = describe(
        "axisymmetric",
        materials=[{"young": 12 * 0.91, "poisson": 0.3, "density": 1}],
        supports=[{"where": "x == 50", "x": -0.01, "y": 0}],
        responses=FACTOR | {"f": {"quantity": "frequency"}},
    )
    model = Model(spec, block("quadrilateral", (40, 1), [50, 1]))
    force = 12 * 0.91 / 0.7 * 0.01 / 50
    exact = [14.682 / 50**2 / force, 10.216 / (2 * np.pi * 50**2)]
    assert responses(model, {})[0] == pytest.approx(exact, rel=0.01)
    assert [code for code, _ in model.warnings] == ["modes"] * 2


def test_modes_that_cross_are_margins_of_their_own():
    """A stiff block on two beds: each frequency follows the root of its own bed."""
    spec = describe(
        "plane-stress",
        variables={"a": 1.0, "b": 1.1},
        materials=[{"young": 1e6, "poisson": 0, "density": 1}],
        supports=[
            {"where": "y == 0 or y == 1", "spring": {"x": "a"}},
            {"where": "x == 0 or x == 1", "spring": {"y": "b"}},
        ],
        responses={"f": {"quantity": "frequency"}},
    )
    model = Model(spec, box("quadrilateral"))
    assert model.evaluation["f"].reduce == "min"
    for sample, order in (({"a": 1.0, "b": 1.001}, "ab"), ({"a": 1.001, "b": 1.0}, "ba")):
        linear = model.linearise(sample)
        assert linear.values[:2] == pytest.approx(np.sqrt([2, 2.002]) / (2 * np.pi), rel=1e-5)
        gradients = linear.adjoint(np.eye(2, 4))
        slopes = np.array([gradients[name] for name in order])
        assert slopes == pytest.approx(np.diag(linear.values[:2]) / 2, abs=2e-4)


def test_a_frequency_scales_with_no_solve():
    spec = describe(
        "plane-stress",
        variables={"E": 12.0, "rho": 1.0},
        materials=[{"young": "E", "poisson": 0, "density": "rho"}],
        supports=[CLAMP],
        responses={"f": {"quantity": "frequency"}},
    )
    model = Model(spec, strip())
    assert set(model.free) == {"E", "rho"}
    found = model.variants({"E": 12, "rho": 1}, {"E": [48], "rho": [9]})
    assert found[0] == pytest.approx(model.median_values * 2 / 3)


def test_a_sample_in_tension_does_not_buckle_but_a_problem_in_tension_is_refused():
    def pulled(median):
        return describe(
            "plane-stress",
            variables={"pull": median},
            materials=[{"young": 12, "poisson": 0.3}],
            supports=[CLAMP],
            loads=[{"where": "x == 50", "force": ["pull", 0]}],
            responses=FACTOR,
        )

    pushed, *others = responses(Model(pulled(-1.0), strip()), {"pull": [-1, 0, 1]})[:, 0]
    assert min(others) > 1000 * pushed > 0
    for median in (0.0, 1.0):
        with pytest.raises(InputError, match="no compression"):
            Model(pulled(median), strip())


@pytest.mark.parametrize(
    ("given", "message"), [({}, r"materials\[0\].density: is missing"), ({"density": 0}, "no mass")]
)
def test_a_frequency_needs_a_density(given, message):
    materials = [{"young": 1, "poisson": 0} | given]
    with pytest.raises(InputError, match=message):
        solve(
            strip(),
            "plane-stress",
            materials=materials,
            supports=rollers(2),
            responses=modes("frequency", 1),
        )


def test_a_small_incompressible_column_in_si_units():
    """Its pressures are 1e14 times its displacements."""
    found = solve(
        block("quadrilateral", (20, 2), [0.05, 0.001]),
        "plane-strain",
        materials=[{"young": 9e11, "poisson": 0.5, "density": 1}],
        supports=[CLAMP],
        loads=[{"where": "x == 0.05", "force": [-1, 0]}],
        responses=FACTOR,
    )
    assert found["factor"] == pytest.approx(np.pi**2 * 100 / (4 * 0.05**2), rel=0.02)


def test_a_mesh_with_a_single_mode():
    tables = {
        "materials": [{"young": 1, "poisson": 0, "density": 3}],
        "supports": [{"where": "x == 0 or y == 0", "x": 0}, {"where": "x >= 0", "y": 0}],
    }
    cell = box("quadrilateral", 1, order=1)
    found = solve(cell, "plane-stress", responses=modes("frequency", 1), **tables)
    assert found["mode 1"] == pytest.approx(np.sqrt((1 / 3 + 1 / 6) / (3 / 9)) / (2 * np.pi))
    with pytest.raises(InputError, match="only 1 mode"):
        solve(cell, "plane-stress", responses=modes("frequency", 2), **tables)
