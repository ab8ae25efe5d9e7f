"""Formulas: parsed against a whitelist, evaluated in batches and differentiated exactly."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.mesh.spec import Array
from app.problem.formula import tolerant
from app.problem.formula.compiler import Compiler, combine, number
from app.problem.formula.evaluation import (
    COMPARISONS,
    ELEMENTWISE,
    Operations,
    Program,
    Step,
    as_columns,
    build_symbolic,
    run,
    structural,
)
from app.problem.formula.scope import COORDINATES, Scope
from app.support.errors import InputError

__all__ = ["COORDINATES", "Formula", "Scope", "parse_formula"]

_DIVISIONS = ("div", "floordiv", "mod")


@dataclass(frozen=True)
class Formula:
    """A scalar formula with its constants filled in; an `app.mesh.spec.Expression`.

    Attributes:
        text: As the user wrote it.
        constants: The constants that were filled in.
        index_constants: Those of them that stand in an index.
        is_condition: Whether its value is true or false.
    """

    text: str
    program: Program = field(repr=False)
    constants: frozenset[str] = field(default=frozenset(), repr=False)
    index_constants: frozenset[str] = field(default=frozenset(), repr=False)
    is_condition: bool = field(default=False, repr=False)

    @cached_property
    def names(self) -> frozenset[str]:
        """The names that need values."""
        return frozenset(step.details[0] for step in self.program if step.operation == "name")

    @property
    def compared(self) -> list[frozenset[str]]:
        """The names on both sides of each comparison."""
        found = []

        def names_under(operation: str, *arguments: Any) -> frozenset[str]:
            sides = [each for each in arguments if isinstance(each, frozenset)]
            names = frozenset(arguments if operation == "name" else ()).union(*sides)
            if operation in COMPARISONS:
                found.append(names)
            return names

        run(self.program, {s.operation: partial(names_under, s.operation) for s in self.program})
        return found

    @np.errstate(all="ignore")
    def entries(self, values: Mapping[str, Array]) -> Array:
        """Its values where a scalar name may have several: shapes (n, p), (n,) and (1, p) mix."""
        return run(self.program, ELEMENTWISE | structural(np, as_columns(values, self.names)))

    def numeric(self, values: Mapping[str, Array]) -> Array:
        """Its values, shape (n,), from shape (n,) for a scalar name and (n, size) for a vector.

        A formula that uses no name gives shape ().
        """
        return np.array(self.entries(values)).reshape(-1 if self.names else ())

    @np.errstate(all="ignore")
    def partials(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Its derivative by each name, in the shape of its values; NaN only where it is NaN."""
        if not self.names:
            return {}
        from app.problem.formula.derivatives import differentiate

        found = differentiate(self.program, as_columns(values, self.names))
        return {name: part.reshape(np.shape(values[name])) for name, part in found.items()}

    @np.errstate(all="ignore")
    def symbolic(self, values: Mapping[str, Any], operations: Operations) -> Any:
        """Build it from another algebra's scalars; a vector's value is a list of them."""
        return build_symbolic(self.program, values, operations)

    def holds(self, values: Mapping[str, Array], tolerance: float) -> NDArray[np.bool_]:
        """Where a condition is true, shape (n,), with each coordinate good to `tolerance`."""
        return self.decide(self.gaps(values, tolerance))

    @np.errstate(all="ignore")
    def gaps(self, values: Mapping[str, Array], tolerance: float) -> Array:
        """Shape (n, k): functions whose zeros are a condition's borders and kinks; 0 on them."""
        columns = as_columns(values, self.names or frozenset(values))
        return tolerant.find_gaps(self.program, columns, tolerance)

    @np.errstate(all="ignore")
    def decide(self, gaps: Array) -> NDArray[np.bool_]:
        """Where a condition is true, shape (n,), from the signs of its `gaps`."""
        return tolerant.decide(self.program, gaps)


def parse_formula(source: str | float, scope: Scope | None = None) -> Formula:
    """Compile a formula or a plain number. Without a scope, it may use the coordinates alone.

    Raises:
        InputError: With no key; `app.support.errors.blame` adds it.
    """
    if not isinstance(source, str):
        return Formula(repr(source), number(source).program)
    compiler = Compiler(source, scope or Scope(sizes=dict.fromkeys(COORDINATES)))
    term = compiler.compile()
    if term.size not in (None, 1):
        raise InputError(
            f"gives a vector of {term.size} values, and one is needed. Take an entry, such as "
            "[0], or its sum(...), min(...) or max(...)."
        )
    _require_finite(term.program)
    program = combine("index", (term,), 0).program if term.size else term.program
    constants = frozenset(compiler.constants), frozenset(compiler.index_constants)
    return Formula(source, program, *constants, term.is_condition)


def _require_finite(program: Program) -> None:
    for step, following in pairwise((*program, Step("end"))):
        if step.operation != "number":
            continue
        value = step.details[0]
        if not math.isfinite(value) or (value == 0 and following.operation in _DIVISIONS):
            raise InputError(
                "has a part that is not a finite number: an overflow, a division by zero, or a "
                "root or logarithm of a negative number. Check its numbers and constants."
            )
