"""The parts of a formula while it is compiled: their sizes are checked, and constants folded."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from app.problem import limits
from app.problem.formula.numeric import COMPARISONS, ELEMENTWISE
from app.problem.formula.program import Program, Step
from app.support.errors import InputError


@dataclass(frozen=True)
class Term:
    """A program, with the size of its value (None for a scalar) and whether it is a condition."""

    program: Program
    size: int | None = None
    is_condition: bool = False

    @property
    def constant(self) -> float | None:
        """Its value, if that is a number known beforehand."""
        last = self.program[-1]
        return last.details[0] if last.operation == "number" else None


def number(value: float, *, is_condition: bool = False) -> Term:
    """A constant."""
    return Term((Step("number", 0, (float(value),)),), None, is_condition)


def apply(operation: str, *operands: Term) -> Term:
    """An operation that acts entry by entry."""
    sizes = sorted({operand.size for operand in operands if operand.size is not None})
    if len(sizes) > 1:
        raise InputError(
            f"combines vectors of {sizes[0]} and {sizes[1]} entries. Slice them to one size."
        )
    size = sizes[0] if sizes else None
    is_condition = operation in (*COMPARISONS, "and", "or", "not")
    constants = [operand.constant for operand in operands]
    if None not in constants:
        with np.errstate(all="ignore"):
            value = ELEMENTWISE[operation](*map(np.float64, constants))
        return number(value, is_condition=is_condition)
    if operation == "where" and constants[0] in (0.0, 1.0):
        chosen = operands[1 if constants[0] else 2]
        if chosen.size == size:
            return Term(chosen.program, size)
    return combine(operation, operands, size=size, is_condition=is_condition)


def combine(
    operation: str,
    operands: tuple[Term, ...],
    *details: Any,
    size: int | None = None,
    is_condition: bool = False,
) -> Term:
    """Any operation, whose result has `size`."""
    program: Program = ()
    for operand in operands:
        program += operand.program
        if len(program) > limits.FORMULA_STEPS:
            raise InputError(
                f"takes more than {limits.FORMULA_STEPS:,} operations, the limit. Use vectors, "
                "or write the limit state in Python as an app.LimitState."
            )
    return Term((*program, Step(operation, len(operands), details)), size, is_condition)
