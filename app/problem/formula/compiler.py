"""From a syntax tree to a program. Only the nodes named here are accepted."""

import ast
import math
from functools import partial, reduce
from itertools import pairwise

from app.problem import limits
from app.problem.formula.program import Step
from app.problem.formula.scope import FUNCTIONS, Scope
from app.problem.formula.syntax import (
    DECIMAL_COMMA,
    TOO_DEEP,
    comma_hint,
    hint,
    one_line,
    parse_tree,
)
from app.problem.formula.terms import Term, apply, combine, number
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
_REDUCTIONS = {"sum": "sum", "min": "least", "max": "greatest"}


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
                return self._name(self.scope.resolve(name))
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
            f"functions {', '.join(FUNCTIONS)}, len.".replace("  ", " ")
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
        if name not in (*FUNCTIONS, "len"):
            valid = "The natural logarithm is log." if name == "ln" else suggest(name, FUNCTIONS)
            raise InputError(f"'{name}' is not a function. {valid}")
        if name in ("min", "max") and len(arguments) > 1:
            self._refuse_mixed_commas(arguments)
            return reduce(partial(apply, name), map(self._term, arguments))
        wanted = 3 if name == "where" else 1
        if len(arguments) != wanted:
            raise InputError(
                f"{name} takes {'three arguments' if wanted == 3 else 'one argument'}, not "
                f"{len(arguments)}. {comma_hint(self.text)}".strip()
            )
        if name == "len":
            return number(self._vector(arguments[0], name).size or 0)
        if name in _REDUCTIONS:
            return combine(_REDUCTIONS[name], (self._vector(arguments[0], name),))
        first, *rest = map(self._term, arguments)
        if name == "where" and not first.is_condition:
            first = apply("ne", first, number(0))
        return apply(name, first, *rest)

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
