"""From a syntax tree to a program. Only the nodes named here are accepted."""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from app.problem import limits
from app.problem.formula.evaluation import COMPARISONS, ELEMENTWISE, SMOOTH_FUNCTIONS, Program, Step
from app.problem.formula.scope import Scope
from app.problem.formula.syntax import (
    TOO_DEEP,
    hint,
    one_line,
    parse_tree,
)
from app.problem.vocabulary import DECIMAL_COMMA, comma_hint
from app.support.errors import InputError, suggest

_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Pow: "pow",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.And: "and",
    ast.Or: "or",
}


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


def _times(factor: float, term: Term) -> Term:
    return apply("mul", term, number(factor))


def _where(condition: Term, chosen: Term, other: Term) -> Term:
    if not condition.is_condition:
        condition = apply("ne", condition, number(0))
    return apply("where", condition, chosen, other)


#: Functions that act entry by entry: how many arguments each takes, and what it makes of them.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Term]]] = {
    **{name: (1, partial(apply, name)) for name in ("abs", *SMOOTH_FUNCTIONS)},
    **{name: (2, partial(apply, name)) for name in ("atan2", "pow")},
    "ln": (1, partial(apply, "log")),
    "log10": (1, lambda a: _times(1 / math.log(10), apply("log", a))),
    "log2": (1, lambda a: _times(1 / math.log(2), apply("log", a))),
    "radians": (1, partial(_times, math.pi / 180)),
    "degrees": (1, partial(_times, 180 / math.pi)),
    "sign": (1, lambda a: apply("sub", apply("gt", a, number(0)), apply("lt", a, number(0)))),
    "hypot": (2, lambda a, b: apply("sqrt", apply("add", apply("mul", a, a), apply("mul", b, b)))),
    "where": (3, _where),
}
#: Functions of one vector.
_REDUCTIONS: dict[str, Callable[[Term], Term]] = {
    "min": lambda vector: combine("least", (vector,)),
    "max": lambda vector: combine("greatest", (vector,)),
    "sum": lambda vector: combine("sum", (vector,)),
    "mean": lambda vector: _times(1 / (vector.size or 1), combine("sum", (vector,))),
    "len": lambda vector: number(vector.size or 0),
}
FUNCTIONS = (*_REDUCTIONS, *_FUNCTIONS)
_AMBIGUOUS = {"sqr": "Write a square as a**2, and a square root as sqrt(a)."}


