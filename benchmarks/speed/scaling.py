"""How time and memory grow. Each figure comes from a process of its own: this module, run."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import app
from benchmarks.speed import cases
from benchmarks.speed.timing import ratio_row, run_python, seconds, take_turns
from benchmarks.tables import Row


def unknowns(turns: int) -> Iterator[Row]:
    """Ten times the unknowns, in 2D."""
    small, large = ("calls", 8, 9, 200), ("calls", 25, 30, 20)
    for job in (small, large):
        _child(*job)  # Fills the caches.
    yield from _tenfold("the plate's unknowns, a call", small, large, turns, "ms", 20)


def dimension(turns: int) -> Iterator[Row]:
    """Ten times the dimension, and ten times the samples, on the linear problem."""
    for preset in (None, "paper"):
        name = "paper preset" if preset else "icered"
        small, wide, many = (
            ("linear", preset, *size) for size in [(5000, 250), (50_000, 250), (5000, 2500)]
        )
        yield from _tenfold(f"the dimension, from 5,000 ({name})", small, wide, turns, "s", 12)
        yield from _tenfold(f"the samples, from 250 ({name})", small, many, turns, "s", 12)


def large_field(turns: int) -> Iterator[Row]:
    """A field of 1,000 terms on a 3D mesh of 50,000 cells, from empty caches."""
    with tempfile.TemporaryDirectory() as cache:
        found = _child("field", cache=cache)
    measure = (
        f"Peak memory / 4 GB: 1,000 terms on {found['cells']:,} 3D cells, "
        f"set up in {found['time']:.0f} s"
    )
    yield ratio_row(measure, [found["memory"]], [4000], "MB", most=1)


def _tenfold(
    name: str, small: tuple, large: tuple, turns: int, unit: str, most: float
) -> Iterator[Row]:
    def job(arguments):
        return lambda _: [*map(_child(*arguments).get, ("time", "memory"))]

    found = take_turns({"small": job(small), "large": job(large)}, turns)
    (large_time, large_memory), (small_time, small_memory) = found["large"].T, found["small"].T
    yield ratio_row(f"Ten times {name}: time", large_time, small_time, unit, most=most)
    yield ratio_row("The same: peak memory", large_memory, small_memory, "MB", most=12)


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
    built = []
    time = seconds(lambda: built.append(cases.solid(size=1.55, terms=1000).build()))
    built[0].limit_state.value(np.zeros((1, built[0].dimension)))
    return {"time": time, "cells": len(built[0].mesh.cells)}


if __name__ == "__main__":
    job, *arguments = json.loads(sys.argv[1])
    figures = {"calls": _calls, "linear": _linear, "field": _field}[job](*arguments)
    with Path("/proc/self/status").open() as status:  # getrusage would count the parent's peak too.
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    print(json.dumps({**figures, "memory": peak * 1024 / 1e6}))
