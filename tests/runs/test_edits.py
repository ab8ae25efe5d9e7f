"""Resuming after the user has edited the function: never the old values in silence."""

import json

import numpy as np
import pytest
from scipy.stats import norm

import app
from app.runs.provenance import code_digest
from app.runs.run import open_run
from tests.runs.models import SPOT_CHECKS, Counted, answer, contents, curved, curved_gradient

STORED = {"seed": 1, "resume": True, "report": False}
VARIABLES = {"r": norm(10, 1), "s": norm(6, 1)}


def plane(data):
    return app.LimitState(2, lambda points: data[0] - points[:, 0])


def named(data):
    return app.Problem.from_function(lambda r, s: data[0] * r / 3 - s, VARIABLES)


def margins(data):
    return app.LimitState(2, lambda points: np.array([2.5, data[0]]) - points)


def resume(target, folder, **options):
    return app.estimate(target, output=folder, **STORED | options)


@pytest.mark.parametrize("killed", [False, True], ids=["finished", "killed"])
@pytest.mark.parametrize("method", ["icered", "subset"])
@pytest.mark.parametrize("target", [plane, named, margins])
def test_other_data_is_refused_and_undoing_it_is_enough(tmp_path, target, method, killed):
    first = resume(target([3.0]), tmp_path, method=method, target_cv=0.3)
    if killed:
        (tmp_path / "result.json").unlink()
    before = contents(tmp_path)
    with pytest.raises(app.InputError, match=r"is now .*the function or its data has changed"):
        resume(target([3.2]), tmp_path)
    assert contents(tmp_path) == before
    again = resume(target([3.0]), tmp_path)
    assert (answer(again), again.warnings) == (answer(first), first.warnings)


def test_an_edit_that_leaves_the_median_as_it_was_is_refused(tmp_path):
    resume(app.LimitState(4, curved), tmp_path)
    with pytest.raises(app.InputError, match="has changed"):
        resume(app.LimitState(4, lambda points: curved(1.1 * points)), tmp_path)


def test_a_factor_on_g_is_refused(tmp_path):
    resume(app.LimitState(2, lambda points: 3 - points[:, 0]), tmp_path, method="line")
    with pytest.raises(app.InputError, match="has changed"):
        resume(app.LimitState(2, lambda points: 1.1 * (3 - points[:, 0])), tmp_path)


def test_an_edit_of_the_gradient_alone_is_refused(tmp_path):
    resume(app.LimitState(4, curved, lambda u: 2 * curved_gradient(u)), tmp_path, method="line")
    with pytest.raises(app.InputError, match="the gradient is no longer the same"):
        resume(app.LimitState(4, curved, curved_gradient), tmp_path)


def test_an_edit_that_the_stored_points_do_not_show_is_warned_of(tmp_path):
    def with_a_further_mode(points):
        return np.minimum(curved(points), 3.2 + points[:, 0])

    resume(app.LimitState(4, curved, curved_gradient), tmp_path, method="line")
    for options in ({}, {"target_cv": 0.02}):
        result = resume(
            app.LimitState(4, with_a_further_mode, curved_gradient), tmp_path, **options
        )
        assert "edited-function" in [doubt.code for doubt in result.warnings]


def test_a_journal_of_extras_alone_is_checked_too(tmp_path):
    def drive(index):
        extras = {"twice": lambda rows: np.tile(index - rows, 2)}
        target = app.LimitState(2, pytest.fail, extras=extras)
        with open_run(target, output=tmp_path, resume=True) as run:
            return run.drive(None, lambda model: model.extras["twice"](np.ones((3, 5))))

    assert drive(3).tolist() == drive(3).tolist() == [[2] * 10] * 3
    with pytest.raises(app.InputError, match="g was 2, and is now 3"):
        drive(4)


def test_a_finished_run_costs_one_call(tmp_path):
    first = Counted().estimate(output=tmp_path, seed=1)
    before, model = contents(tmp_path), Counted()
    assert model.estimate(output=tmp_path, resume=True) == first
    assert model.solved == 1 and contents(tmp_path) == before


def test_a_function_that_raised_is_mended_and_repeats_no_stored_solve(tmp_path):
    calls = []

    def broken(r, s):
        calls.append(r)
        return r - s if len(calls) < 3000 else 1 / 0

    def mended(r, s):
        calls.append(r)
        return r - s

    options = {"method": "subset", "samples": 500, "target_cv": 0.2}
    with pytest.raises(ZeroDivisionError, match="mend this, and resume"):
        resume(app.Problem.from_function(broken, VARIABLES), tmp_path, **options)
    calls.clear()
    result = resume(app.Problem.from_function(mended, VARIABLES), tmp_path)
    assert len(calls) < result.calls.total - 2400 and not result.warnings
    whole = app.estimate(app.Problem.from_function(mended, VARIABLES), seed=1, **options)
    assert answer(result) == answer(whole)


def test_solves_that_gave_nan_are_made_again_once_they_succeed(tmp_path):
    down = [True]

    def flaky(points):
        return np.where((points[:, 3] > 2) & down[0], np.nan, curved(points))

    model, options = Counted(value=flaky), {"method": "mc", "max_calls": 5000}
    first = resume(model.limit_state, tmp_path, **options).calls
    failed, kept = first.failed, first.total - first.failed
    down[0], model.solved = False, 0
    result = resume(model.limit_state, tmp_path)
    assert answer(result) == answer(Counted().estimate(seed=1, **options))
    assert any(f"{failed} of the" in note and "now succeed" in note for note in result.notes)
    assert 0 < model.solved - (result.calls.total - kept) <= 2 * SPOT_CHECKS
    assert json.loads((tmp_path / "result.json").read_text())["calls"]["failed"] == 0


def digest(source):
    names = {"__name__": "users"}
    exec(source, names)
    return code_digest([names["g"]])


@pytest.mark.parametrize(
    "source",
    [
        "g = lambda u: {} - u",
        "LIMIT = {}\ndef g(u): return LIMIT - u",
        "def h(u): return {} - u\ndef g(u): return [h(x) for x in u]",
        "def g(u, limit={}): return limit - u",
        "g = (lambda limit: lambda u: limit - u)({})",
        "from functools import partial\ng = partial(lambda limit, u: limit - u, {})",
        "class M:\n def __call__(self, u): return self.limit - u\ng = M()\ng.limit = {}",
    ],
)
def test_the_digest_sees_numbers_and_helpers_but_not_comments(source):
    original = digest(source.format(3.0))
    assert original != digest(source.format(3.5))
    assert original == digest("# A comment.\n" + source.format(3.0))


def test_the_unused_solves_of_all_steps_get_one_note(tmp_path):
    for value in (1.0, 2.0):
        with open_run(Counted().limit_state, output=tmp_path, resume=True) as run:
            for step in ("a", "b"):
                run.drive(None, lambda model, u=value: model.value(np.full((3, 4), u)), step=step)
    (note,) = run.notes
    assert "The check of the mesh" in note and "could not use 6 " in note
