"""The time of one limit-state call against the plain script, and of a value with its gradient."""

from collections.abc import Iterator

import numpy as np

from app.problem import Problem
from benchmarks.speed import cases
from benchmarks.speed.plain import PlainScript
from benchmarks.speed.timing import ratio_row, seconds, take_turns
from benchmarks.tables import Row


def plate(turns: int) -> Iterator[Row]:
    """A call on the plate."""
    return _compare("the plate", cases.plate(), 3 * turns, batch=50, plain_batch=20)


def fine_plate(turns: int) -> Iterator[Row]:
    """A call on the plate at about 28,000 unknowns."""
    return _compare("the fine plate", cases.plate(32, 36), turns, batch=16, plain_batch=4)


def solid(turns: int) -> Iterator[Row]:
    """A call in 3D at about 50,000 unknowns."""
    return _compare("3D", cases.solid(), turns, batch=10, plain_batch=2)


def _compare(
    name: str, problem: Problem, turns: int, batch: int, plain_batch: int
) -> Iterator[Row]:
    built = problem.build()
    ours, plain = built.limit_state, PlainScript(built).limit_state()
    rng = np.random.default_rng(1)
    point = rng.standard_normal((1, ours.dimension))
    np.testing.assert_allclose(ours.value(point), plain.value(point), rtol=1e-6)
    expected = plain.gradient(point)
    np.testing.assert_allclose(ours.gradient(point), expected, atol=1e-6 * np.abs(expected).max())
    ours.value(rng.standard_normal((batch, ours.dimension)))  # The first sets the batch up.

    def each(count, *functions):
        def job(_):
            points = rng.standard_normal((count, ours.dimension))
            return 1e3 * seconds(lambda: [function(points) for function in functions]) / count

        return job

    def singly(points):
        return [ours.value(point[None]) for point in points]

    times = take_turns(
        {
            "plain": each(plain_batch, plain.value),
            "value": each(batch, ours.value),
            "single": each(plain_batch, singly),
            "both": each(batch, ours.gradient),
            "later": each(batch, ours.value, ours.gradient),
        },
        turns,
    )
    name = f"{name}, {built.model.unknowns:,} unknowns"
    built.close()
    plain_time, value = times["plain"], times["value"]
    yield ratio_row(f"Plain call / ours, batches of {batch}: {name}", plain_time, value, "ms")
    yield ratio_row("The same, one sample a batch", plain_time, times["single"], "ms")
    yield ratio_row("Value with gradient / value", times["both"], value, "ms")
    yield ratio_row("Values, then their gradients / values", times["later"], value, "ms")
