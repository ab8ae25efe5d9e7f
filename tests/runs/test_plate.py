"""The plate and a solid under a real mpirun: any number of ranks, and groups of them."""

import json
import random
import time

import pytest

from tests.conftest import ROOT
from tests.runs.launches import launched, stored, tear, wait_until

PLATE = ROOT / "problems" / "plate.toml"
BLOCK_GEOMETRY = """
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 3, 1, 1};
Mesh.MeshSizeMax = 0.5;
"""
BLOCK = """
[variables]
q = { distribution = "normal", mean = 1, std = 0.2 }

[fields.E]
distribution = "lognormal"
mean = 1000
std = 200
kernel = "gaussian"
length = 1.0
terms = 10

[mesh]
file = "block.geo"
order = 1

[model]
physics = "solid"

[[materials]]
young = "E"
poisson = 0.3

[[supports]]
where = "x == 0"
displacement = { x = 0, y = 0, z = 0 }

[[loads]]
where = "x == 3"
traction = [0, 0, "q"]

[responses]
tip = { quantity = "displacement-z", at = [3, 0.5, 0.5] }

[failure]
g = "0.15 - tip"
"""
COMPARE = """
import json, sys
import numpy as np
import app
from app.parallel.ranks import world

def differences(problem, spread):
    serial = problem.limit_state
    points = np.random.default_rng(1).standard_normal((6, serial.dimension))
    pairs = [(spread.value, serial.value), (spread.gradient, serial.gradient)]
    both = [(one(points), other(points)) for one, other in pairs]
    return [float(abs(a - b).max() / abs(b).max()) for a, b in both]

groups = world().groups(2)
found = []
for problem in map(app.load_problem, sys.argv[1:]):
    with groups.spread(groups.build(problem.build).limit_state) as spread:
        found.append(spread and differences(problem, spread))
if world().is_root:
    print(json.dumps(found))
"""
MAPPED_MODES = """
import json, sys
import numpy as np, psutil
import app
from app.parallel.ranks import world

model = app.load_problem(sys.argv[1]).limit_state
world().everywhere(lambda: model.value(np.ones((1, model.dimension))))
maps = [each for each in psutil.Process().memory_maps() if "/modes/" in each.path]
sizes = world().everywhere(lambda: [sum(each.rss for each in maps), sum(each.pss for each in maps)])
if world().is_root:
    print(json.dumps(sizes))
"""


def run_plate(icered, *options, ranks):
    done = icered("run", PLATE, "--seed", 1, "--json", *options, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return done.json


def assert_same(result, reference):
    assert result["calls"] == reference["calls"]
    assert result["failure_probability"] == pytest.approx(
        reference["failure_probability"], rel=1e-6, abs=0
    )


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ([], [3]),
        pytest.param([], [2, 8], marks=pytest.mark.slow),
        pytest.param(["--preset", "paper", "--samples", 100], [2, 3, 8], marks=pytest.mark.slow),
    ],
)
def test_the_number_of_ranks_does_not_change_the_answer(icered, tmp_path, options, counts):
    """Each count goes on from a torn journal of the one before."""
    options = ["--no-report", "--output", "run", "--resume", *options]
    serial = run_plate(icered, *options, ranks=None)
    whole = stored(tmp_path / "run")
    for ranks in counts:
        tear(tmp_path / "run")
        assert stored(tmp_path / "run") < whole
        assert_same(run_plate(icered, *options, ranks=ranks), serial)
        assert stored(tmp_path / "run") == whole


def test_groups_give_the_serial_values_and_gradients(python, tmp_path):
    (tmp_path / "block.geo").write_text(BLOCK_GEOMETRY)
    (tmp_path / "block.toml").write_text(BLOCK)
    done = python("-c", COMPARE, PLATE, "block.toml", ranks=4)
    print(done.stdout, done.stderr)
    assert max(max(pair) for pair in json.loads(done.stdout)) < 1e-7


def test_a_group_writes_the_report_and_one_rank_resumes_its_run(icered, tmp_path):
    options = ["--method", "form", "--output", "run", "--resume"]
    grouped = run_plate(icered, *options, "--ranks-per-solve", 2, ranks=2)
    assert (tmp_path / "run" / "mode-1.vtu").exists() and (
        tmp_path / "run" / "report.html"
    ).exists()
    assert any("app converge" in note for note in grouped["notes"])
    assert_same(run_plate(icered, *options, "--no-report", ranks=None), grouped)
    assert len(list((tmp_path / "run" / "journal").iterdir())) == 1

    (tmp_path / "other.geo").write_text((ROOT / "meshes" / "plate.geo").read_text() + "// edited\n")
    refused = icered("run", PLATE, *options, "--set", f'mesh.file="{tmp_path}/other.geo"')
    assert refused.returncode == 2 and "the contents of mesh.file have changed" in refused.stderr


def test_ranks_on_a_node_share_one_copy_of_the_modes(python):
    resident, own_share = python("-c", MAPPED_MODES, PLATE, ranks=2).json
    assert resident >= 8 * 868 * 4 * 288
    assert own_share <= 0.51 * resident


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [["--target-cv", 0.004], ["--method", "subset", "--samples", 1000, "--target-cv", 0.5]],
    ids=["icered", "subset"],
)
def test_twenty_kills_do_not_change_the_plates_answer(icered, tmp_path, options):
    run, chance = tmp_path / "killed", random.Random(1)
    whole = run_plate(icered, "--no-report", "--output", "whole", *options, ranks=None)
    total = stored(tmp_path / "whole")  # Not the calls: one row may hold a value and a Jacobian.
    options = ["--no-report", "--output", run, "--resume", *options]
    for moment in sorted(chance.sample(range(int(0.6 * total)), 20)):
        ranks, before = chance.choice([None, 2, 3]), stored(run)
        with launched("-m", "app", "run", PLATE, "--seed", 1, *options, ranks=ranks) as process:
            if moment > before:
                wait_until(lambda moment=moment: stored(run) >= moment, process)
            else:  # During the set-up or the replay.
                time.sleep(chance.uniform(0, whole["seconds"]["setup"]))
        print(f"Killed {ranks or 1} ranks with {stored(run)} of {total} calls stored.")
    assert_same(run_plate(icered, *options, ranks=4), whole)
    assert stored(run) == total
