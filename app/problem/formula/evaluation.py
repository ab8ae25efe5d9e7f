"""A checked formula as a flat list of steps, and the algebras that it runs in.

On batches of numbers, a value has shape (n, size), with size 1 for a scalar. A condition is 1, 0
or NaN: no operation turns a NaN that it uses into a number.
"""

import operator
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from app.mesh.spec import Array

type Operations = Mapping[str, Callable[..., Any]]


class Step(NamedTuple):
    """Take `arity` values off the stack, and put the operation's result on it.

    `details` are passed to the operation after them: a number, a name, an index or a slice.
    """

    operation: str
    arity: int = 0
    details: tuple[Any, ...] = ()


type Program = tuple[Step, ...]


def run(program: Program, operations: Operations) -> Any:
    """The program's value in the algebra that `operations` defines."""
    stack: list[Any] = []
    for operation, arity, details in program:
        first = len(stack) - arity
        stack[first:] = [operations[operation](*stack[first:], *details)]
    return stack[0]


ARITHMETIC: Operations = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
}
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
#: Of one argument, by the names that UFL has for them too.
SMOOTH_FUNCTIONS = (
    *("sqrt", "exp", "log", "sin", "cos", "tan"),
    *("asin", "acos", "atan", "sinh", "cosh", "tanh"),
)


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
        **{name: getattr(xp, re.sub("^a", "arc", name)) for name in (*SMOOTH_FUNCTIONS, "atan2")},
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
        "take": lambda vector, entries: vector[np.arange(len(entries)), entries][:, None],
        "stack": stack,
        "sum": lambda vector: xp.sum(vector, axis=1, keepdims=True),
        "least": partial(pick, xp.argmin),
        "greatest": partial(pick, xp.argmax),
    }


ELEMENTWISE = elementwise(np)


def as_columns(values: Mapping[str, Array], names: Collection[str]) -> dict[str, Array]:
    """The values of `names`, each with shape (n, size)."""
    arrays = {name: np.asarray(values[name], dtype=float) for name in sorted(names)}
    return {name: array[:, None] if array.ndim == 1 else array for name, array in arrays.items()}


def build_symbolic(program: Program, values: Mapping[str, Any], operations: Operations) -> Any:
    """Run `program` on the algebra's `values`, with its `operations` beside Python's operators.

    A vector is a list of that algebra's scalars.
    """

    def on_scalars(name: str, *operands: Any) -> Any:
        if all(isinstance(operand, float) for operand in operands):
            return float(ELEMENTWISE[name](*map(np.float64, operands)))
        return (ARITHMETIC if name in ARITHMETIC else operations)[name](*operands)

    def on_entries(name: str, *operands: Any) -> Any:
        size = max((len(value) for value in operands if isinstance(value, list)), default=0)
        if not size:
            return on_scalars(name, *operands)
        vectors = [value if isinstance(value, list) else [value] * size for value in operands]
        return [on_scalars(name, *entries) for entries in zip(*vectors, strict=True)]

    table: dict[str, Callable[..., Any]] = {
        **{name: partial(on_entries, name) for name in ELEMENTWISE},
        "number": float,
        "name": values.__getitem__,
        "index": lambda vector, index: vector[index],
        "slice": lambda vector, part: vector[part],
        "stack": lambda *entries: list(entries),
        "sum": partial(_halving, partial(on_scalars, "add")),
        "least": partial(_halving, partial(on_scalars, "min")),
        "greatest": partial(_halving, partial(on_scalars, "max")),
    }
    return run(program, table)


def _halving(combine: Callable[[Any, Any], Any], entries: list[Any]) -> Any:
    """Reduce as a balanced tree, so that a long vector does not give a deep expression."""
    if len(entries) <= 2:
        return reduce(combine, entries)
    middle = len(entries) // 2
    return combine(_halving(combine, entries[:middle]), _halving(combine, entries[middle:]))
