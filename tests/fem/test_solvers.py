"""Every way to a solution gives the right one, or gives way to another and says so."""

import mpi4py.MPI  # noqa: F401  It must be loaded before PETSc.
import numpy as np
import pytest
from petsc4py import PETSc

from app.fem import assembly, batches, sizing
from app.fem.model import Model
from tests.conftest import ROOT
from tests.fem import own
from tests.fem.models import box, describe, draw, first, responses


def wall(conductivity="k", **solver):
    """A flux of 1 through layers in series."""
    spec = describe(
        "heat",
        fields={"k": 1.0},
        materials=[{"conductivity": conductivity}],
        supports=[{"where": "x == 0", "temperature": 0}],
        loads=[{"where": "x == 1", "flux": 1}],
        responses={"face": {"quantity": "temperature", "at": (1, 0.5)}},
        **solver,
    )
    return spec, Model(spec, box("triangle", (10, 3)))


def slab(thickness):
    spec = describe(
        "solid",
        fields={"E": 1.0},
        materials=[{"young": "E", "poisson": 0.3}],
        supports=[{"where": "x == 0", "x": 0, "y": 0, "z": 0}],
        loads=[{"body_force": [0, 0, 1]}],
        responses={"sag": {"quantity": "displacement-z", "reduce": "mean"}},
    )
    return spec, Model(spec, box("tetrahedron", (6, 6, 1), warp=lambda x: x * [1, 1, thickness]))


def test_an_iterative_solver_that_gives_a_wrong_answer_is_set_aside():
    options = {"ksp_type": "gmres", "pc_type": "jacobi"}
    spec, model = wall("k * where(x > 0.4 and x < 0.8, 1e8, 1)", petsc=options)
    assert "default solver is used" in model.notes[-1]
    assert model.values(draw(spec, model, spread=0))[0] == pytest.approx([0.6], rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "gamg"},
        {"pc_type": "lu"},
        {"-ksp_type": "gmres", "pc_type": "ilu", "pc_factor_levels": 2},
        {"ksp_rtol": 1e-10},
    ],
)
def test_a_good_solver_is_used_with_no_note(options):
    (spec, chosen), (_, default) = wall(petsc=options), wall()
    inputs = draw(spec, chosen, spread=0.5)
    assert chosen.notes == []
    found, expected = (m.gradients(inputs, lambda *_: [1.0])[1]["k"] for m in (chosen, default))
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-8)


def test_only_an_option_that_petsc_does_not_read_is_named():
    (note,) = wall(petsc={"pc_type": "jacobi", "ksp_rtoll": 1e-9})[1].notes
    assert "did not use ksp_rtoll." in note


def test_the_environments_options_count_below_the_files(icered):
    command, env = ("solve", ROOT / "problems" / "plate.toml"), {"PETSC_OPTIONS": "-pc_type odd"}
    assert "PC type odd" in icered(*command, env=env).stderr
    assert icered(*command, "--set", 'solver.petsc={pc_type="lu"}', env=env).returncode == 0


@pytest.mark.parametrize(("thickness", "falls_back"), [(0.2, False), (0.002, True)])
def test_multigrid_gives_way_to_a_factor_on_a_thin_solid(thickness, falls_back, monkeypatch):
    spec, direct = slab(thickness)
    monkeypatch.setitem(sizing._FACTOR, 3, 0)
    _, model = slab(thickness)
    assert any("multigrid does not converge" in note for note in model.notes) == falls_back
    inputs = draw(spec, model, count=2, spread=0.5)
    assert model.values(inputs) == pytest.approx(direct.values(inputs), rel=1e-4)


def test_a_batch_gives_what_its_samples_give_alone(monkeypatch):
    monkeypatch.setattr(batches, "_LEAST_ENTRIES", 0)
    spec, model = wall()
    inputs = draw(spec, model, count=9, spread=0.4)
    inputs["k"][3] *= -1
    inputs["k"][5] **= 20
    alone = [wall()[1].gradients({"k": field[None]}, lambda *_: [1.0]) for field in inputs["k"]]
    values, gradients = model.gradients(inputs, lambda *_: [1.0])
    assert values == pytest.approx(np.vstack([each[0] for each in alone]), rel=1e-11, nan_ok=True)
    expected = np.vstack([each[1]["k"] for each in alone])
    assert gradients["k"] == pytest.approx(expected, rel=1e-9, abs=1e-13, nan_ok=True)
    assert np.isnan(values[:, 0]).tolist() == [index == 3 for index in range(9)]


