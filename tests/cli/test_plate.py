"""When the main job runs the paper's algorithm, and when the default method."""

import json
import shutil

import pytest

import app
from app.cli.plate import with_papers_method
from app.runs.options import Options
from app.support.bundled import bundled_problems
from tests.runs.test_released import SAMPLES


def chosen(overrides=(), **options):
    """What is added to the options, and what is said of it."""
    lines = []
    problem = app.load_problem(bundled_problems() / "plate.toml", overrides)
    asked = Options.of(problem, announce=lines.append, **options)
    return dict(with_papers_method(asked).given.items() - asked.given.items()), " ".join(lines)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"seed": 3, "target_cv": 0.02, "mesh_check": False},
        {"max_calls": 10_000},
        {"overrides": ["method.seed=1", "constants.strength=300"]},
        {"overrides": ['method.target_cv="10%"']},
        {"output": "not there yet", "resume": True},
    ],
)
def test_with_no_word_on_the_method_it_is_the_papers(options):
    assert chosen(**options) == ({"preset": "paper", "samples": 250}, "")


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"method": "icered"}, ""),
        ({"preset": "paper"}, ""),
        ({"target_cv": 0}, ""),
        ({"overrides": ['method.name="form"']}, ""),
        ({"output": SAMPLES / "unfinished" / "plate", "resume": True}, ""),
        ({"samples": 100}, "add --preset paper"),
        ({"overrides": ["method.starts=8"]}, "add --preset paper"),
        ({"max_calls": 1000}, "may need 6,000 calls"),
        ({"overrides": ["method.max_calls=1000"]}, "may need 6,000 calls"),
        ({"target_cv": 0.004}, "--max-calls is 100,000"),
    ],
)
def test_otherwise_it_is_run(options, note):
    added, said = chosen(**options)
    assert not added and note in said and bool(said) == bool(note)


def test_a_finished_run_of_the_first_release_is_given_as_it_was(python, tmp_path):
    run = shutil.copytree(SAMPLES / "finished" / "plate", tmp_path / "run")
    done = python("-m", "app.plate", "--output", "run", "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    stored = json.loads((SAMPLES / "finished" / "plate" / "result.json").read_text())
    assert f"{stored['failure_probability']:.3e}" in done.stdout
    assert "paper's mean" not in done.stdout and (run / "report.html").exists()
