"""Measure how often the default method's interval holds the answer, with OpenTURNS beside it."""

import argparse
import os
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

import app
from benchmarks.calibration import peers
from benchmarks.calibration.scores import Outcome, accuracy, coverage, mean_calls, trust
from benchmarks.calibration.suites import SUITES, build
from benchmarks.tables import ROOT, Row, markdown, put_into

PAGE = ROOT / "docs" / "calibration.md"
#: Each group's seeds for a problem.
GROUPS = {
    "models": 40,
    "benchmark": 100,
    "openturns": 100,
    "rotated": 10,
    "others": 40,
    "awkward": 10,
    "generated": 10,
}
FURTHER = {
    "rotated": "The benchmark, rotated into 500 dimensions",
    "others": "The rest of its collection",
    "awkward": "Built to break one assumption each",
    "generated": "Drawn at random",
}
BESIDE = "The benchmark, beside OpenTURNS"

type Outcomes = dict[str, list[Outcome]]


def _runs(suite: str, seeds: range, peer: str | None, name: str) -> list[Outcome]:
    case = build(suite, name)
    if peer:
        return [peers.run(peer, case, seed) for seed in seeds]
    results = (app.estimate(case.limit_state, seed=seed) for seed in seeds)
    return [Outcome.of(result, case.probability) for result in results]


def _measure(pool: Executor, suite: str, seeds: range, peer: str | None = None) -> Outcomes:
    names = list(SUITES[suite])
    return dict(zip(names, pool.map(partial(_runs, suite, seeds, peer), names), strict=True))


def _pooled(outcomes: Outcomes) -> dict[str, str]:
    worst = min(outcomes, key=lambda name: coverage(outcomes[name]))
    return trust(list(chain(*outcomes.values()))) | {
        "Holds least often": f"{coverage(outcomes[worst]):.0%} ({worst})",
        "Calls, median problem": f"{np.median([*map(mean_calls, outcomes.values())]):,.0f}",
    }


def _rows(pool: Executor, group: str, seeds: range) -> Iterator[Row]:
    if group == "openturns":
        for peer in peers.METHODS:
            outcomes = _measure(pool, "benchmark", seeds, peer)
            yield Row(BESIDE, {"Method": f"OpenTURNS: {peer}"} | _pooled(outcomes))
        return
    outcomes = _measure(pool, group, seeds)
    if group in FURTHER:
        cells = {"Problems": FURTHER[group], "Number": str(len(outcomes))}
        yield Row("Further problems", cells | _pooled(outcomes))
        return
    if group == "benchmark":
        yield Row(BESIDE, {"Method": "icered"} | _pooled(outcomes))
    table = "Models" if group == "models" else "The benchmark, problem by problem"
    for name, runs in outcomes.items():
        modes = {"Fewest modes": str(min(run.modes for run in runs))} if group == "models" else {}
        yield Row(table, {"Problem": name} | trust(runs) | accuracy(runs) | modes)


def _with_the_pages_other_rows(rows: list[Row]) -> list[Row]:
    """The page's tables with these rows in place of their old selves, so that groups run alone."""
    merged: dict[tuple[str, str], Row] = {}
    for section in PAGE.read_text().split("\n### ")[1:]:
        table = section.partition("\n")[0]
        lines = [line.strip("| ").split(" | ") for line in section.split("\n") if line[:1] == "|"]
        for cells in lines[2:]:
            merged[table, cells[0]] = Row(table, dict(zip(lines[0], cells, strict=True)))
    return list(
        (merged | {(row.table, next(iter(row.cells.values()))): row for row in rows}).values()
    )


def main() -> None:
    """Run the chosen groups, printing each row as it ends."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.calibration",
        description=__doc__,
        epilog="Example: python -m benchmarks.calibration benchmark generated --seeds 20",
    )
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)} (all)")
    parser.add_argument("--seeds", type=int, help="runs of each problem (10 to 100, by group)")
    parser.add_argument("--first-seed", type=int, default=1, help="(1)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (one a core)")
    parser.add_argument("--output", type=Path, default=Path("results/calibration.md"))
    parser.add_argument("--docs", action="store_true", help=f"put the rows into {PAGE.name}")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}. Choose from {', '.join(GROUPS)}")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for group in arguments.groups or GROUPS:
            first = arguments.first_seed
            for row in _rows(pool, group, range(first, first + (arguments.seeds or GROUPS[group]))):
                rows.append(row)
                print(" | ".join(row.cells.values()), flush=True)
                arguments.output.write_text(markdown(rows))
            if arguments.docs:
                put_into(PAGE, _with_the_pages_other_rows(rows))
    print(f"The tables are in {arguments.output}.")


if __name__ == "__main__":
    main()
