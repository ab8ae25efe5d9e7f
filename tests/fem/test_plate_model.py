"""The benchmark plate, from its problem file: the reference stress and the adjoint gradient."""

import numpy as np
import pytest

from app.problem import load_problem
from app.studies.examination import gradient_error
from tests.conftest import ROOT

PLATE = ROOT / "problems" / "plate.toml"


@pytest.fixture(scope="module")
def plate():
    return load_problem(PLATE, {"solver.tolerance": 1e-12}).build()


def test_the_stress_at_the_median_is_that_of_a_separate_implementation(plate):
    assert (plate.model.unknowns, plate.dimension) == (1856, 869)
    assert plate.model.read_points["stress"] == pytest.approx([0.1609409, 0.1820155], abs=1e-7)
    assert plate.outputs(np.zeros((1, 869)))[0, 1] == pytest.approx(152.849, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_agrees_with_central_differences(plate, seed):
    assert gradient_error(plate.limit_state, seed) < 1e-6


def test_the_taylor_remainder_is_of_second_order(plate):
    point, direction = np.random.default_rng(1).standard_normal((2, 869))
    steps = 0.1 / 2 ** np.arange(6)
    g = plate.limit_state
    linear = g.value(point[None]) + steps * (g.gradient(point[None])[0] @ direction)
    remainders = np.abs(g.value(point + np.outer(steps, direction)) - linear)
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(2, abs=0.05)


def test_the_default_tolerance_changes_little(plate):
    points = 1.5 * np.random.default_rng(2).standard_normal((20, 869))
    default, tight = load_problem(PLATE).build(), plate
    assert default.outputs(points)[:, 1] == pytest.approx(tight.outputs(points)[:, 1], rel=1e-6)
    expected = tight.gradient(points)
    errors = np.linalg.norm(default.gradient(points) - expected, axis=1)
    assert (errors / np.linalg.norm(expected, axis=1)).max() < 1e-5
