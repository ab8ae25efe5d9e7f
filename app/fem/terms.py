"""The terms of a residual or of an integral, and their derivatives, which UFL takes.

A term with a test function has a row for each of this rank's entries of that function, ghosts
included, and one without has a single row. Either holds only this rank's part of the sum.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import mpi4py.MPI  # noqa: F401  # isort: skip  It must be loaded before DOLFINx.

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph, la
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients

from app.fem.compiling import compile_form
from app.fem.domain import Domain
from app.fem.points import Coefficient, Expr, Function, PointCoefficient, PointValues, entries
from app.fem.sites import Sites
from app.mesh.spec import Array


def quadrature_coefficient(mesh: Any, degree: int | None) -> Function:
    """A scalar with a value at each point of a `Form`'s rule; with no degree, in each cell.

    Formulas are evaluated outside the forms, so that problems with the same physics and element
    share their compiled forms.
    """
    if degree is None:
        return fem.Function(fem.functionspace(mesh, ("DG", 0)))
    element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree)
    return fem.Function(fem.functionspace(mesh, element))


class Term(ABC):
    """A sum or an integral of UFL."""

    def __init__(self, integrands: Sequence[Expr]):
        self.integrands = list(integrands)
        self.coefficients = _coefficients(integrands)
        self._test = next(iter(extract_arguments(integrands[0])), None) if integrands else None

    def slope_coefficients(self, unknown: Function) -> list[Coefficient]:
        """Those on which the derivative by `unknown` depends."""
        if unknown not in self.coefficients:
            return []
        trial = ufl.TrialFunction(unknown.function_space)
        slopes = [ufl.derivative(integrand, unknown, trial) for integrand in self.integrands]
        return _coefficients([expand_derivatives(slope) for slope in slopes])

    @abstractmethod
    def add_to(self, rows: Array) -> None:
        """Add the term's present value to `rows`."""

    @abstractmethod
    def derivative(self, coefficient: Coefficient) -> Any:
        """Shape (rows, the coefficient's entries), or None for zero.

        A single row is dense. Else it is sparse, with the same pattern in each call, and the next
        call may overwrite its values.
        """

    @abstractmethod
    def weighted(self, function: Function) -> "Term":
        """The term with `function` in the test function's place."""


class Form(Term):
    """A UFL form, which DOLFINx assembles. Each kernel is compiled when it is first needed."""

    def __init__(self, form: ufl.Form):
        self.form = form
        super().__init__([integral.integrand() for integral in form.integrals()])
        self._derivatives: dict[Coefficient, fem.Form | None] = {}
        self._matrices: dict[Coefficient, tuple[la.MatrixCSR, Any]] = {}

    @cached_property
    def compiled(self) -> fem.Form:
        """The form itself."""
        return compile_form(self.form)

    def depends_on(self, coefficient: Coefficient) -> bool:
        """Whether it has a derivative by `coefficient`."""
        return not expand_derivatives(ufl.derivative(self.form, coefficient)).empty()

    def add_to(self, rows: Array) -> None:
        """See `Term`."""
        if self._test is None:
            rows += fem.assemble_scalar(self.compiled)
        else:
            fem.assemble_vector(rows, self.compiled)

    def derivative(self, coefficient: Coefficient) -> Any:
        """See `Term`."""
        if (form := self._compiled_derivative(coefficient)) is None:
            return None
        if self._test is None:
            return fem.assemble_vector(np.zeros(len(entries(coefficient))), form)[None]
        if coefficient not in self._matrices:
            matrix = fem.create_matrix(form)
            self._matrices[coefficient] = matrix, sparse.csr_array(matrix.to_scipy())
        matrix, view = self._matrices[coefficient]
        view.data[:] = 0
        fem.assemble_matrix(matrix, form)
        return view

    def weighted(self, function: Function) -> "Form":
        """See `Term`."""
        return Form(ufl.replace(self.form, {self._test: function}))

    def _compiled_derivative(self, coefficient: Coefficient) -> fem.Form | None:
        """The derivative by `coefficient`, or None for zero. The first call is collective."""
        if coefficient not in self.coefficients:
            return None
        if coefficient not in self._derivatives:
            form, space = self.form, coefficient.function_space
            direction = ufl.TestFunction(space)
            if self._test is not None:
                test = ufl.TestFunction(_unshared(self._test.ufl_function_space()))
                form = ufl.replace(form, {self._test: test})
                direction = ufl.TrialFunction(_unshared(space))
            form = expand_derivatives(ufl.derivative(form, coefficient, direction))
            self._derivatives[coefficient] = None if form.empty() else compile_form(form)
        return self._derivatives[coefficient]


