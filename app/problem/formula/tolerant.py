"""Conditions on coordinates that are known only to a tolerance."""

import operator
from collections import defaultdict
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.mesh.spec import Array
from app.problem.formula.evaluation import (
    COMPARISONS,
    ELEMENTWISE,
    Operations,
    Program,
    run,
    structural,
)

# An inequality on its own boundary. It counts as met, and so does its negation.
_UNDECIDED = 0.5
_KINKS = ("abs", "min", "max")


def find_gaps(program: Program, columns: Mapping[str, Array], tolerance: float) -> Array:
    """The difference of each comparison's two sides, and likewise at each kink; shape (n, k).

    The program runs on the points and on copies moved by the tolerance along each axis. A gap
    that such a move can close is 0, whatever its units are.
    """
    axes = np.eye(len(columns))[: None if tolerance else 0]
    moves = tolerance * np.vstack([np.zeros(len(columns)), axes, -axes])
    moved = {
        name: np.vstack([column + move for move in moves[:, axis]])
        for axis, (name, column) in enumerate(columns.items())
    }
    count = len(next(iter(columns.values())))
    found = [np.empty((count, 0))]

    def record(name: str, *sides: Any) -> Any:
        gap = np.broadcast_to(reduce(operator.sub, sides), (len(moves) * count, 1))
        gap = gap.reshape(len(moves), count)
        # The lesser of the moves to either side, since a gap such as x % 2 - 1 may jump on one.
        changes = np.fmin(*np.split(np.abs(gap[1:] - gap[0]), 2))
        slack = np.fmax.reduce(changes, axis=0, initial=0)
        found.append(np.where(np.isfinite(gap[0]) & (np.abs(gap[0]) <= slack), 0.0, gap[0]))
        return ELEMENTWISE[name](*sides)

    recorders = {name: partial(record, name) for name in (*COMPARISONS, *_KINKS)}
    run(program, {**ELEMENTWISE, **structural(np, moved), **recorders})
    return np.column_stack(found)


def decide(program: Program, gaps: Array) -> NDArray[np.bool_]:
    """Whether the condition is met where it has these `gaps` (n, k), shape (n,)."""
    columns = iter(gaps.T[:, :, None])

    def compare(name: str, *_: Any) -> Array:
        gap, on_border = next(columns), {"eq": 1.0, "ne": 0.0}.get(name, _UNDECIDED)
        return np.where(gap == 0, on_border, ELEMENTWISE[name](gap, 0.0))

    operations: Operations = {
        **ELEMENTWISE,
        **structural(np, defaultdict(lambda: np.zeros((len(gaps), 1)))),
        **{name: partial(compare, name) for name in COMPARISONS},
        **dict.fromkeys(_KINKS, lambda *_: next(columns)),
        "and": lambda a, b: np.where(a == 0, 0.0, np.minimum(a, b)),
        "or": lambda a, b: np.where(a > 0, np.fmax(a, b), np.maximum(a, b)),
    }
    return np.broadcast_to(run(program, operations), (len(gaps), 1))[:, 0] >= _UNDECIDED
