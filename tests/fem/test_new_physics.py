"""A physics is solved as it is written, whichever assumption of the fast path it breaks."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

from app.fem.model import Model
from app.fem.physics import PHYSICS
from app.support.errors import InputError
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


def wall(monkeypatch, changes, materials, **tables):
    monkeypatch.setitem(PHYSICS, "new", replace(PHYSICS["heat"], **changes))
    face = {"face": {"quantity": "temperature", "at": (1, 0.3)}}
    return Model(describe("new", materials=materials, responses=face, **tables), box("triangle"))


HELD = {"supports": [{"where": "x == 0", "temperature": 0}], "loads": [{"source": 1}]}


def test_a_strain_that_is_not_linear_is_refused(monkeypatch):
    changes = {"strain": lambda u, du, x: (1 + u[0]) * du[0, :]}
    with pytest.raises(InputError, match="strain` is not linear"):
        wall(monkeypatch, changes, [{"conductivity": 1}], **HELD)


def test_a_nonlinear_stress_is_refused_in_cells_that_two_materials_share(monkeypatch):
    changes = {"stress": lambda g, each: LAWS["nonlinear"](g, each.conductivity)}
    materials = [{"conductivity": 1}, {"where": "x > 0.537", "conductivity": 9}]
    with pytest.raises(InputError, match="meet inside some cells"):
        wall(monkeypatch, changes, materials, **HELD)


def test_a_law_that_leaves_no_motion_free_needs_no_support(monkeypatch):
    """With decay, an even source of 6 keeps the temperature at 6 / k."""
    changes = {
        "strain": lambda u, du, x: ufl.as_vector([du[0, 0], du[0, 1], u[0]]),
        "free_modes": lambda points: np.zeros((len(points), 1, 0)),
    }
    model = wall(monkeypatch, changes, [{"conductivity": 2}], loads=[{"source": 6}])
    assert model.median_values == pytest.approx([3])
