"""Measure the default method where failure may lie at any of many places."""

import argparse
import json
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

import app
from app.support.bundled import bundled_problems
from benchmarks.anywhere.parts import PARTS, by_one_failed_node, drawn
from benchmarks.anywhere.systems import SYSTEMS
from benchmarks.calibration.scores import Outcome, accuracy, trust
from benchmarks.tables import ROOT, Row, markdown, put_into

PAGE = ROOT / "docs" / "anywhere.md"
#: For each part, its probability and where that comes from.
REFERENCES = Path(__file__).with_name("references.json")
REFERENCE_SEED, REFERENCE_CV = 10**6, 0.015

TIE, ON_ITS_NODES = PARTS["Tie, field of strength"], "Tie, field of strength, on its own nodes"

MODELS: dict[str, dict[str, Callable[[], app.Problem]]] = {
    "plates": {
        name: partial(app.load_problem, bundled_problems() / f"{file}.toml")
        for name, file in (("Plate", "plate"), ("Two-sided plate", "plate_two_sided"))
    },
    "parts": {name: part.problem for name, part in PARTS.items()},
    "ties": {
        ON_ITS_NODES: TIE.problem,
        "Tie, field of stiffness, against a long run": PARTS["Tie, field of stiffness"].problem,
    },
    "drawn": {f"Number {n}": drawn(n).problem for n in range(9000, 9012)},
}
#: Each group's table, and its seeds for a problem.
GROUPS = {
    "systems": ("Series systems", 40),
    "plates": ("The plates", 40),
    "parts": ("Parts", 40),
    "ties": ("The ties, against their own meshes", 40),
    "drawn": ("Parts drawn at random", 10),
}


def _reference(group: str, name: str) -> dict:
    if name == ON_ITS_NODES:
        probability, cv = by_one_failed_node(TIE)
        return {"pf": probability, "cv": cv, "source": "exact half-spaces, given one failed node"}
    result = app.estimate(MODELS[group][name](), seed=REFERENCE_SEED, target_cv=REFERENCE_CV)
    return {"pf": result.failure_probability, "cv": result.cv, "source": "a long run"}


def _row(group: str, seeds: int, name: str) -> Row:
    if group == "systems":
        target, truth = SYSTEMS[name]()
    else:
        target, truth = MODELS[group][name](), json.loads(REFERENCES.read_text())[name]["pf"]
    results = app.estimate_repeatedly(target, seeds, seed=1)
    outcomes = [Outcome.of(result, truth) for result in results]
    cells = {"Problem": name, "pf": f"{truth:.2e}"} | trust(outcomes) | accuracy(outcomes)
    del cells["Calls"]
    for key in ("forward", "adjoint", "batches"):
        counts = [getattr(result.solves, key) for result in results]
        cells[key.capitalize()] = f"{np.mean(counts):,.0f} ({max(counts):,})"
    return Row(GROUPS[group][0], cells)


def main() -> None:
    """Run the chosen groups, printing each row as it ends."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.anywhere", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)} (all)")
    parser.add_argument("--seeds", type=int, help="runs of each problem (40; 10 of a drawn one)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (one a core)")
    parser.add_argument("--output", type=Path, default=Path("results/anywhere.md"))
    parser.add_argument("--docs", action="store_true", help=f"put the tables into {PAGE.name}")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}. Choose from {', '.join(GROUPS)}")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        for group in arguments.groups or GROUPS:
            known = json.loads(REFERENCES.read_text())
            if new := [name for name in MODELS.get(group, ()) if name not in known]:
                known |= dict(zip(new, pool.map(partial(_reference, group), new), strict=True))
                REFERENCES.write_text(json.dumps(known, indent=2) + "\n")
            measure = partial(_row, group, arguments.seeds or GROUPS[group][1])
            for row in pool.map(measure, MODELS.get(group, SYSTEMS)):
                rows.append(row)
                print(" | ".join(row.cells.values()), flush=True)
                arguments.output.write_text(markdown(rows))
    if arguments.docs:
        put_into(PAGE, rows)
    print(f"The tables are in {arguments.output}.")