SHEET = {"variables": {"k": 1.0, "q": 2.0, "hot": 0.0}, "fields": {"s": 1.0}}


def test_an_anisotropic_law_is_assembled_as_it_is_written():
    _, model = own.build("sheet", "triangle", 3, **SHEET)
    assert responses(model, {"k": [4], "q": [2], "hot": [1], "s": draw_ones(model)})[0, 0] == (
        pytest.approx(1 + 2 / (2 * 2 * 4))
    )


def test_a_fast_assembly_that_is_right_only_at_the_median_is_not_used(monkeypatch):
    monkeypatch.setattr(assembly, "_power", lambda *_: 2.0)
    _, model = own.build("sheet", "triangle", 3, **SHEET)
    inputs = {"k": [4], "q": [2], "hot": [1], "s": draw_ones(model)}
    assert responses(model, inputs)[0, 0] == pytest.approx(1 + 2 / (2 * 2 * 4))


def draw_ones(model):
    return np.ones((1, len(model.field_points["s"])))


@pytest.mark.parametrize(
    "changed",
    [{}, {"size": 1e8}, {"offset": 1e7}, {"size": 1e12, "weight": 1e-15}, {"weight": 1e15}],
    ids=str,
)
@pytest.mark.parametrize("tolerance", [None, 1e-14])
def test_newton_stops_alike_in_any_units_and_with_any_offset(changed, tolerance):
    medians = {"source": 8.0, "size": 1.0, "offset": 0.0, "weight": 1.0} | changed
    _, model = own.build("two_scales", cells=100, variables=medians, tolerance=tolerance)
    sources = np.array([8, 16, 24, 0])
    values = model.values({k: np.full(4, v) for k, v in medians.items()} | {"source": sources})
    assert values[:, 0] == pytest.approx(np.expm1(sources / 8), rel=2e-6, abs=1e-7)


def test_newton_stops_when_a_component_is_nothing_but_rounding():
    _, model = own.build("pulled", "triangle", 3, variables={"pull": 1.0})
    assert responses(model, {"pull": [2, 10, 0]})[:, 0] == pytest.approx([1, 2, 0], abs=1e-9)


def test_a_load_that_switches_with_the_unknown_is_not_taken_for_linear():
    _, model = own.build("thermostat", cells=4, variables={"q": 3.0})
    assert model.median_values.max() == pytest.approx(3)


def test_lu_takes_over_in_silence_where_a_cholesky_factor_breaks_down(capfd):
    _, model = own.build("resonator", "tetrahedron", 5, variables={"k": 1.0})
    waves = np.array([3.0, 1.0, 3.0])
    expected = (1 / np.cos(waves) - 1) / waves**2
    assert responses(model, {"k": waves})[:, 0] == pytest.approx(expected, rel=1e-2)
    assert capfd.readouterr() == ("", "")


def test_newton_takes_the_users_options():
    options = {"snes_linesearch_type": "bt", "snes_max_it": 40, "pc_type": "lu"}
    _, model = own.build("pulled", "triangle", 3, variables={"pull": 2.0}, petsc=options)
    assert model.notes == [] and model.median_values.max() == pytest.approx(1)
    _, model = own.build("pulled", "triangle", 3, variables={"pull": 2.0}, petsc={"snes_rtol": 0.5})
    assert "default solver is used" in model.notes[-1]


def test_closing_a_model_leaves_no_options_behind():
    before = PETSc.Options().getAll().keys()
    spec, model = wall()
    model.linearise(first(draw(spec, model))).adjoint(np.ones((5, 1)))
    model.close()
    assert PETSc.Options().getAll().keys() <= before
