"""A formula as a series system: the terms of which it is the lowest.

`min(a, b)` has the terms a and b, `c - abs(a)` has c - a and c + a, and `c - max(v)` has the vector
c - v. An operation passes on the choices of an operand in which it rises or falls, as it does at
the medians. So the lowest term is the formula itself there, and wherever those slopes keep their
signs. The terms only steer the draws, so that a formula which turns elsewhere does no harm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from app.mesh.spec import Array
from app.problem.formula.evaluation import (
    ARITHMETIC,
    ELEMENTWISE,
    SMOOTH_FUNCTIONS,
    Program,
    Step,
    structural,
)

#: Marks the name under which a response stands for its value at each node, and not their extreme.
EACH = "@"
#: A sum of several choices has their product as its terms. Past this, only one is passed on.
_MOST_COMBINED = 64
#: A quotient or a power sees a choice only down to this share of the extreme one, since it may
#: have a pole or a turn at 0.
_FLOOR = 0.02


@dataclass(frozen=True)
class Choice:
    """A program and its value at the medians, of shape (1, size)."""

    program: Program
    value: Array


@dataclass(frozen=True)
class _Part:
    """A part of a formula, with the choices of which it is the lowest (-1) and the highest (1).

    A scalar's choice may be a vector, each entry of which is a choice.
    """

    whole: Choice
    choices: Mapping[int, list[Choice]]
    listed: tuple["_Part", ...] = ()


@np.errstate(all="ignore")
def series_terms(
    program: Program, medians: Mapping[str, Array], extremes: Mapping[str, int]
) -> list[Choice]:
    """The terms of `program`, each a scalar or a vector.

    Args:
        program: A scalar formula.
        medians: Each name's values, of shape (1, size); for `extremes`, also under `EACH` + name.
        extremes: The responses that are the lowest (-1) or highest (1) of their nodes' values.
    """
    operations = ELEMENTWISE | structural(np, medians)

    def apply(step: Step, *operands: Choice) -> Choice:
        value = operations[step.operation](*(each.value for each in operands), *step.details)
        steps = (each for operand in operands for each in operand.program)
        return Choice((*steps, step), np.atleast_2d(value))

    def choices(step: Step, parts: list[_Part], whole: Choice, side: int) -> list[Choice]:
        operation = step.operation
        if operation == "name" and extremes.get(step.details[0]) == side:
            return [apply(Step("name", 0, (EACH + step.details[0],)))]
        if operation == ("max" if side > 0 else "min"):
            return [each for part in parts for each in part.choices[side]]
        if operation == ("greatest" if side > 0 else "least"):
            return [each for part in parts[0].listed or parts for each in part.choices[side]]
        if operation == "abs" and side > 0:
            negated = (apply(Step("neg", 1), each) for each in parts[0].choices[-1])
            return [*parts[0].choices[1], *negated]
        if operation not in ARITHMETIC and operation not in SMOOTH_FUNCTIONS:
            return [whole]
        sides = [side * slope for slope in slopes(step, parts, whole)]
        options = _combinable(parts, sides)
        for attempt in (options, list(map(floored, parts, options))):
            if prod(map(_count, attempt)) == prod(_count([part.whole]) for part in parts):
                break
            found = [apply(step, *operands) for operands in product(*attempt)]
            if _is_extreme(whole, found, side):
                return found
        return [whole]

    def slopes(step: Step, parts: list[_Part], whole: Choice) -> list[int]:
        """For each operand, 1 or -1 if all entries rise or fall with it, and otherwise 0."""
        signs = []
        for moved in parts:
            values = [part.whole.value for part in parts]
            size = max(np.abs(moved.whole.value).max(), 1e-6 * np.abs(whole.value).max(), 1e-30)
            values[[part is moved for part in parts].index(True)] = moved.whole.value + 1e-6 * size
            change = operations[step.operation](*values) - whole.value
            signs.append(int(np.all(change > 0)) - int(np.all(change < 0)))
        return signs

    def floored(part: _Part, options: list[Choice]) -> list[Choice]:
        level = _FLOOR * float(part.whole.value.min())
        if options[0] is part.whole or not level > 0:
            return options
        floor = apply(Step("number", 0, (level,)))
        return [apply(Step("max", 2), each, floor) for each in options]

    stack: list[_Part] = []
    for step in program:
        first = len(stack) - step.arity
        parts = stack[first:]
        whole = apply(step, *(part.whole for part in parts))
        found = {side: choices(step, parts, whole, side) for side in (-1, 1)}
        stack[first:] = [_Part(whole, found, tuple(parts) if step.operation == "stack" else ())]
    return stack[0].choices[-1]


def _count(choices: list[Choice]) -> int:
    return sum(each.value.size for each in choices)


def _combinable(parts: list[_Part], sides: list[int]) -> list[list[Choice]]:
    """Each operand's choices, or the operand whole where they would not combine with the rest."""
    options = [
        part.choices[side] if side else [part.whole]
        for part, side in zip(parts, sides, strict=True)
    ]
    widened = [
        any(each.value.size > part.whole.value.size for each in choices)
        for part, choices in zip(parts, options, strict=True)
    ]
    if any(part.whole.value.size > 1 for part in parts):
        kept = [not wide for wide in widened]
    elif sum(widened) > 1 or prod(map(len, options)) > _MOST_COMBINED:
        largest = int(np.argmax([_count(choices) for choices in options]))
        kept = [index == largest for index in range(len(parts))]
    else:
        return options
    return [
        choices if keep else [part.whole]
        for part, choices, keep in zip(parts, options, kept, strict=True)
    ]


def _is_extreme(whole: Choice, choices: list[Choice], side: int) -> bool:
    """Whether `whole` is the lowest or the highest of `choices`, at the medians."""
    values = [side * each.value for each in choices]
    if whole.value.size == 1:
        values = [np.max(each, keepdims=True) for each in values]
    extreme = side * np.max(np.broadcast_arrays(*values), axis=0)
    return bool(np.allclose(extreme, whole.value, rtol=1e-9, atol=0))
