"""One adjoint solve gives every response's gradient by every kind of input, for each physics."""

import numpy as np
import pytest

from app.fem.model import Model
from tests.fem.models import (
    box,
    coupled,
    describe,
    draw,
    elastic,
    gradient_errors,
    rollers,
    thermal,
)

CASES = {
    "plane-stress": lambda: elastic("plane-stress", "quadrilateral", element="serendipity"),
    "plane-strain": lambda: elastic("plane-strain", "triangle"),
    "axisymmetric": lambda: elastic("axisymmetric", "triangle"),
    "solid": lambda: elastic("solid", "tetrahedron"),
    "heat-1d": lambda: thermal("interval"),
    "heat-2d": lambda: thermal("triangle"),
    "heat-3d": lambda: thermal("hexahedron", order=1),
}


@pytest.mark.parametrize("case", CASES)
def test_gradients_agree_with_central_differences(case):
    spec, mesh = CASES[case]()
    errors = gradient_errors(spec, Model(spec, mesh))
    assert len(errors) == len(spec.responses) * (len(spec.variables) + len(spec.fields))
    assert {key: error for key, error in errors.items() if not error < 1e-6} == {}


@pytest.mark.parametrize(
    "case",
    [
        ("plane-stress", "quadrilateral"),
        pytest.param(("axisymmetric", "triangle", 3, 2, 0.499), marks=pytest.mark.slow),
        pytest.param(("plane-strain", "triangle", 4, 1, 0.499), marks=pytest.mark.slow),
        pytest.param(("solid", "tetrahedron", 2, 2, 0.499), marks=pytest.mark.slow),
    ],
    ids=lambda case: case[0],
)
def test_gradients_through_heat_springs_cut_cells_and_eigenvalues(case):
    """A roller's stiff spring leaves rounding errors in the differences, so their step is long."""
    spec, mesh = coupled(*case)
    errors = gradient_errors(spec, Model(spec, mesh), step=1e-3)
    assert {key: error for key, error in errors.items() if not error < 2e-4} == {}


def test_the_gradient_of_a_weighted_sum_is_the_sum_of_the_gradients():
    spec, mesh = CASES["plane-strain"]()
    model = Model(spec, mesh)
    inputs = draw(spec, model)
    weights = np.random.default_rng(0).normal(size=len(model.median_values))
    _, together = model.gradients(inputs, lambda *_: weights)
    apart = [model.gradients(inputs, lambda *_, w=w: w)[1] for w in np.diag(weights)]
    for name, gradient in together.items():
        assert gradient == pytest.approx(sum(part[name] for part in apart), abs=1e-9)


def test_equal_principal_stresses_have_a_gradient():
    """Under a pull of q, the other two are both zero, and a closed form would divide by that."""
    spec = describe(
        "solid",
        variables={"q": 3.0},
        materials=[{"young": 5, "poisson": 0.3}],
        supports=rollers(3),
        loads=[{"where": "x == 1", "traction": ["q", 0, 0]}],
        responses={
            f"s{rank}": {"quantity": f"principal-stress-{rank}", "at": (0.3, 0.4, 0.6)}
            for rank in (1, 2, 3)
        },
    )
    model = Model(spec, box("tetrahedron"))
    slopes = [model.gradients({"q": [2.0]}, lambda *_, w=w: w)[1]["q"][0] for w in np.eye(3)]
    assert slopes == pytest.approx([1, 0, 0], abs=1e-7)
