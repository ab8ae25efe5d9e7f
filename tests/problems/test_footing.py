"""The example with layers and boreholes, against a closed form and a second method."""

import numpy as np
import pytest

import app
from tests.conftest import ROOT

FOOTING = ROOT / "problems" / "footing.toml"


def test_a_wide_load_on_even_layers_settles_as_an_oedometer():
    built = app.load_problem(
        FOOTING,
        {
            "mesh.parameters": {"dip": 0, "width": 23.998},
            "fields.sand.terms": 1,
            "fields.clay.terms": 1,
            "materials.0.young": 30e3,
            "materials.1.young": "12e3 * (0.5 - 0.1 * y)",
            "loads.0.pressure": 100,
        },
    ).build()
    sand, clay = ((1 + nu) * (1 - 2 * nu) / (1 - nu) for nu in (0.3, 0.35))
    exact = 100 * (3 * sand / 30e3 + clay * np.log(1.5 / 0.8) / 1200)
    assert built.outputs(np.zeros((1, built.dimension)))[0, 1] == pytest.approx(-exact, rel=2e-3)


@pytest.mark.slow
def test_its_copy_runs_to_a_report_and_agrees_with_line_sampling(icered, tmp_path):
    assert icered("init", "footing").returncode == 0
    first = icered("run", "footing.toml", "--seed", 1, "--output", "run", "--json").json
    assert (first["status"], first["warnings"]) == ("converged", [])
    assert (tmp_path / "run" / "report.html").exists()
    second = app.estimate(app.load_problem(FOOTING).limit_state, method="line", seed=1)
    print(first["failure_probability"], first["cv"], second.failure_probability, second.cv)
    gap = np.log(first["failure_probability"] / second.failure_probability)
    assert abs(gap) < 3 * np.hypot(first["cv"], second.cv)
