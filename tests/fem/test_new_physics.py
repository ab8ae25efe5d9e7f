"""A physics is solved as it is written, whichever assumption of the fast path it breaks."""

from dataclasses import replace

import pytest
import ufl

from app.fem.model import Model
from app.fem.physics import PHYSICS
from tests.fem.models import box, describe, gradient_errors, responses

LAWS = {
    "not proportional": lambda g, k: ufl.as_vector([(k * k + 1) * g[0], 10 * k * g[1]]),
    "unsymmetric off the median": lambda g, k: ufl.as_vector([5 * g[0] + (k - 1) * g[1], g[1]]),
    "nonlinear": lambda g, k: (k + 12 * ufl.dot(g, g)) * g,
}


@pytest.mark.parametrize("law", LAWS)
def test_a_wall_with_a_law_of_its_own(law, monkeypatch):
    """With k = 2, each law carries a flux of 2.5 along x at a gradient of 0.5."""
    physics = replace(PHYSICS["heat"], stress=lambda g, each: LAWS[law](g, each.conductivity))
    monkeypatch.setitem(PHYSICS, "new", physics)
    spec = describe(
        "new",
        variables={"k": 1.0, "side": 0.5},
        materials=[{"conductivity": "k"}],
        supports=[{"where": "x == 0", "temperature": 0}],
        loads=[{"where": "x == 1", "flux": 2.5}, {"where": "y == 1", "flux": "side"}],
        responses={"face": {"quantity": "temperature", "at": (1, 0.3)}},
        tolerance=1e-12,
    )
    model = Model(spec, box("triangle"))
    assert responses(model, {"k": [2], "side": [0]})[0, 0] == pytest.approx(0.5)
    assert max(gradient_errors(spec, model).values()) < 1e-6
    assert "k" not in model.free
