"""How an expression depends on some chosen numbers, read from the expression itself.

`Monomials` stands for a sum of products of their powers, each with a factor that is free of them.
So a stiffness with the one monomial E t is proportional to E and t, and a load with the two
monomials q and p is the sum of two fixed shapes. Both UFL and formulas can be run in this algebra.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from app.mesh.spec import Array, Expression

#: Factors ``abs(number) ** power``, times the number's sign if the flag is set.
type Monomial = frozenset[tuple[Hashable, float, bool]]

#: Each monomial of a solution costs a right-hand side; with more, a true solve is the better buy.
_MOST = 64


class NotPolynomial(Exception):
    """An expression is no short sum of monomials."""


@dataclass(frozen=True)
class Monomials:
    """The monomials of a sum; zero has none. Its operators are those of the sums."""

    terms: frozenset[Monomial] = frozenset()

    def __post_init__(self) -> None:
        if len(self.terms) > _MOST:
            raise NotPolynomial

    @staticmethod
    def constant() -> "Monomials":
        """Something that is free of the chosen numbers."""
        return Monomials(frozenset([frozenset()]))

    @staticmethod
    def of(number: Hashable) -> "Monomials":
        """One of the chosen numbers, under any name."""
        return Monomials(frozenset([frozenset([(number, 1.0, True)])]))

    @staticmethod
    def union(parts: Iterable["Monomials | float"]) -> "Monomials":
        """The sum of `parts`."""
        return Monomials(frozenset().union(*(_lifted(part).terms for part in parts)))

    @property
    def is_constant(self) -> bool:
        """Whether it is free of the chosen numbers."""
        return not any(self.terms)

    def powers(self, number: Hashable) -> set[float]:
        """Those to which `number` is raised."""
        return {sum(p for name, p, _ in term if name == number) for term in self.terms}

    def evaluate(self, value: Callable[[Any], Array], count: int) -> Array:
        """Shape (count, monomials), in an order that all ranks share, from each number's values."""
        found = np.ones((count, len(self.terms)))
        ordered = sorted((sorted(term, key=repr) for term in self.terms), key=repr)
        for column, term in zip(found.T, ordered, strict=True):
            for number, power, signed in term:
                column *= np.abs(value(number)) ** power * (np.sign(value(number)) if signed else 1)
        return found

    def __add__(self, other: "Monomials | float") -> "Monomials":
        return Monomials.union([self, other])

    def __mul__(self, other: "Monomials | float") -> "Monomials":
        others = _lifted(other).terms
        return Monomials(frozenset(_product(a, b) for a in self.terms for b in others))

    def __truediv__(self, other: "Monomials | float") -> "Monomials":
        return self * _lifted(other) ** -1.0

    def __rtruediv__(self, other: float) -> "Monomials":
        return self**-1.0 * other

    def __neg__(self) -> "Monomials":
        return self

    def __abs__(self) -> "Monomials":
        return (self**2.0) ** 0.5

    def __pow__(self, power: "Monomials | float") -> "Monomials":
        if isinstance(power, Monomials):
            return _opaque(self, power)
        if len(self.terms) <= 1:
            odd = power % 2 == 1
            raised = ([(n, p * power, s and odd) for n, p, s in term] for term in self.terms)
            return Monomials(frozenset(_product(term, ()) for term in raised))
        if power not in range(1, 5):
            raise NotPolynomial
        return self if power == 1 else self * self ** (power - 1)

    def __rpow__(self, base: float) -> "Monomials":
        return _opaque(self)

    __radd__ = __sub__ = __rsub__ = __add__
    __rmul__ = __mul__


def of_ufl(expression: Any, known: Mapping[Any, Monomials]) -> Monomials:
    """Those of any component of a UFL expression, from those of the `known` coefficients."""
    expression = expand_derivatives(expression)
    found: dict[Any, Monomials] = {}
    for node in unique_post_traversal(expression):
        parts = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Terminal):
            zero = isinstance(node, classes.Zero)
            found[node] = Monomials() if zero else known.get(node, Monomials.constant())
        elif isinstance(node, classes.Power) and isinstance(
            node.ufl_operands[1], classes.RealValue
        ):
            found[node] = parts[0] ** float(node.ufl_operands[1])
        else:
            rule = next((rule for kinds, rule in _UFL_RULES if isinstance(node, kinds)), _opaque)
            found[node] = rule(*parts)
    return found[expression]


def of_formula(formula: Expression, values: Mapping[str, Any]) -> Monomials:
    """Those of a formula, from those of its names; a vector has a list."""
    rules: dict[str, Any] = {"where": _either, "abs": abs, "sqrt": lambda part: part**0.5}
    return _lifted(formula.symbolic(values, defaultdict(lambda: _opaque, rules)))


def _lifted(value: Monomials | float) -> Monomials:
    if isinstance(value, Monomials):
        return value
    return Monomials.constant() if value else Monomials()


def _product(first: Iterable[Any], second: Iterable[Any]) -> Monomial:
    factors: dict[Hashable, tuple[float, bool]] = {}
    for number, power, signed in (*first, *second):
        before = factors.get(number, (0.0, False))
        factors[number] = before[0] + power, before[1] != signed
    return frozenset((number, *factor) for number, factor in factors.items() if any(factor))


def _opaque(*parts: Monomials | float) -> Monomials:
    """Any other function: it must be free of the chosen numbers."""
    if not Monomials.union(parts).is_constant:
        raise NotPolynomial
    return Monomials.constant()


def _either(condition: Monomials | float, *branches: Monomials | float) -> Monomials:
    return _opaque(condition) * Monomials.union(branches)


_LINEAR = (
    *(classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Grad),
    *(classes.Variable, classes.Restricted, classes.Conj, classes.Real),
)
_UFL_RULES: list[tuple[Any, Callable[..., Monomials]]] = [
    (_LINEAR, lambda operand, *indices: operand),
    ((classes.Sum, classes.ListTensor), lambda *parts: Monomials.union(parts)),
    (classes.Product, Monomials.__mul__),
    (classes.Division, Monomials.__truediv__),
    (classes.Abs, abs),
    (classes.Sqrt, lambda part: part**0.5),
    (classes.Conditional, _either),
]
