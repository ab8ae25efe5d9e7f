"""Cells are split along the borders of materials, and the part stays what it was."""

from dataclasses import replace

import numpy as np
import pytest

from app.fem.fitting import fitted
from app.fem.model import Model
from app.mesh import Group
from app.mesh.topology import boundary
from tests.fem.models import box, describe, quarter_ring, responses

ENDS = [{"where": "x == 0", "temperature": 0}]
HOTTEST = {"hottest": {"quantity": "temperature", "reduce": "max"}}


def skewed(points):
    """No inner face of the box stays normal to x."""
    x, y = points[:, 0], points[:, 1]
    return np.column_stack([x + 0.7 * x * (1 - x) * (y - 0.5), points[:, 1:]])


def insulated(mesh, where, **tables):
    """The spec, with a layer that conducts 100 times less."""
    materials = [{"conductivity": 1}, {"where": where, "conductivity": 0.01}]
    tables = {"supports": ENDS, "responses": HOTTEST, "order": mesh.degree} | tables
    return describe("heat", materials=materials, **tables)


@pytest.mark.parametrize(
    ("cell_type", "order"),
    [("triangle", 1), ("quadrilateral", 2), ("tetrahedron", 1), ("hexahedron", 2)],
)
def test_a_layer_across_skewed_cells(cell_type, order):
    mesh = box(cell_type, 3, order=order, warp=skewed)
    facets = boundary(mesh)[0]
    end = facets[(mesh.points[facets, 0] == 1).all(axis=1)]
    mesh = replace(mesh, groups=(Group("end", None, mesh.dimension - 1, end),))
    spec = insulated(mesh, "abs(x - 0.45) < 0.14", loads=[{"on": "end", "flux": 1}])
    model = Model(spec, fitted(mesh, spec))
    assert responses(model, {})[0] == pytest.approx([0.72 + 28], rel=2e-3)
    assert model.warnings == []


def test_a_round_layer_across_straight_rows():
    mesh = box("triangle", (4, 8), warp=lambda points: quarter_ring(skewed(points)))
    spec = insulated(
        mesh,
        "1.33 < hypot(x, y) < 1.61",
        supports=[{"where": "hypot(x, y) == 2", "temperature": 0}],
        loads=[{"where": "hypot(x, y) == 1", "flux": 1}],
    )
    exact = np.log(2) + 99 * np.log(1.61 / 1.33)
    assert responses(Model(spec, fitted(mesh, spec)), {})[0] == pytest.approx([exact], rel=1e-3)


def test_a_load_keeps_the_chords_of_its_curved_face():
    mesh = box("triangle", (3, 4), order=1, warp=quarter_ring)
    spec = insulated(
        mesh,
        "x > 0.55",
        loads=[{"where": "hypot(x, y) == 1", "flux": 1}],
        supports=[{"where": "y == 0", "temperature": 0}],
        responses={"flow": {"quantity": "heat-flow", "where": "y == 0"}},
    )
    split = fitted(mesh, spec)
    assert len(split.cells) > len(mesh.cells)
    assert responses(Model(spec, split), {})[0] == pytest.approx([8 * np.sin(np.pi / 16)])


@pytest.mark.parametrize(("warp", "warnings"), [(None, 0), (skewed, 1)])
def test_first_order_quadrilaterals_stay_and_warn_if_that_matters(warp, warnings):
    mesh = box("quadrilateral", 6, order=1, warp=warp)
    spec = insulated(mesh, "0.21 < x < 0.6")
    assert fitted(mesh, spec) is mesh
    assert sum("at a slant" in message for _, message in Model(spec, mesh).warnings) == warnings
