"""Formulas in another algebra, such as UFL's. A vector is a list of that algebra's scalars."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from app.problem.formula.numeric import ARITHMETIC, ELEMENTWISE
from app.problem.formula.program import Operations, Program, run


def build(program: Program, values: Mapping[str, Any], operations: Operations) -> Any:
    """Run `program` on the algebra's `values`, with its `operations` beside Python's operators."""
    known = {**operations, **ARITHMETIC}

    def on_scalars(name: str, *operands: Any) -> Any:
        if all(isinstance(operand, float) for operand in operands):
            return float(ELEMENTWISE[name](*map(np.float64, operands)))
        return known[name](*operands)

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
