"""How time and memory grow. Each figure comes from a process of its own: this module, run."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import app
from benchmarks.speed import cases
from benchmarks.speed.timing import python_command, ratio_row, run_python, seconds, take_turns
from benchmarks.tables import ROOT, Row


def unknowns(turns: int) -> Iterator[Row]:
    """Ten times the unknowns, in 2D."""
    small, large = ("calls", 8, 9, 200), ("calls", 25, 30, 20)
    for job in (small, large):
        _child(*job)  # Fills the caches.
    yield from _tenfold("the plate's unknowns, a call", small, large, turns, "ms")


def dimension(turns: int) -> Iterator[Row]:
    """Ten times the dimension, and ten times the samples, on the linear problem."""
    for preset in (None, "paper"):
        name = "paper preset" if preset else "icered"
        small, wide, many = (
            ("linear", preset, *size) for size in [(5000, 250), (50_000, 250), (5000, 2500)]
        )
        yield from _tenfold(f"the dimension, from 5,000 ({name})", small, wide, turns, "s")
        yield from _tenfold(f"the samples, from 250 ({name})", small, many, turns, "s")


def large_field(turns: int) -> Iterator[Row]:
    """A field of 1,000 terms on a 3D mesh of 50,000 cells, from empty caches."""
    with tempfile.TemporaryDirectory() as cache:
        found = _child("field", cache=cache)
    cells = {
        "Job": f"Setting up 1,000 terms on {found['cells']:,} cells in 3D, from empty caches",
        "Seconds": f"{found['time']:.0f}",
        "Peak memory": f"{found['memory'] / 1e3:.1f} GB",
    }
    yield Row("A large field", cells)


def large_part(turns: int) -> Iterator[Row]:
    """Over 500,000 unknowns in 3D, from the .geo to the report, on 2 ranks. Not run by default."""
    with tempfile.TemporaryDirectory() as folder:
        options = ("--ranks-per-solve", 2, "--seed", 1, "--json", "--output", f"{folder}/run")
        command = python_command("-m", "app", "run", cases.LARGE, *options, ranks=2)
        environment = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache"}
        start, peak = time.perf_counter(), 0
        with psutil.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.DEVNULL) as job:
            while job.poll() is None:
                with suppress(psutil.Error):  # One of them has just ended.
                    sizes = [each.memory_info().rss for each in job.children(recursive=True)]
                    peak = max(peak, sum(sizes))
                time.sleep(0.2)
        whole = time.perf_counter() - start
        if job.returncode:
            raise RuntimeError(f"{command} failed")
        result = json.loads(Path(folder, "run", "result.json").read_text())
    parts = {name: f"{result['seconds'][name]:.0f} s" for name in ("setup", "estimate", "report")}
    cells = {
        "Whole command": f"{whole:.0f} s",
        **{name.capitalize(): figure for name, figure in parts.items()},
        "Solves": str(result["solves"]["forward"]),
        "Peak memory of both ranks": f"{peak / 1e9:.1f} GB",
    }
    yield Row("A large part", cells)


def _tenfold(name: str, small: tuple, large: tuple, turns: int, unit: str) -> Iterator[Row]:
    def job(arguments):
        return lambda _: [*map(_child(*arguments).get, ("time", "memory"))]

    found = take_turns({"small": job(small), "large": job(large)}, turns)
    (large_time, large_memory), (small_time, small_memory) = found["large"].T, found["small"].T
    yield ratio_row(f"Ten times {name}: time", large_time, small_time, unit)
    yield ratio_row("The same: peak memory", large_memory, small_memory, "MB")


def _child(*arguments: object, cache: str | None = None) -> dict:
    return run_python("-m", __name__, json.dumps(arguments), cache=cache)


def _calls(around: int, outward: int, count: int) -> dict:
    model = cases.plate(around, outward).build().limit_state
    points = np.random.default_rng(1).standard_normal((count, model.dimension))
    model.value(points[:2])
    return {"time": 1e3 * seconds(lambda: model.value(points)) / count}


def _linear(preset: str | None, size: int, samples: int) -> dict:
    slope = np.full(size, -(size**-0.5))
    model = app.LimitState(size, lambda x: 3.5 + x @ slope, lambda x: np.tile(slope, (len(x), 1)))
    app.estimate(app.LimitState(1, lambda x: 2 - x[:, 0], lambda x: 0 * x - 1), preset=preset)
    return {"time": seconds(lambda: app.estimate(model, preset=preset, samples=samples, seed=1))}


def _field() -> dict:
    start = time.perf_counter()
    built = cases.solid(size=1.55, terms=1000).build()
    setup = time.perf_counter() - start
    built.limit_state.value(np.zeros((1, built.dimension)))
    return {"time": setup, "cells": len(built.mesh.cells)}


if __name__ == "__main__":
    job, *arguments = json.loads(sys.argv[1])
    figures = {"calls": _calls, "linear": _linear, "field": _field}[job](*arguments)
    with Path("/proc/self/status").open() as status:  # getrusage would count the parent's peak too.
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    print(json.dumps({**figures, "memory": peak * 1024 / 1e6}))
