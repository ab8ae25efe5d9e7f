"""Whole jobs, from a problem's tables and a gmsh mesh to values that are known."""

import numpy as np
import pytest
from scipy.optimize import brentq

import app
from app.support.errors import InputError
from tests.problems.test_examples import PROBLEMS, at_the_median

RECTANGLE = """
DefineConstant[ long = 10, high = 1, along = 60, across = 6, quads = 1 ];
Point(1) = {0, 0, 0}; Point(2) = {long, 0, 0}; Point(3) = {long, high, 0}; Point(4) = {0, high, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Transfinite Curve{1, 3} = along + 1; Transfinite Curve{2, 4} = across + 1; Transfinite Surface{1};
If (quads) Recombine Surface{1}; EndIf
Physical Surface("body") = {1}; Physical Point("corner") = {1};
Physical Curve("bottom") = {1}; Physical Curve("right") = {2}; Physical Curve("left") = {4};
"""
RING = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Mesh.MeshSizeMax = 0.1;
Physical Surface("body") = {1};
Physical Curve("bottom") = {1}; Physical Curve("left") = {3}; Physical Curve("inner") = {4};
"""
STEEL = {"young": 2e5, "poisson": 0.3}
CLAMP = {"on": "left", "displacement": {"x": 0, "y": 0}}
PIN = {"on": "corner", "displacement": {"y": 0}}
WALLS = [{"on": ["left", "right"], "displacement": {"x": 0}}, PIN]
MEAN_STRESS = {"quantity": "stress-xx", "reduce": "mean"}
HEATED = {"physics": "plane-stress", "heat": True, "reference_temperature": 20}
STRAIN = {"physics": "plane-strain"}


@pytest.fixture
def job(tmp_path):
    """A problem with one response `r`. By default it is a clamped strip of steel, 10 by 1."""
    (tmp_path / "rectangle.geo").write_text(RECTANGLE)
    (tmp_path / "ring.geo").write_text(RING)

    def problem(r=MEAN_STRESS, g="p - r", **tables):
        default = {
            "variables": {"p": {"distribution": "normal", "mean": 1, "std": 0.25}},
            "mesh": {"file": "rectangle.geo"},
            "model": {"physics": "plane-stress"},
            "materials": [STEEL],
            "supports": [CLAMP],
            "responses": {"r": r},
            "failure": {"g": g},
        }
        return app.Problem.from_dict(default | tables, tmp_path)

    return problem


def triangles(long, high, along, across):
    shape = {"long": long, "high": high, "along": along, "across": across, "quads": 0}
    return {"file": "rectangle.geo", "parameters": shape}


def ring(poisson):
    return {
        "r": {"quantity": "stress-yy", "at": [1, 0]},
        "mesh": {"file": "ring.geo"},
        "model": STRAIN,
        "materials": [{"young": 1000, "poisson": poisson}],
        "supports": [
            {"on": "bottom", "displacement": {"y": 0}},
            {"on": "left", "displacement": {"x": 0}},
        ],
        "loads": [{"on": "inner", "pressure": "3 * p"}],
    }


#: Each has a response that is proportional to p, its value at p = 1, and a tolerance.
PROPORTIONAL = {
    "footing": (
        {
            "r": {"quantity": "reaction-y", "on": "bottom"},
            "mesh": triangles(10, 5, 10, 5),
            "model": STRAIN,
            "supports": [CLAMP | {"on": "bottom"}],
            "loads": [{"where": "y == 5 and x >= 3.3 and x <= 6.3", "pressure": "100 * p"}],
        },
        300,
        1e-7,
    ),
    "soft layer": (
        {
            "r": {"quantity": "displacement-x", "at": [100, 1]},
            "mesh": triangles(100, 2, 50, 1),
            "materials": [
                {"young": 1000, "poisson": 0},
                {"where": "x >= 40.02 and x <= 45.98", "young": 100, "poisson": 0},
            ],
            "loads": [{"on": "right", "traction": ["p", 0]}],
        },
        0.15364,
        1e-4,
    ),
    "rubber ring": (ring(0.4999), 5, 0.003),
}
KNOWN = PROPORTIONAL | {
    "ring 0.495": (ring(0.495), 5, 0.003),
    "ring 0.499": (ring(0.499), 5, 0.003),
    "ring of a random ratio": (
        ring("nu")
        | {
            "variables": {
                "p": {"distribution": "normal", "mean": 1, "std": 0.25},
                "nu": {"distribution": "uniform", "lower": 0.3, "upper": 0.5},
            }
        },
        5,
        0.003,
    ),
    "force": (
        {
            "model": {"physics": "plane-stress", "thickness": 0.1},
            "supports": [{"on": "left", "displacement": {"x": 0}}, PIN],
            "loads": [{"on": "right", "force": [50, 0]}],
        },
        500,
        1e-7,
    ),
    "point force": (
        {
            "r": {"quantity": "reaction-y", "on": "left"},
            "loads": [{"at": [7.3, 1], "force": [0, -3]}],
        },
        3,
        1e-6,
    ),
    "warmed": (
        {
            "materials": [STEEL | {"expansion": 1.2e-5}],
            "supports": WALLS,
            "loads": [{"temperature_change": 50}],
        },
        -120,
        1e-7,
    ),
    "heated": (
        {
            "model": HEATED,
            "materials": [STEEL | {"expansion": 1.2e-5, "conductivity": 40}],
            "supports": [*WALLS, {"on": ["left", "right"], "temperature": "20 + 10 * x"}],
        },
        -120,
        1e-7,
    ),
    "grain": (
        {
            "r": {"quantity": "temperature", "at": [10, 0.5]},
            "model": {"physics": "heat"},
            "materials": [{"conductivity": [4, 0.5], "angle": 90}],
            "supports": [{"on": "left", "temperature": 0}],
            "loads": [{"on": "right", "flux": 1}],
        },
        20,
        1e-7,
    ),
    "spring": (
        {
            "r": {"quantity": "displacement-x", "on": "left", "reduce": "mean"},
            "supports": [{"on": "left", "spring": {"x": 1000}}, PIN],
            "loads": [{"on": "right", "traction": [100, 0]}],
        },
        0.1,
        1e-7,
    ),
    "frequency": (
        {"r": {"quantity": "frequency"}, "materials": [STEEL | {"density": 1}]},
        0.718,
        0.002,
    ),
    "buckling": (
        {"r": {"quantity": "buckling-factor"}, "loads": [{"on": "right", "traction": [-1, 0]}]},
        409.5,
        0.005,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_job_gives_its_known_value(job, name):
    tables, value, error = KNOWN[name]
    built = job(**tables).build()
    assert built.model.warnings == []
    assert built.outputs(np.zeros((1, built.dimension)))[0, 1] == pytest.approx(value, rel=error)
    assert any("locking" in note for note in built.notes) == ("ring" in name.split())


@pytest.mark.parametrize("name", PROPORTIONAL)
def test_twice_the_load_is_four_standard_deviations(job, name):
    tables, value, _ = PROPORTIONAL[name]
    result = app.estimate(job(**tables, g=f"{2 * value} - r").limit_state, method="form")
    assert result.failure_probability == pytest.approx(3.167e-5, rel=0.06)


@pytest.mark.parametrize(
    ("tables", "key", "message"),
    [
        ({"model": HEATED}, "materials[0].conductivity", "is missing"),
        ({"model": STRAIN | {"heat": True}}, "model.reference_temperature", "free of stress"),
        ({"model": HEATED | {"heat": False}}, "model.reference_temperature", "no effect"),
        ({"model": HEATED | {"physics": "heat"}}, "model.heat", "elastic"),
        ({"model": {"physics": "solid"}}, "model.physics", "needs a 3D mesh"),
        (
            {"supports": [{"on": "left", "temperature": 1}]},
            "supports[0].temperature",
            "heat = true",
        ),
        ({"supports": [{"on": "left", "spring": {"z": 1}}]}, "supports[0].spring", "uses z"),
        (
            {"supports": [CLAMP, {"on": "right", "spring": {"x": -1}}]},
            "supports[1].spring.x",
            "zero or",
        ),
        ({"loads": [{"temperature_change": 5}]}, "materials[0].expansion", "is missing"),
        ({"loads": [{"force": [1, 0]}]}, "loads[0]", "needs a place"),
        ({"loads": [{"at": [1, 1], "force": [1, 0, 0]}]}, "loads[0].force", "3 entries"),
        ({"loads": [{"at": [11, 1], "force": [1, 0]}]}, "loads[0].at", "outside the mesh"),
        ({"loads": [{"at": [1, 1], "pressure": 1}]}, "loads[0].at", "only a force"),
        ({"r": {"quantity": "stress-xz", "at": [0, 0]}}, "responses.r.quantity", "does not belong"),
        ({"r": {"quantity": "buckling-factor"}}, "responses.r", "no compression"),
        (KNOWN["grain"][0] | {"r": {"quantity": "flux-z", "at": [0, 0]}}, "responses.r", "uses z"),
        (
            KNOWN["grain"][0] | {"materials": [{"conductivity": [1, 2, 3]}]},
            "materials[0].conductivity",
            "3 entries",
        ),
    ],
)
def test_tables_that_do_not_fit_together(job, tables, key, message):
    with pytest.raises(InputError, match=message) as caught:
        job(**{"mesh": triangles(10, 1, 4, 1)} | tables).build()
    assert caught.value.key == key


def test_a_problem_file_is_read_without_the_solver(python):
    script = (
        f"import sys, app; app.load_problem({str(PROBLEMS / 'pipe.toml')!r});"
        "print([name for name in ('ufl', 'dolfinx') if name in sys.modules])"
    )
    assert python("-c", script).stdout == "[]\n"


@pytest.mark.slow
def test_the_pipe_at_the_median_is_a_long_tube():
    """Resistances in series give the temperatures, and Lamé's solution the pressure's part."""
    built, responses = at_the_median("pipe", "mesh.refine=1")
    film, pressure = built.inputs.fields["film"].marginal, built.inputs.variables["pressure"]
    logarithm, ratio = np.log(1.25), 1.25**2
    resistances = np.array([1 / (5e-3 * 100), logarithm / 0.045, 1 / (film.median * 125)])
    flow = 100 / resistances.sum()
    inside, drop = 110 - flow * resistances[0], flow * resistances[1]
    radial = -pressure.median
    hoop = pressure.median * (ratio + 1) / (ratio - 1)
    hoop += 2.4 * drop / 1.4 * (1 / logarithm - 2 * ratio / (ratio - 1))
    stresses = np.array([radial, hoop, 0.3 * (radial + hoop) - 2.4 * (inside - 15)])
    mises = np.linalg.norm(stresses - np.roll(stresses, 1)) / np.sqrt(2)
    assert responses == pytest.approx({"stress": mises, "loss": 800 * np.pi * flow}, rel=0.001)


@pytest.mark.slow
def test_the_column_at_the_median_is_eulers_on_a_spring():
    built, responses = at_the_median("column")
    young, pad = built.inputs.fields["E"].marginal.median, built.inputs.variables["pad"].median
    root = brentq(lambda kl: kl * np.tan(kl) - pad * 3000 / young, 0, 1.57)
    exact = (root / 3000) ** 2 * young * 124 * 120**3 / 12 / 1000
    assert responses["capacity"] == pytest.approx(exact, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pipe", "column"])
def test_a_job_agrees_with_line_sampling(name):
    problem = app.load_problem(PROBLEMS / f"{name}.toml")
    first = app.estimate(problem, seed=1)
    second = app.estimate(problem.limit_state, method="line", seed=2, target_cv=0.1)
    print([(r.failure_probability, r.cv, r.calls, r.warnings) for r in (first, second)])
    assert (first.status, list(first.warnings)) == ("converged", [])
    gap = np.log(first.failure_probability / second.failure_probability)
    assert abs(gap) < 3 * np.hypot(first.cv, second.cv)
