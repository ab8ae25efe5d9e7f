"""Blocks of adjoints and tangents, against each other and against finite differences."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from app.fem import adjoint, batches
from app.fem.model import Model
from tests.fem import own
from tests.fem.models import draw, elastic, first, thermal

PLUME = {"variables": {"w": [2.0, 2.0], "inlet": 0.5}, "fields": {"k": 1.0}, "tolerance": 1e-12}


def build(case, comm=None):
    if case == "own":
        return own.build("plume", "triangle", 3, comm, **PLUME)
    spec, mesh = elastic("plane-strain", "triangle") if case == "elastic" else thermal("triangle")
    return spec, Model(spec, mesh, comm)


def derivatives(case, comm=None):
    """The values, their slopes along six directions by both ways, and the mesh's error."""
    spec, model = build(case, comm)
    sample, directions = first(draw(spec, model, 1)), draw(spec, model, 2, count=6, spread=0.5)
    linear = model.linearise(sample)
    gradients = linear.adjoint(sparse.eye_array(len(linear.values)))
    along = {
        k: v.reshape(6, -1) @ gradients[k].reshape(-1, v[0].size).T for k, v in directions.items()
    }
    shares = sum(along[name] for name in spec.fields)
    backward = sum(along[name] for name in spec.variables) + (comm or MPI.COMM_SELF).allreduce(
        shares
    )
    return model, sample, directions, linear.values, linear.tangent(directions), backward


@pytest.mark.parametrize("case", ["elastic", "thermal", "own"])
def test_the_tangent_and_the_adjoint_give_the_slopes_of_all_values(case, monkeypatch):
    monkeypatch.setattr(adjoint, "_BLOCK_ENTRIES", 2000)  # So that there are several blocks.
    model, sample, directions, _, forward, backward = derivatives(case)
    above, below = (
        model.values({name: sample[name] + step * directions[name] for name in sample})
        for step in (1e-6, -1e-6)
    )
    assert forward == pytest.approx(backward, rel=1e-8, abs=1e-9)
    assert forward == pytest.approx((above - below) / 2e-6, rel=1e-5, abs=1e-6)


def test_a_tangent_along_one_input_holds_the_others():
    spec, model = build("thermal")
    linear = model.linearise(first(draw(spec, model)))
    expected = linear.adjoint(np.eye(len(linear.values)))["hot"]
    assert linear.tangent({"hot": np.ones(1)})[0] == pytest.approx(expected, abs=1e-10)


def test_a_sample_that_makes_no_sense_has_no_linearisation():
    spec, model = build("thermal")
    sample = first(draw(spec, model))
    assert model.linearise(sample | {"k": -sample["k"]}) is None
    assert np.isnan(model.error_indicators(sample | {"k": -sample["k"]}, model.median_values)).all()
    assert model.error_indicators(sample, model.median_values).sum() == pytest.approx(1)


@pytest.mark.slow
def test_two_ranks_give_the_derivatives_of_one(python):
    done = python("-m", "mpi4py", "-m", __name__, ranks=2)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    batches._LEAST_ENTRIES = 0
    for name in ("elastic", "thermal", "own"):
        spread, alone = derivatives(name, MPI.COMM_WORLD), derivatives(name)
        for found, expected in zip(spread[3:], alone[3:], strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)
        found, expected = (
            model.gradients(batch, lambda _, values: values)
            for model, _, batch, *_ in (spread, alone)
        )
        for key in alone[1].keys() - alone[0].field_points.keys():
            np.testing.assert_allclose(found[1][key], expected[1][key], rtol=1e-7)
        assert spread[0].free == alone[0].free
        if changed := {name: alone[2][name] for name in alone[0].free}:
            found, expected = (model.variants(at, changed) for model, at, *_ in (spread, alone))
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)
