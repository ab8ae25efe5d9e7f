"""The responses of a model: totals, and values at evaluation points."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol

import mpi4py.MPI  # noqa: F401  # isort: skip  It must be loaded before DOLFINx.

import numpy as np
from dolfinx import fem
from scipy import sparse

from app.fem.domain import Domain, total
from app.fem.monomials import Monomials, NotPolynomial
from app.fem.points import Coefficient, Expr, PointValues
from app.fem.sites import Sites, number_nodes
from app.fem.terms import Term
from app.mesh.data import Indices
from app.mesh.spec import Array

type Reduction = Literal["max", "min", "sum"] | None

#: Variants are measured in chunks of so many values, which stay in the cache.
_CHUNK = 2**16


class Measure(Protocol):
    """A function f of vectors (p, m), with f(c s) = c f(s) for c > 0, such as von Mises's stress.

    If it has an attribute `quadratic` (m, m) that is not None, its square is that form.
    """

    def values(self, tensors: Array) -> Array:
        """Shape (p,)."""

    def gradients(self, tensors: Array) -> Array:
        """Shape (p, m)."""


class Root:
    """A square root in the place of a `Measure`, so that loads superpose in what is under it."""

    def values(self, tensors: Array) -> Array:
        """Shape (p,). Rounding may have taken a sum of squares below zero."""
        squares = tensors[:, 0]
        return np.sqrt(np.where(squares < -1e-6 * squares.max(initial=0), np.nan, np.abs(squares)))

    def gradients(self, tensors: Array) -> Array:
        """Shape (p, 1); zero where the root is."""
        return 0.5 / np.sqrt(np.where(tensors > 0, tensors, np.inf))


class Output(ABC):
    """A response's p values. Each rank gives its part of them, and the model adds those up.

    Attributes:
        points: Where they are, shape (p, dimension); None if that is nowhere.
        weights: Those of a ``sum``, shape (p,).
        reduce: What makes them one number; None if p is 1.
        coefficients: The unknowns and other coefficients that it reads.
    """

    size = 1
    points: Array | None = None
    weights: Array | None = None
    reduce: Reduction = None
    coefficients: Sequence[Coefficient] = ()

    @abstractmethod
    def raw(self) -> Array:
        """What the values are made from, at the present solution; by default, they themselves."""

    @abstractmethod
    def derivative(self, coefficient: Coefficient) -> Any:
        """Of the values, after `values`: a matrix (p, the coefficient's entries); None for zero."""

    def values(self) -> Array:
        """Shape (p,); NaN if they cannot be found."""
        return self.raw()

    def condense(self, raws: Array) -> Array:
        """All that `combine` needs of j `raws`, shape (j, ...)."""
        return raws

    def combine(self, shares: Array, condensed: Array) -> Array:
        """The values (K, p) of the sums of some raws with `shares` (K, j)."""
        return shares @ condensed

    def monomials(self, of: Callable[[Expr], Monomials]) -> Monomials:
        """How `raw` depends on the free variables, given how any expression does."""
        if not all(of(coefficient).is_constant for coefficient in self.coefficients):
            raise NotPolynomial
        return Monomials.constant()

    def close(self) -> None:  # noqa: B027  Most have nothing to free.
        """Destroy its PETSc objects."""


class Integral(Output):
    """The sum of `terms` that have no test function."""

    def __init__(self, terms: Sequence[Term], points: Array | None = None):
        self.points = points
        self.coefficients = list(dict.fromkeys(c for term in terms for c in term.coefficients))
        self._terms = terms

    def raw(self) -> Array:
        """Shape (1,)."""
        value = np.zeros(1)
        for term in self._terms:
            term.add_to(value)
        return value

    def derivative(self, coefficient: Coefficient) -> Any:
        """See `Output`."""
        parts = [term.derivative(coefficient) for term in self._terms]
        parts = [part for part in parts if part is not None]
        return sum(parts[1:], parts[0]) if parts else None

    def monomials(self, of: Callable[[Expr], Monomials]) -> Monomials:
        """See `Output`."""
        return Monomials.union(of(each) for term in self._terms for each in term.integrands)


def reaction(
    residual: Sequence[Term], space: fem.FunctionSpace, dofs: Indices, sign: float
) -> list[Term]:
    """The terms of `sign` times the sum of the residual's rows at this rank's `dofs`."""
    indicator = fem.Function(space)
    indicator.x.array[dofs] = sign
    return [term.weighted(indicator) for term in residual]


class PointOutput(Output):
    """A scalar `expression`, or the `measure` of a vector, summed into the bins of `sites`.

    The sites are this rank's. There is a bin for each of the `points`, or else one.
    """

    def __init__(
        self,
        domain: Domain,
        expression: Expr,
        sites: Sites,
        measure: Measure | None = None,
        *,
        points: Array | None = None,
        weights: Array | None = None,
        reduce: Reduction = None,
    ):
        self.size = 1 if points is None else len(points)
        self.points, self.weights, self.reduce = points, weights, reduce
        self._values = PointValues(domain, expression, sites)
        self.coefficients = self._values.coefficients
        self._measure, self._quadratic = measure, getattr(measure, "quadratic", None)
        self._bins, self._shares = _binning(sites, self.size), sites.weights

    def raw(self) -> Array:
        """The expression at the sites, shape (sites, components)."""
        return self._values.values()

    def values(self) -> Array:
        """See `Output`."""
        self._raw = raw = self.raw()
        return self._bins @ (self._measure.values(raw) if self._measure else raw[:, 0])

    def derivative(self, coefficient: Coefficient) -> Any:
        """See `Output`."""
        if coefficient not in self.coefficients:
            return None
        weights = self._measure.gradients(self._raw) if self._measure else None
        if self.size > 1:
            return self._bins @ self._values.derivative(coefficient, weights)
        shares = self._shares[:, None]
        return self._values.gradient(coefficient, shares if weights is None else shares * weights)

    def condense(self, raws: Array) -> Array:
        """See `Output`."""
        measure = self._measure
        if measure is None:
            return (self._bins @ raws[:, :, 0].T).T
        if self._scales(len(raws)):
            return np.array([self._bins @ measure.values(sign * raws[0]) for sign in (1, -1)])
        if self._quadratic is None:
            return raws.transpose(1, 0, 2)
        products = np.einsum("ipm,jpm->pij", raws @ self._quadratic, raws)
        return products.reshape(len(products), len(raws) ** 2)

    def combine(self, shares: Array, condensed: Array) -> Array:
        """See `Output`."""
        if self._measure is None:
            return shares @ condensed
        if self._scales(shares.shape[1]):
            return np.maximum(shares * [1, -1], 0) @ condensed
        found = np.empty((len(shares), self.size))
        step = 1 + _CHUNK // (1 + len(condensed))
        for start in range(0, len(shares), step):
            some = shares[start : start + step]
            if self._quadratic is None:
                tensors = (some @ condensed).reshape(-1, condensed.shape[2])
                measured = self._measure.values(tensors).reshape(-1, len(some))
            else:
                squares = condensed @ (some[:, None] * some[:, :, None]).reshape(len(some), -1).T
                measured = np.sqrt(np.abs(squares, out=squares), out=squares)
            found[start : start + step] = (self._bins @ measured).T
        return found

    def monomials(self, of: Callable[[Expr], Monomials]) -> Monomials:
        """See `Output`."""
        return of(self._values.expression)

    def _scales(self, count: int) -> bool:
        """Whether a sum of so many raws is measured by scaling two measures of one."""
        return count == 1 and not isinstance(self._measure, Root)


def node_sites(domain: Domain) -> Sites:
    """This rank's, with a bin for each of the mesh's points: the mean of the cells there."""
    mesh = domain.whole
    return domain.mine(number_nodes(mesh, mesh.degree).sites(mesh.dimension, mesh.vertices))


def at_nodes[Key](
    domain: Domain, sites: Sites, quantities: Mapping[Key, tuple[Expr, Measure | None]]
) -> dict[Key, Array]:
    """Expressions or their measures in a bin for each of the mesh's points, whole on all ranks.

    A scalar has shape (points,), and a vector with no measure (points, components).
    """
    bins = _binning(sites, len(domain.whole.points))
    distinct = dict.fromkeys(expression for expression, _ in quantities.values())
    raws = {each: PointValues(domain, each, sites).values() for each in distinct}
    found = {}
    for name, (expression, measure) in quantities.items():
        raw = raws[expression]
        values = measure.values(raw) if measure else raw[:, 0] if raw.shape[1] == 1 else raw
        found[name] = total(domain.comm, bins @ values)
    return found


def _binning(sites: Sites, count: int) -> Any:
    columns = np.arange(len(sites.bins))
    return sparse.csr_array((sites.weights, (sites.bins, columns)), (count, len(columns)))