class PointTerm(Term):
    """An `integrand` summed with the weights of any `sites` in this rank's cells."""

    def __init__(self, domain: Domain, integrand: Expr, sites: Sites):
        super().__init__([integrand])
        self._domain, self._sites = domain, sites
        self._values = PointValues(domain, integrand, sites)
        # The sites that share a block of a derivative, as rows. Those of one cell read the same
        # entries of a function.
        self._apart = [np.arange(len(sites.cells))[:, None]]
        starts = np.flatnonzero(np.diff(sites.cells, prepend=-1))
        counts = np.diff(starts, append=len(sites.cells))
        self._by_cell = [starts[counts == n, None] + np.arange(n) for n in {1, *counts.tolist()}]

    def add_to(self, rows: Array) -> None:
        """See `Term`."""
        dofs, shares = self._by_rows(self._values.values().T)
        np.add.at(rows, dofs.ravel(), shares.ravel())

    def derivative(self, coefficient: Coefficient) -> Any:
        """See `Term`."""
        if coefficient not in self._values.coefficients:
            return None
        if self._test is None:
            return self._values.gradient(coefficient, self._sites.weights[:, None])
        operands, slopes = self._values.slopes(coefficient)
        rows, shares = self._by_rows(slopes.transpose(1, 0, 2))
        units = np.eye(len(operands))[:, :, None]
        columns, tables = self._values.spread(operands, units)
        blocks, places = [], []
        for groups in self._apart if isinstance(coefficient, PointCoefficient) else self._by_cell:
            left, right = (np.hstack(list(each[:, groups])) for each in (shares, tables))
            blocks.append((left.transpose(0, 2, 1) @ right).ravel())
            pair = np.broadcast_arrays(rows[groups[:, 0], :, None], columns[groups[:, 0], None, :])
            places.append(np.reshape(pair, (2, -1)))
        shape = (_count(self._test.ufl_function_space()), len(entries(coefficient)))
        return sparse.coo_array((np.concatenate(blocks), tuple(np.hstack(places))), shape)

    def weighted(self, function: Function) -> "PointTerm":
        """See `Term`."""
        integrand = ufl.replace(self.integrands[0], {self._test: function})
        return PointTerm(self._domain, integrand, self._sites)

    def _by_rows(self, factors: Array) -> tuple[np.ndarray, Array]:
        """The rows (p, k) and shares (..., p, k) of the test function's `factors` (m, ..., p)."""
        weighted = factors * self._sites.weights
        if self._values.tests:
            return self._values.spread(self._values.tests, weighted)
        return np.zeros((self._values.count, 1), dtype=int), weighted[0, ..., None]


def _coefficients(expressions: Sequence[Expr]) -> list[Coefficient]:
    """In an order that all ranks share."""
    return list(dict.fromkeys(c for each in expressions for c in extract_coefficients(each)))


def _unshared(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The same space, with each of this rank's entries its own, and in no block with others.

    A matrix on such spaces is this rank's part of the sum, whatever the sizes of their blocks.
    """
    dofmap, size = space.dofmap, space.dofmap.bs
    dofs = dofmap.list[:, :, None] * size + np.arange(size, dtype=np.int32)
    links = graph.adjacencylist(dofs.reshape(len(dofs), -1))._cpp_object
    own = common.IndexMap(space.mesh.comm, _count(space))
    unrolled = cpp.fem.DofMap(dofmap.dof_layout, own, 1, links, 1)
    made = type(space._cpp_object)(space.mesh._cpp_object, space.element._cpp_object, unrolled)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), made)


def _count(space: fem.FunctionSpace) -> int:
    """Of this rank's entries."""
    index_map = space.dofmap.index_map
    return int((index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs)
