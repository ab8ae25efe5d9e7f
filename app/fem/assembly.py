"""The matrix dF/du of an equation, refilled in place for each sample.

Each term gives its entries in a fixed order, and PETSc sums them into the matrix. A term is
assembled by DOLFINx's kernel, or faster by `_Contraction` where its form allows that.
"""

from collections.abc import Collection, Sequence
from typing import Any

from mpi4py import MPI  # isort: skip  It must be loaded before DOLFINx.

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from app.fem.compiling import compile_expression
from app.fem.domain import Domain, everywhere
from app.fem.monomials import Monomials, NotPolynomial, of_ufl
from app.fem.points import Coefficient, Expr, Function, components, entries
from app.fem.system import Equation
from app.fem.terms import Form, Term
from app.mesh.reference import quadrature_rule
from app.mesh.spec import Array

#: Cells are treated in chunks whose tangents take this many bytes, and so stay in the cache.
_CHUNK_BYTES = 200_000
#: The contraction keeps all cells' matrices, and PETSc an index for each of their entries. With
#: more than this on a rank, the memory is better spent on the solver, which then takes the time.
_MOST_CONTRACTED = 60_000_000
#: The two assemblies sum in different orders, and differ by far less than this share.
_AGREEMENT = 1e-9


class Jacobian:
    """The matrix of an `equation`, with the rows and columns of the identity at its supports.

    Args:
        domain: The mesh.
        equation: Whose matrix it is.
        varying: The coefficients that change between solves. The unknown always does.
        contract: Whether to use the fast assembly where it applies, for a linear equation.
        dissect: Whether to number the rows by nested dissection, for a factor with little fill.

    Attributes:
        matrix: dF/du times `scale`, which makes its entries of order one in any units.
        rows: For each entry of the unknown that this rank owns, its row among this rank's.
        reads: The varying coefficients on which the matrix depends.
        version: How often it was assembled.
    """

    def __init__(
        self,
        domain: Domain,
        equation: Equation,
        varying: Collection[Coefficient] = (),
        *,
        contract: bool = False,
        dissect: bool = False,
    ):
        self._comm, self._equation = domain.comm, equation
        unknown = equation.unknown
        self._parts: list[_Plain | _Contraction] = []
        for term in equation.residual:
            reads = [c for c in term.slope_coefficients(unknown) if c is unknown or c in varying]
            if contract and _Contraction.suits(domain, term, unknown):
                self._parts.append(_Contraction(domain, term, unknown, reads))
            elif term.derivative(unknown) is not None:
                self._parts.append(_Plain(term, unknown, reads))
        self.reads = list(dict.fromkeys(c for part in self._parts for c in part.reads))
        self._create_matrix(dissect)
        self._assembled_for: Array | None = None
        self.scale, self.version = 1.0, 0

    def update(self) -> None:
        """Assemble the matrix, unless the coefficients that it reads are as they were."""
        present = np.concatenate([[], *map(entries, self.reads)])
        before, self._assembled_for = self._assembled_for, present
        if everywhere(self._comm, before is not None and np.array_equal(before, present)):
            return
        for part, values in zip(self._parts, self._values, strict=False):
            if part.reads or before is None:
                part.fill(values, self.scale)
        self.matrix.setValuesCOO(self._entries, PETSc.InsertMode.INSERT_VALUES)
        self.version += 1

    def normalise(self) -> None:
        """Choose the `scale` for the present coefficients, and assemble."""
        self.update()
        largest = np.abs(self.diagonal()).max(initial=0)
        largest = self._comm.allreduce(largest if np.isfinite(largest) else 0, MPI.MAX)
        self.scale /= largest or 1
        self._assembled_for = None
        self.update()

    def diagonal(self) -> Array:
        """The matrix's, at this rank's free entries."""
        self.matrix.getDiagonal(self._work)
        return self._work.array_r[self._free_rows]

    def is_exact(self) -> bool:
        """Whether the matrix gives the change that plain assembly finds in the linear residual."""
        if all(isinstance(part, _Plain) for part in self._parts):
            return True
        self.update()
        equation, owned = self._equation, len(self.rows)
        unknown, kept = equation.unknown.x, equation.unknown.x.array.copy()
        unknown.array[:] = 0
        at_zero = equation.assemble()
        unknown.array[:] = np.random.default_rng(0).uniform(-1, 1, len(kept))
        unknown.array[equation.fixed] = 0
        unknown.scatter_forward()
        plain = equation.assemble() - at_zero
        step = self._work.duplicate()
        step.array[self.rows] = unknown.array[:owned]
        unknown.array[:] = kept
        self.matrix.mult(step, self._work)
        step.destroy()
        self._work.array[self.rows] -= self.scale * plain
        errors = np.abs(self._work.array_r[self._free_rows])
        sizes = np.abs(self.diagonal()) + self.scale * np.abs(at_zero).max(initial=0) * 1e-3
        return everywhere(self._comm, (errors <= _AGREEMENT * sizes).all())

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self.matrix.destroy()
        self._work.destroy()

    def _create_matrix(self, dissect: bool) -> None:
        dofmap = self._equation.unknown.function_space.dofmap
        index_map, size = dofmap.index_map, dofmap.index_map_bs
        owned, fixed = index_map.size_local * size, self._equation.fixed
        diagonal = np.arange(owned, dtype=np.int32)
        patterns = [*(part.pattern() for part in self._parts), (diagonal, diagonal)]
        nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        nodes = _dissection(patterns, size) if dissect else index_map.local_to_global(nodes)
        for index, part in enumerate(self._parts):
            if isinstance(part, _Contraction):
                part.arrange(nodes)
                patterns[index] = part.pattern()
        rows = (nodes[:, None] * size + np.arange(size)).ravel().astype(PETSc.IntType)
        self.rows = rows[:owned].astype(np.int64) - index_map.local_range[0] * size
        self._free_rows = np.delete(self.rows, fixed[fixed < owned])

        counts = [np.broadcast(*pattern).size for pattern in patterns]
        self._entries = np.zeros(sum(counts))
        self._values = np.split(self._entries, np.cumsum(counts)[:-1])
        self._values[-1][fixed[fixed < owned]] = 1
        free = rows.copy()
        free[fixed] = -1  # PETSc skips these.
        places = np.empty((2, sum(counts)), dtype=PETSc.IntType)
        for pattern, end, count in zip(patterns, np.cumsum(counts), counts, strict=True):
            shape = np.broadcast(*pattern).shape
            for side, indices in enumerate(pattern):
                places[side, end - count : end].reshape(shape)[:] = free[indices]
        places[:, sum(counts[:-1]) :] = rows[:owned]
        self.matrix = PETSc.Mat().create(self._comm)
        self.matrix.setSizes(((owned, None), (owned, None)), bsize=size)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(*places)
        self._work = self.matrix.createVecLeft()


