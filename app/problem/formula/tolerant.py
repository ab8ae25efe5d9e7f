"""Conditions on coordinates that are known only to a tolerance."""

from collections.abc import Mapping
from functools import partial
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


def holds(program: Program, columns: Mapping[str, Array], tolerance: float) -> NDArray[np.bool_]:
    """Whether the condition is met within `tolerance` of each point, shape (n,).

    The program runs on the points and on copies moved by the tolerance along each axis. How much
    that changes a comparison's two sides is its slack, whatever their units are.
    """
    moves = tolerance * np.vstack(
        [np.zeros(len(columns)), np.eye(len(columns)), -np.eye(len(columns))]
    )
    moved = {
        name: np.vstack([column + move for move in moves[:, axis]])
        for axis, (name, column) in enumerate(columns.items())
    }
    operations: Operations = {
        **ELEMENTWISE,
        **structural(np, moved),
        **{name: partial(_compare, name, len(moves)) for name in COMPARISONS},
        "and": lambda a, b: np.where(a == 0, 0.0, np.minimum(a, b)),
        "or": lambda a, b: np.where(a > 0, np.fmax(a, b), np.maximum(a, b)),
    }
    return run(program, operations).reshape(len(moves), -1)[0] >= _UNDECIDED


def _compare(name: str, copies: int, left: Any, right: Any) -> Any:
    gap = left - right
    if np.ndim(gap) == 0 or len(gap) == 1:  # Neither side depends on the coordinates.
        return ELEMENTWISE[name](left, right)
    gap = gap.reshape(copies, len(gap) // copies, gap.shape[1])
    slack = np.fmax.reduce(np.abs(gap - gap[0]), axis=0)
    touching = np.isfinite(gap[0]) & (np.abs(gap[0]) <= slack)
    on_boundary = {"eq": 1.0, "ne": 0.0}.get(name, _UNDECIDED)
    return np.tile(np.where(touching, on_boundary, ELEMENTWISE[name](gap[0], 0.0)), (copies, 1))
