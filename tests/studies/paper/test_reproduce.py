"""The command `reproduce`, and the store of its runs."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from scipy.special import ndtr

from app.studies.paper import STUDIES, Bench, chosen_studies
from app.studies.paper.bench import Case, load_records
from app.studies.paper.examples import Parabola
from tests.conftest import ROOT


def table(folder, name):
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with (folder / f"{name}.csv").open() as file:
        return list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))


def test_the_references_are_the_closed_form_and_the_papers():
    assert Parabola(2, 6.0).reference == pytest.approx(ndtr(-6.0), rel=1e-12)
    assert [Parabola(2, 4, k).reference for k in (5, 10)] == pytest.approx([6.62e-6, 4.73e-6], 1e-3)


def test_an_examples_name_means_all_of_its_studies():
    assert chosen_studies([]) == list(STUDIES)
    assert chosen_studies(["plate-terms", "Plate"]) == ["plate-terms", "plate-table", "plate-ranks"]


def test_the_quick_studies_of_the_formulas(icered, tmp_path):
    done = icered("reproduce", "linear", "quadratic", "--quick", "--repeat", 1, "--json")
    assert done.returncode == 0, done.stderr
    folder = tmp_path / done.json["folder"]
    rows = {name: table(folder, name) for name in done.json["studies"]}
    assert len(rows) == 6
    for row in rows["linear-cv"] + rows["linear-calls"] + rows["quadratic-calls"]:
        assert row["pf"] == pytest.approx(row["reference_pf"], rel=5 * row["reported_cv"])
    assert all(row["reported_cv"] <= 0.05 for row in rows["linear-calls"])
    widest = {row["method"]: row["warned"] for row in rows["linear-dimension"]}
    assert widest == {"ce": 1, "ice": 1, "icered": 0}
    assert {row["number"] for row in rows["quadratic-eigenvalues"]} == {1, 2}
    # Every gradient lies in the span of (1, ..., 1) and (1, -1, 0, ..., 0).
    first = [
        row["value"]
        for row in rows["quadratic-eigenvectors"]
        if (row["dimension"], row["samples"], row["number"]) == (100, 100, 1)
    ]
    assert first[2:] == pytest.approx([(first[0] + first[1]) / 2] * 98)


def test_ranks_share_the_runs_and_give_the_serial_table(icered, tmp_path):
    options = ("reproduce", "linear-calls", "--quick", "--repeat", 6, "--json", "--output")
    alone, spread = icered(*options, "alone"), icered(*options, "spread", ranks=2)
    assert spread.json["studies"] == alone.json["studies"]
    assert spread.stderr.count("Stored in") == 1
    logs = list((tmp_path / "spread/runs").iterdir())
    assert len(logs) == 2
    assert sum(len(log.read_text().splitlines()) for log in logs) == 6 * 6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["plate-tabel"], "Did you mean 'plate-table'"),
        (["linear", "--resume"], "needs --output"),
        (["linear", "--output", "file/below"], "Give another --output"),
    ],
)
def test_bad_input_is_refused_before_any_run(icered, tmp_path, arguments, words):
    (tmp_path / "file").touch()
    done = icered("reproduce", *arguments)
    assert done.returncode == 2
    assert words in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "results").exists()


def test_a_stopped_study_goes_on_without_repeating_a_run(icered, tmp_path):
    arguments = ["reproduce", "linear-calls", "--quick", "--output", tmp_path / "out"]
    command = [sys.executable, "-m", "app", *arguments, "--repeat", "5000"]
    with subprocess.Popen(command, env={**os.environ, "PYTHONPATH": str(ROOT)}) as process:
        while len(load_records(tmp_path / "out/runs")) < 3 and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 75
    assert "--resume" in icered(*arguments).stderr
    assert icered(*arguments, "--resume").returncode == 0
    logs = (tmp_path / "out/runs").iterdir()
    keys = [json.loads(line)["run"] for log in logs for line in log.read_text().splitlines()]
    assert len(keys) == len(set(keys)) >= 12


def test_stored_runs_of_format_1_are_used_and_damaged_lines_are_not(tmp_path):
    sample = (Path(__file__).parent / "samples/runs-format-1.jsonl").read_text()
    (tmp_path / "a.jsonl").write_text(f"[1]\n{sample}{sample[:70]}")
    (record,) = Bench(tmp_path).once([Case(Parabola(2, 3.5), {"preset": "paper", "samples": 100})])
    assert record.probability == json.loads(sample)["probability"]
    assert [path.name for path in tmp_path.iterdir()] == ["a.jsonl"]


@pytest.mark.slow
def test_the_quick_studies_of_the_plate(icered, tmp_path):
    done = icered("reproduce", "plate", "--quick", "--output", "out", ranks=2, timeout=900)
    assert done.returncode == 0, done.stderr
    assert "limit-state calls" in done.stdout
    icered_row, subset_row = table(tmp_path / "out", "plate-table")
    assert icered_row["pf"] == pytest.approx(3.575e-6, rel=0.6)
    assert (subset_row["method"], subset_row["gradient_calls"]) == ("subset", 0)
    assert len(table(tmp_path / "out", "plate-ranks")) == 2 * icered_row["levels"]
    for row in table(tmp_path / "out", "plate-terms"):
        assert row["pf"] == pytest.approx(row["reference_pf"], rel=3 * row["reported_cv"])
