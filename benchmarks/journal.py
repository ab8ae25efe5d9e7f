"""What the journal costs on the plate: its share of the time, and memory over a long run."""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil

import app
from app.support.bundled import bundled_problems
from benchmarks.speed.timing import take_turns

METHODS = {
    "icered": {},
    "paper preset": {"preset": "paper", "samples": 100},
}


def added_time(problem: app.Problem, options: dict, turns: int) -> dict[str, float]:
    """One estimate with a folder against the same without: medians over the turns."""

    def job(stored: bool) -> Callable[[int], np.ndarray]:
        def timed(turn: int) -> np.ndarray:
            with tempfile.TemporaryDirectory() as folder:
                output = folder if stored else None
                started = np.array([time.perf_counter(), time.process_time()])
                app.estimate(model, seed=1 + turn, output=output, report=False, **options)
                return [time.perf_counter(), time.process_time()] - started

        return timed

    model = problem.limit_state
    job(True)(0)
    # Each goes first once a turn, since the model remembers its last solutions.
    order = {"without": job(False), "with": job(True)}
    first = take_turns(order, turns)
    second = take_turns(dict(reversed(order.items())), turns)
    without, with_journal = (first[name] + second[name] for name in order)
    wall, cpu = np.median(with_journal / without - 1, axis=0)
    return {"seconds": np.median(without[:, 0]) / 2, "added_wall": wall, "added_cpu": cpu}


def long_run(problem: app.Problem, samples: int) -> dict[str, float]:
    """Resident memory along a stored Monte Carlo run, and what its replay takes."""
    process, megabytes = psutil.Process(), {}

    def observe(progress) -> None:
        megabytes[progress.calls.total] = process.memory_info().rss / 1e6

    with tempfile.TemporaryDirectory() as folder:
        options = {"method": "mc", "max_calls": samples, "seed": 1, "report": False}
        first = app.estimate(problem, output=folder, observer=observe, **options)
        Path(folder, "result.json").unlink()  # As after a kill; else that is the answer.
        again = app.estimate(problem, output=folder, resume=True, **options)
        stored = sum(path.stat().st_size for path in Path(folder, "journal").iterdir())
    return {
        "samples": first.calls.total,
        "megabytes_after_a_tenth": next(mb for n, mb in megabytes.items() if n >= samples / 10),
        "megabytes_at_most": max(megabytes.values()),
        "journal_megabytes": stored / 1e6,
        "seconds": first.seconds.estimate,
        "replay_seconds": again.seconds.estimate,
    }


def main() -> None:
    """Print the figures as one JSON document."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.journal",
        description=__doc__,
        epilog="Example: TMPDIR=/scratch python -m benchmarks.journal --turns 10",
    )
    parser.add_argument("--turns", type=int, default=5, help="of each comparison; 0: none (5)")
    parser.add_argument("--samples", type=int, default=50_000, help="of the long run; 0: none")
    arguments = parser.parse_args()
    problem = app.load_problem(bundled_problems() / "plate.toml")
    figures = {}
    if arguments.samples:
        figures["long run"] = long_run(problem, arguments.samples)
    if arguments.turns:
        figures |= {name: added_time(problem, o, arguments.turns) for name, o in METHODS.items()}
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