class _Plain:
    """A term's own derivative."""

    def __init__(self, term: Term, unknown: Function, reads: list[Coefficient]):
        self._term, self._unknown, self.reads = term, unknown, reads

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        return self._term.derivative(self._unknown).tocoo(copy=False).coords

    def fill(self, values: Array, scale: float) -> None:
        np.multiply(self._term.derivative(self._unknown).data, scale, out=values)


class _Contraction:
    """A linear term over all cells, by one dense product.

    On the reference cell, the integrand is a bilinear function of the derivatives of the unknown
    and of the test function. Its coefficients at the quadrature points, the tangents, come from
    the term's UFL. One product with the table of the shape functions' derivatives, which all cells
    share, then gives the cells' matrices. A coefficient of which the integrand is a plain multiple,
    such as a modulus, is left out of the tangents, so that they can be kept and scaled.
    """

    @staticmethod
    def suits(domain: Domain, term: Term, unknown: Function) -> bool:
        """Whether it is one integral with the default rule, of nodal values and first slopes."""
        space = unknown.function_space
        element = space.ufl_element()
        if not isinstance(term, Form) or len(term.integrands) != 1 or element.is_mixed:
            return False
        (integral,) = term.form.integrals()
        size = len(domain.whole.cells) / domain.comm.size * element.dim**2
        return (
            (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
            and integral.metadata().keys() == {"quadrature_degree"}
            and space.element.interpolation_ident
            and len(element.reference_value_shape) <= 1
            and size <= _MOST_CONTRACTED
            and _slots(_bilinear(term, unknown)) in ({0}, {1}, {0, 1})
        )

    def __init__(self, domain: Domain, term: Any, unknown: Function, reads: list[Coefficient]):
        self.reads, self._mesh = reads, domain.mesh
        space, integrand = unknown.function_space, _bilinear(term, unknown)
        degree = term.form.integrals()[0].metadata()["quadrature_degree"]
        positions, weights = quadrature_rule(domain.whole.cell_type, degree)
        slots = [s for s in range(1 + domain.whole.dimension) if min(s, 1) in _slots(integrand)]
        shapes = space.element.basix_element.tabulate(1, positions)[slots, :, :, 0]
        table = np.einsum("aqk,bql,q->abqkl", shapes, shapes, weights)
        self._table = table.reshape(-1, shapes.shape[2] ** 2)
        self._dofs, self._size = space.dofmap.list, space.dofmap.bs

        self._factors: list[Any] = []
        for coefficient in reads:
            if (power := _power(integrand, coefficient)) is not None:
                integrand = ufl.replace(integrand, {coefficient: ufl.as_ufl(1.0)})
                element = coefficient.ufl_element()
                basis = None if element.is_quadrature else element.tabulate(0, positions)[0].T
                dofs = coefficient.function_space.dofmap.list.astype(np.int64)
                self._factors.append((entries(coefficient), dofs, basis, power))
        self._tangents_vary = any(c in reads for c in extract_coefficients(integrand))
        self._tangent = compile_expression(_tangent(integrand, space, slots), positions)
        shape = (self._size**2, len(slots) ** 2, len(weights))
        self._tangents = np.empty((len(self._dofs), *shape))
        self._scaled = np.empty((1 + _CHUNK_BYTES // (8 * np.prod(shape)), *shape))

    def arrange(self, numbers: np.ndarray) -> None:
        """Take the cells by their nodes' `numbers`, so that PETSc finds neighbours in the cache."""
        self._cells = np.argsort(numbers[self._dofs].min(axis=1), kind="stable").astype(np.int32)
        self._dofs = self._dofs[self._cells]
        self._factors = [(array, dofs[self._cells], *rest) for array, dofs, *rest in self._factors]
        self._evaluate_tangents()

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """By cell, pair of components and pair of nodes; they broadcast to that shape."""
        rows = self._dofs[:, None] * self._size + np.arange(self._size, dtype=np.int32)[:, None]
        return rows[:, :, None, :, None], rows[:, None, :, None, :]

    def fill(self, values: Array, scale: float) -> None:
        if self._tangents_vary:
            self._evaluate_tangents()
        factors = np.full((len(self._tangents), self._tangents.shape[-1]), scale)
        for array, dofs, basis, power in self._factors:
            factors *= (array[dofs] if basis is None else array[dofs] @ basis) ** power
        blocks = values.reshape(len(factors), self._size**2, self._table.shape[1])
        step = len(self._scaled)
        for start in range(0, len(factors), step):
            tangents = self._tangents[start : start + step]
            scaled = self._scaled[: len(tangents)]
            np.einsum("cpdq,cq->cpdq", tangents, factors[start : start + step], out=scaled)
            out = blocks[start : start + step].reshape(-1, self._table.shape[1])
            np.matmul(scaled.reshape(len(out), -1), self._table, out)

    def _evaluate_tangents(self) -> None:
        cells, step = self._cells, 10 * len(self._scaled)
        for start in range(0, len(cells), step):
            values = self._tangent.eval(self._mesh, cells[start : start + step])
            self._tangents[start : start + step] = values.transpose(0, 2, 3, 1)


def _bilinear(term: Term, unknown: Function) -> Expr:
    trial = ufl.TrialFunction(unknown.function_space)
    return expand_derivatives(ufl.derivative(term.integrands[0], unknown, trial))


def _slots(integrand: Expr) -> set[int]:
    """The orders to which the integrand differentiates its arguments."""
    orders = set()
    for node in unique_pre_traversal(integrand):
        for operand in () if isinstance(node, ufl.classes.Grad) else node.ufl_operands:
            order = 0
            while isinstance(operand, ufl.classes.Grad):
                operand, order = operand.ufl_operands[0], order + 1
            if isinstance(operand, ufl.Argument):
                orders.add(order)
    return orders


def _power(integrand: Expr, coefficient: Coefficient) -> float | None:
    """The power of a scalar coefficient's value to which the integrand is proportional, if any."""
    if coefficient.ufl_shape or ufl.classes.Grad(coefficient) in set(
        unique_pre_traversal(integrand)
    ):
        return None
    try:
        found = of_ufl(integrand, {coefficient: Monomials.of(0)})
    except NotPolynomial:
        return None
    power = min(found.powers(0))
    return power if found == Monomials.of(0) ** power else None


def _tangent(integrand: Expr, space: Any, slots: list[int]) -> Expr:
    """The integrand for each pair of components, and each pair of reference derivatives.

    Slot 0 is the value, and the others are the slopes along the reference axes.
    """
    mesh, size, axes = space.mesh, space.dofmap.bs, range(space.mesh.topology.dim)
    inverse = ufl.JacobianInverse(mesh)
    # What each reference slot puts into each physical one.
    shares = [[1, *(0 for _ in axes)], *([0, *(inverse[a, x] for x in axes)] for a in axes)]

    def parts(expression: Expr, argument: Any, component: int) -> list[Expr]:
        """The factor of each of a component's physical slots. All other terms drop out."""
        found = []
        for slot in slots:
            jet = np.zeros((size, 1 + len(axes)), dtype=int)
            jet[component, slot] = 1
            value, gradient = ufl.as_vector(jet[:, 0].tolist()), ufl.as_matrix(jet[:, 1:].tolist())
            if not argument.ufl_shape:
                value, gradient = value[0], gradient[0, :]
            unit = {argument: value, ufl.classes.Grad(argument): gradient}
            found.append(ufl.replace(expression, unit))
        return found

    def pulled_back(physical: Sequence[Expr]) -> list[Expr]:
        return [sum(shares[a][x] * f for x, f in zip(slots, physical, strict=True)) for a in slots]

    (scalar,), tangent = components(integrand), []
    for i in range(size):
        by_test = parts(scalar, ufl.TestFunction(space), i)
        for j in range(size):
            halves = [pulled_back(parts(each, ufl.TrialFunction(space), j)) for each in by_test]
            columns = [pulled_back(column) for column in zip(*halves, strict=True)]
            tangent.append([entry for row in zip(*columns, strict=True) for entry in row])
    return abs(ufl.JacobianDeterminant(mesh)) * ufl.as_matrix(tangent)


def _dissection(patterns: list[tuple[np.ndarray, np.ndarray]], size: int) -> np.ndarray:
    """Each node's number in a nested dissection of the graph of these entries."""
    links = []
    for pattern in patterns:
        rows, columns = np.broadcast_arrays(*pattern)
        first = (pattern[0] % size == 0) & (pattern[1] % size == 0)
        links.append(np.array([rows[first], columns[first]], dtype=PETSc.IntType) // size)
    places = np.hstack(links)
    graph = PETSc.Mat().create(MPI.COMM_SELF)
    graph.setSizes(int(places.max()) + 1)
    graph.setType("aij")
    graph.setPreallocationCOO(*places)
    graph.setValuesCOO(np.ones(places.shape[1]))
    order, columns = graph.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    numbers = np.argsort(order.indices)
    for made in (graph, order, columns):
        made.destroy()
    return numbers
