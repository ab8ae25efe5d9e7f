"""The variables that need no new solve are found, and give what true solves give."""

import numpy as np
import pytest

from app.fem import variants
from app.fem.model import Model
from app.fem.solvers import LinearSolver
from tests.fem import own
from tests.fem.models import box, describe, draw, first

CLAMP = {"where": "x == 0", "x": 0, "y": 0}
MEDIANS = {"q": 2.0, "p": 0.0, "w": [1.0, 1.0], "E": 3.0, "t": 0.5, "nu": 0.3, "unused": 1.0}


def plate(traction, young="F", poisson=0.3, **tables):
    spec = describe(
        "plane-stress",
        variables=MEDIANS,
        fields={"F": 2.0},
        materials=[{"young": young, "poisson": poisson}],
        loads=[{"where": "x == 1", "traction": traction}],
        responses={
            "peak": {"quantity": "von-mises", "reduce": "max"},
            "tension": {"quantity": "principal-stress-1", "where": "y == 0", "reduce": "max"},
            "sag": {"quantity": "displacement-y", "at": (1, 1)},
            "held": {"quantity": "reaction-x", "where": "x == 0"},
        },
        **{"supports": [CLAMP], "tolerance": 1e-11} | tables,
    )
    return spec, Model(spec, box("triangle", 3))


def check(spec, model):
    """Against true solves, with loads of either sign."""
    sample, rng = first(draw(spec, model, 1)), np.random.default_rng(0)
    changed = {name: draw(spec, model, 2, count=8, spread=0.5)[name] for name in model.free}
    changed |= {name: 3 * rng.normal(size=8) for name in changed.keys() & {"q", "p"}}
    true = model.values({k: changed.get(k, np.array([v] * 8)) for k, v in sample.items()})
    assert model.variants(sample, changed) == pytest.approx(true, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("tables", "free", "cases"),
    [
        ({"traction": ["q", 0]}, "q", 1),
        ({"traction": ["q", "p * y"]}, "q p", 2),
        ({"traction": ["1 + q * F", "where(y > 0.5, w[0], 2 * w[1])"]}, "q w", 4),
        ({"traction": ["q * cos(p)", "q * sin(p)"]}, "q p", 2),
        ({"traction": ["q * cos(p * y)", 0]}, "q", 1),
        ({"traction": ["q", 0], "thickness": "t", "young": "E * F"}, "q E t", 3),
        ({"traction": ["q / t", 0], "young": "E + F", "poisson": "nu"}, "q t", 1),
        ({"traction": [0, "q"], "supports": [CLAMP | {"x": "p * y"}], "young": "E"}, "q p E", 4),
        ({"traction": ["abs(q) * y", "q"]}, "q", 2),
        ({"traction": [1, 0], "young": "F**E"}, "", 1),
    ],
)
def test_the_free_variables_of_a_plate(tables, free, cases):
    spec, model = plate(**tables)
    assert (model.free, model.right_hand_sides) == (tuple(free.split()), cases - 1)
    assert "unused" not in model.used and ("nu" in model.used) == ("poisson" in tables)
    if free:
        check(spec, model)


def test_a_linear_model_in_ufl_has_them_too():
    inputs = {"variables": {"k": 1.0, "q": 2.0, "hot": 1.0}, "fields": {"s": 1.0}}
    spec, model = own.build("sheet", "triangle", 3, **inputs)
    assert model.free == ("k", "q", "hot")
    check(spec, model)


def test_a_nonlinear_model_has_none():
    assert own.build("pulled", "triangle", 2, variables={"pull": 1.0})[1].free == ()


def test_a_variant_that_makes_no_sense_is_nan():
    spec, model = plate(["q", 0], young="E * F")
    values = model.variants(first(draw(spec, model)), {"E": np.array([1.0, -1.0, 0.0])})
    assert np.isnan(values).all(axis=1).tolist() == [False, True, True]


def test_a_load_that_sets_in_far_out_in_a_tail_is_not_lost():
    spec, model = plate(["q", "max(q - 100, 0)"])
    sample, loads = first(draw(spec, model)), np.array([1.0, 150.0])
    true = model.values({"q": loads, "F": [sample["F"]] * 2})
    assert model.variants(sample, {"q": loads}) == pytest.approx(true, rel=1e-6, abs=1e-6)


def test_further_variants_of_a_sample_take_no_solve(monkeypatch):
    spec, model = plate(["q", "p"])
    sample = first(draw(spec, model))
    once = model.variants(sample, {"q": np.array([1.0])})
    monkeypatch.delattr(LinearSolver, "solve")
    assert model.variants(sample | {"q": 5.0}, {"q": np.array([2.0, 1.0])})[1] == pytest.approx(
        once[0]
    )


def test_a_structure_that_a_true_solve_does_not_bear_out_is_dropped(monkeypatch):
    monkeypatch.setattr(variants, "of_formula", lambda *_: variants.Monomials.of(("q", 0)))
    assert plate(["q * q * y", 0], young="F", poisson="nu", thickness="t")[1].free == ()
