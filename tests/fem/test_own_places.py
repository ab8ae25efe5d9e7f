"""The user's own measures cover their true regions. This file is also the user's script."""

from pathlib import Path

import numpy as np
import pytest
import ufl

from app.fem.model import Model
from tests.fem.models import box, describe, gradient_errors


def warmed(model):
    """Heat enters through a part of the top, and in a disc. The mesh follows neither."""
    t, v = model.unknown()
    k, q = model.inputs["k"], model.inputs["q"]
    disc = model.dx(where=lambda x: np.hypot(x[0] - 0.4, x[1] - 0.55) < 0.4)
    patch = model.ds(where=lambda x: np.isclose(x[1], 1) & (x[0] > 0.33) & (x[0] < 0.63))
    inflow = q * v * disc + q * ufl.FacetNormal(model.mesh)[1] * v * patch
    return {
        "unknown": t,
        "residual": ufl.dot(ufl.grad(t), ufl.grad(v)) * model.dx()
        + k * ufl.dot(ufl.grad(t), ufl.grad(v)) * disc
        + t * v * model.ds(where=lambda x: x[0] == 0)
        - inflow,
        "responses": {"out": t * model.ds(where=lambda x: x[0] == 0), "mean": k * t * disc},
    }


def stabilised(model):
    """A cell's size can be had only in a compiled form."""
    t, v = model.unknown()
    part = model.dx(where=lambda x: x[0] < 0.7)
    size = ufl.CellVolume(model.mesh) * 32
    return {
        "unknown": t,
        "residual": (t - 1) * v * model.dx(),
        "responses": {"area": size * t * part},
    }


def build(function, order=2, **inputs):
    spec = describe(python=(Path(__file__), function), order=order, **inputs)
    return spec, Model(spec, box("triangle", 4, order=order))


def test_cut_cells_and_facets_count_by_their_parts_with_their_gradients():
    spec, model = build("warmed", variables={"q": 2.0}, fields={"k": 3.0}, tolerance=1e-13)
    assert model.median_values[0] == pytest.approx(2 * (0.16 * np.pi + 0.3), rel=1e-4)
    assert model.warnings == []
    assert max(gradient_errors(spec, model).values()) < 1e-6


def test_what_cannot_be_summed_over_parts_takes_the_nearest_cells_with_a_warning():
    _, model = build("stabilised", order=1)
    assert model.median_values == pytest.approx([0.75])
    assert [code for code, _ in model.warnings] == ["place"]
