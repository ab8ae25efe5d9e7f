"""Formulas on batches of numbers.

A value has shape (n, size), with size 1 for a scalar. A condition is 1, 0 or NaN: no operation
turns a NaN that it uses into a number.
"""

import operator
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from app.mesh.spec import Array
from app.problem.formula.program import Operations

ARITHMETIC: Operations = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
}
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
SMOOTH_FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh")


def elementwise(xp: ModuleType) -> dict[str, Callable[..., Any]]:
    """The operations that act entry by entry, in NumPy or in its differentiable twin `xp`.

    A tie takes the first branch, whose gradient is a valid one and, unlike the mean, does not
    vanish at a symmetric kink.
    """

    def unless_nan(first: Any, second: Any, value: Any) -> Any:
        return xp.where(xp.isnan(first) | xp.isnan(second), np.nan, value)

    def compare(name: str, left: Any, right: Any) -> Any:
        return unless_nan(left, right, getattr(operator, name)(left, right))

    def where(condition: Any, chosen: Any, other: Any) -> Any:
        return xp.where(condition > 0, chosen, xp.where(condition == 0, other, np.nan))

    return {
        **ARITHMETIC,
        **{name: getattr(xp, name) for name in SMOOTH_FUNCTIONS},
        **{name: partial(compare, name) for name in COMPARISONS},
        "pow": lambda base, power: unless_nan(base, power, base**power),
        "floordiv": xp.floor_divide,
        "mod": xp.mod,
        "abs": lambda a: xp.where(a >= 0, a, -a),
        "min": lambda a, b: xp.where((a <= b) | xp.isnan(a), a, b),
        "max": lambda a, b: xp.where((a >= b) | xp.isnan(a), a, b),
        "where": where,
        "and": lambda a, b: where(a, b, 0.0),
        "or": lambda a, b: where(a, 1.0, b),
        "not": lambda a: 1.0 - a,
    }


def structural(xp: ModuleType, values: Mapping[str, Any]) -> dict[str, Callable[..., Any]]:
    """The operations that make, cut and reduce vectors. `values` has shape (n, size) by name."""

    def pick(choose: Callable[..., Any], vector: Any) -> Any:
        return vector[np.arange(len(vector))[:, None], choose(vector, axis=1)[:, None]]

    def stack(*entries: Any) -> Any:
        column = np.zeros(np.broadcast_shapes((1, 1), *map(xp.shape, entries)))
        return xp.concatenate([entry + column for entry in entries], axis=1)

    return {
        "number": np.float64,
        "name": values.__getitem__,
        "index": lambda vector, index: vector[:, index : index + 1],
        "slice": lambda vector, part: vector[:, part],
        "stack": stack,
        "sum": lambda vector: xp.sum(vector, axis=1, keepdims=True),
        "least": partial(pick, xp.argmin),
        "greatest": partial(pick, xp.argmax),
    }


ELEMENTWISE = elementwise(np)


def as_columns(values: Mapping[str, Array], names: frozenset[str]) -> dict[str, Array]:
    """The values of `names`, each with shape (n, size)."""
    arrays = {name: np.asarray(values[name], dtype=float) for name in sorted(names)}
    return {name: array[:, None] if array.ndim == 1 else array for name, array in arrays.items()}
