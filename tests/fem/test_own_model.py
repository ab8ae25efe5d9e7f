"""Models in Python: the bundled examples' gradients, a closed form, and mistakes."""

import numpy as np
import pytest

import app
from tests.conftest import ROOT

PROBLEM = """
variables.source = { distribution = "normal", mean = 2, std = 1 }
variables.inlet = { distribution = "normal", mean = 0.5, std = 0.1 }
mesh.file = "bar.geo"
model.python = "model.py:build"
failure.g = "end"
"""
BAR = "Point(1) = {0, 0, 0, 0.02}; Point(2) = {1, 0, 0, 0.02}; Line(1) = {1, 2};"
MODEL = """import ufl

def build(model):
    t, v = model.unknown()
    flux = ufl.exp(t) * t.dx(0)
    return {
        "unknown": t,
        "residual": (flux * v.dx(0) - model.inputs["source"] * v) * model.dx(),
        "supports": [model.fix(t, model.inputs["inlet"], where=lambda x: x[0] < 1e-9)],
        "responses": {"end": model.at(t, [1])},
    }
"""


def bar(folder, model=MODEL):
    for name, text in {"bar.toml": PROBLEM, "bar.geo": BAR, "model.py": model}.items():
        (folder / name).write_text(text)
    return app.load_problem(folder / "bar.toml").limit_state


def test_a_nonlinear_bar_has_kirchhoffs_solution_and_its_gradient(tmp_path):
    """exp(t) solves the linear problem. The last point is too far for plain Newton steps."""
    limit_state, points = bar(tmp_path), np.array([[0, 0], [1, -2], [-3, 1], [150, 0.0]])
    source, inlet = (np.array([2, 0.5]) + points * [1, 0.1]).T
    transformed = np.exp(inlet) + source / 2
    slopes = np.column_stack([np.full(4, 0.5), 0.1 * np.exp(inlet)]) / transformed[:, None]
    assert limit_state.value(points) == pytest.approx(np.log(transformed), rel=1e-3)
    assert limit_state.value(points[:3]) == pytest.approx(np.log(transformed[:3]), rel=1e-6)
    assert limit_state.gradient(points[:3]) == pytest.approx(slopes[:3], rel=1e-6)


def test_a_sample_with_no_solution_is_nan_and_spoils_no_other(tmp_path):
    values = bar(tmp_path).value(np.array([[1, 0], [-20, 0], [1, 0.0]]))
    assert np.isnan(values[1]) and values[0] == values[2]


@pytest.mark.parametrize("name", ["hyperelastic_plate", "advection_diffusion"])
def test_an_examples_gradient_agrees_with_central_differences(icered, name):
    checked = icered("check", ROOT / "problems" / f"{name}.toml", "--json", "--seed", 1).json
    assert checked["gradient_error"] < 1e-6 and not checked["warnings"]


def test_two_ranks_a_solve_give_the_serial_responses(icered):
    command = ("solve", ROOT / "problems" / "advection_diffusion.toml", "--json")
    spread = icered(*command, "--ranks-per-solve", 2, ranks=2).json["responses"]
    assert spread == pytest.approx(icered(*command).json["responses"], rel=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["source"]', '["sorce"]', r"model\.py.*line 8.*'source'"),
        ("def build", "def biuld", "has no function 'build'"),
        ("t, v =", "t, v ==== ", "line 4.*SyntaxError"),
        ('"supports"', '"suports"', "unknown key 'suports'.*'supports'"),
        ("model.at(t, [1])", "t", "must be model.at"),
        ('"supports": [', '"supports": 0 * [', "singular"),
    ],
)
def test_a_mistake_names_the_file_and_the_remedy(tmp_path, old, new, message):
    with pytest.raises(app.InputError, match=message):
        bar(tmp_path, MODEL.replace(old, new))