class Compiler:
    """Compiles one formula, and records the constants that it met: all, and those in indexes."""

    def __init__(self, text: str, scope: Scope):
        self.text = one_line(text)
        self.scope = scope
        self.constants: set[str] = set()
        self.index_constants: set[str] = set()
        self._depth = 0

    def compile(self) -> Term:
        """The whole formula."""
        return self._term(parse_tree(self.text))

    def _term(self, node: ast.expr) -> Term:
        self._depth += 1
        if self._depth > limits.FORMULA_DEPTH:
            raise InputError(TOO_DEEP)
        term = self._dispatch(node)
        self._depth -= 1
        return term

    def _dispatch(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return number(value if value < 1e308 else math.inf)
            case ast.Name(name):
                return self._name(self.scope.resolve(name, FUNCTIONS))
            case ast.BinOp():
                return self._chain(node)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._term(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return apply("neg", self._term(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return apply("not", self._condition(operand))
            case ast.BoolOp(operator, operands):
                join = partial(apply, self._operator(operator))
                return reduce(join, map(self._condition, operands))
            case ast.Compare(first, operators, rest):
                sides = pairwise(map(self._term, (first, *rest)))
                links = zip(map(self._operator, operators), sides, strict=True)
                return reduce(partial(apply, "and"), (apply(name, *pair) for name, pair in links))
            case ast.IfExp(condition, chosen, other):
                return self._call("where", [condition, chosen, other])
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name.lower(), arguments)
            case ast.Subscript(vector, part):
                return self._subscript(self._vector(vector, "an index"), part)
            case ast.List(entries) if entries:
                return self._list(tuple(map(self._term, entries)))
            case ast.Tuple():
                remedy = comma_hint(self.text) or "Give one value, or use min(...) or max(...)."
                raise InputError(f"has a comma outside a function's arguments. {remedy}")
        raise self._unsupported()

    def _unsupported(self) -> InputError:
        return InputError(
            f"has something that a formula cannot hold. {hint(self.text)} A formula has numbers, "
            f"names, + - * / ** // %, comparisons, and, or, not, indexes, slices and the "
            f"functions {', '.join(FUNCTIONS)}.".replace("  ", " ")
        )

    def _operator(self, operator: ast.AST) -> str:
        if type(operator) not in _OPERATORS:
            raise self._unsupported()
        return _OPERATORS[type(operator)]

    def _name(self, name: str) -> Term:
        if name == "pi":
            return number(math.pi)
        if name in self.scope.constants:
            self.constants.add(name)
            return number(self.scope.constants[name])
        return Term((Step("name", 0, (name,)),), self.scope.sizes.get(name))

    def _chain(self, node: ast.expr) -> Term:
        """a + b + c + ... leans to the left, and is walked in a loop: it is long, not deep."""
        links = []
        while isinstance(node, ast.BinOp):
            links.append((self._operator(node.op), node.right))
            node = node.left
        term = self._term(node)
        for operation, right in reversed(links):
            term = apply(operation, term, self._term(right))
        return term

    def _condition(self, node: ast.expr) -> Term:
        term = self._term(node)
        if not term.is_condition:
            raise InputError(
                "`and`, `or` and `not` take comparisons, such as a > 0. For margins, write "
                "min(a, b) where either may fail, and max(a, b) where both must."
            )
        return term

    def _vector(self, node: ast.expr, use: str) -> Term:
        term = self._term(node)
        if term.size is None:
            raise InputError(
                f"applies {use} to a single number. It needs a vector: a variable with `size`."
            )
        return term

    def _call(self, name: str, arguments: list[ast.expr]) -> Term:
        name = re.sub("^arc(?=sin|cos|tan)", "a", name)
        if name not in FUNCTIONS:
            valid = _AMBIGUOUS.get(name) or suggest(name, FUNCTIONS)
            raise InputError(f"'{name}' is not a function. {valid}")
        if name in ("min", "max") and len(arguments) > 1:
            self._refuse_mixed_commas(arguments)
            return reduce(partial(apply, name), map(self._term, arguments))
        wanted = 1 if name in _REDUCTIONS else _FUNCTIONS[name][0]
        if len(arguments) != wanted:
            takes = ("one argument", "two arguments", "three arguments")[wanted - 1]
            remedy = comma_hint(self.text)
            raise InputError(f"{name} takes {takes}, not {len(arguments)}. {remedy}".strip())
        if name in _REDUCTIONS:
            return _REDUCTIONS[name](self._vector(arguments[0], name))
        return _FUNCTIONS[name][1](*map(self._term, arguments))

    def _refuse_mixed_commas(self, arguments: list[ast.expr]) -> None:
        """In min(3,5 - a, 4 - b), the comma with no space is more likely a decimal one."""
        gaps = {
            b.col_offset: b.col_offset - (a.end_col_offset or 0) for a, b in pairwise(arguments)
        }
        if min(gaps.values()) == 1 < max(gaps.values()):
            for match in DECIMAL_COMMA.finditer(self.text):
                if gaps.get(len(self.text[: match.start(2)].encode())) == 1:
                    raise InputError(
                        f"is ambiguous. {comma_hint(match[0])} If not, put a space after the comma."
                    )

    def _list(self, entries: tuple[Term, ...]) -> Term:
        if any(entry.size is not None for entry in entries):
            raise InputError("has a vector inside a list. A list's entries are single numbers.")
        return combine("stack", entries, size=len(entries))

    def _subscript(self, vector: Term, part: ast.expr) -> Term:
        size = vector.size or 0
        if isinstance(part, ast.Slice):
            ends = (part.lower, part.upper, part.step)
            cut = slice(*(None if end is None else self._whole(end) for end in ends))
            if any(end is not None and abs(end) > size for end in (cut.start, cut.stop)):
                raise InputError(f"has a slice past the end of a vector of {size} entries.")
            count = len(range(size)[cut]) if cut.step != 0 else 0
            if not count:
                raise InputError(f"has a slice that takes none of a vector's {size} entries.")
            return combine("slice", (vector,), cut, size=count, is_condition=vector.is_condition)
        index = self._whole(part)
        if not -size <= index < size:
            raise InputError(f"has the index {index}, but the vector has only 0 to {size - 1}.")
        return combine("index", (vector,), index % size, is_condition=vector.is_condition)

    def _whole(self, node: ast.expr) -> int:
        outside, self.constants = self.constants, set()
        value = self._term(node).constant
        self.index_constants |= self.constants
        self.constants |= outside
        if value is None or not value.is_integer() or abs(value) > 1e15:
            raise InputError("an index must be a whole number, or a formula of constants.")
        return int(value)
