"""Natural frequencies and buckling factors, by SLEPc.

With the stiffness K, and B the mass or the negated geometric stiffness, it solves B w = m K w for
the greatest m, which are the inverses of the least eigenvalues. With w' K w = 1, the derivative
of m by anything is w' (dB - m dK) w. For buckling, B holds the prestress, so the model's adjoint
carries that derivative on through the static solution.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI  # isort: skip  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from app.fem.builtin.body import Body
from app.fem.builtin.materials import work
from app.fem.builtin.supports import Supports
from app.fem.domain import everywhere, shared_errors, total
from app.fem.monomials import Monomials, NotPolynomial
from app.fem.options import OptionScope
from app.fem.places import cover
from app.fem.points import Coefficient, Expr, Function, entries
from app.fem.responses import Integral, Output
from app.fem.sizing import require_factor_room
from app.fem.solvers import factor_options
from app.fem.spec import Response
from app.fem.system import Equation
from app.fem.terms import Term
from app.mesh.spec import Array
from app.support.errors import InputError

#: So many modes after the one asked for are margins too, since any of them may become that one.
_FURTHER_MODES = 3
#: Of the residual. An eigenvalue's error is about its square, and a gradient's about its size.
_TOLERANCE = 1e-9
_MOST_RESTARTS = 40
#: Loads that strain the part by this much on average before it buckles do not buckle it: the
#: theory is one of small strains. The factor that gives it is the greatest that is reported.
_MOST_STRAIN = 0.3


class Spectrum:
    """The eigenpairs of one of a physics' `eigenproblems`, solved again when a matrix changes.

    Attributes:
        count: How many are wanted, of the `most` that the mesh has.
        coefficients: Those on which the matrices depend.
        inverses: The greatest m, shape (count,), but none below `floor`; NaN if the solve failed.
        floor: The least m that has a meaning.
        vectors: This rank's entries of the modes, shape (count, entries).
    """

    def __init__(self, body: Body, supports: Supports, equation: Equation, quantity: str):
        part, self.problem = body.part, body.physics.eigenproblems[quantity]
        self._body, self._unknown, self._comm = body, body.unknown, part.domain.comm
        self.mode = fem.Function(body.space)
        self.shape = body.split(self.mode)[0]
        self._stiffness = [
            term for term in equation.residual if self._unknown in set(term.coefficients)
        ]
        self._weight = body.terms(lambda state: self.problem.weight(state, self.shape, body.v))
        read = [c for term in self._stiffness for c in term.slope_coefficients(self._unknown)]
        read += [c for term in self._weight for c in term.coefficients if c is not self.mode]
        self.coefficients = list(dict.fromkeys(read))
        self._is_loaded = self._unknown in set(self.coefficients)
        for name in self.problem.needs:
            body.materials.require(name)
        _tell_limits(body, quantity, is_loaded=self._is_loaded)

        dofmap = body.space.dofmap
        index_map, size = dofmap.index_map, dofmap.index_map_bs
        with shared_errors(self._comm):
            require_factor_room(index_map.size_global * size, part.mesh.dimension, self._comm.size)
        blocks = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        self._rows = (index_map.local_to_global(blocks)[:, None] * size + np.arange(size)).ravel()
        self._owned = index_map.size_local * size
        fixed = equation.fixed
        self._units = self._rows[fixed[fixed < self._owned]]
        self._rows[fixed] = -1  # PETSc skips these.
        # Rough, so that it has a share of each mode, and the same on any number of ranks.
        self._start = np.zeros(len(self._rows))
        for component, (dofs, nodes) in enumerate(supports.dofs[: len(body.physics.components)]):
            self._start[dofs] = np.random.default_rng(component).normal(
                size=len(part.nodes.points)
            )[nodes]
        self._is_pressure = self._start == 0
        self._start[fixed] = 0
        self.most = self._comm.allreduce(np.count_nonzero(self._start[: self._owned]))
        self.count, self.floor = 0, 0.0
        self.inverses, self.vectors = np.empty(0), np.empty((0, len(self._rows)))
        self._solved_at: list[Array] = []
        self._solver: Any = None

    def update(self) -> None:
        """Solve for the coefficients' present values."""
        present = [entries(coefficient) for coefficient in self.coefficients]
        same = bool(self._solved_at) and all(map(np.array_equal, present, self._solved_at))
        if everywhere(self._comm, same):
            return
        self._solved_at = [values.copy() for values in present]
        parts = _matrices(self._stiffness, self._unknown), _matrices(self._weight, self.mode)
        if self._solver is None:
            self._prepare(*parts)
        for matrix, terms, unit in zip(self._matrices, parts, (1.0, 0.0), strict=True):
            values = [t.data * self._sizes[t.row] * self._sizes[t.col] / self._scale for t in terms]
            matrix.setValuesCOO(np.concatenate([*values, np.full(len(self._units), unit)]))
        self.inverses = np.full(self.count, np.nan)
        self.vectors = np.zeros((self.count, len(self._rows)))
        if all(np.isfinite(matrix.norm()) for matrix in self._matrices):
            self._solve()

    def slope(self, index: int, coefficient: Coefficient) -> Array:
        """This rank's part of the derivative of one of the `inverses` by a coefficient."""
        mode, solution = self.vectors[index], self._unknown.x.array
        self.mode.x.array[:] = mode
        slope = _product(mode, self._weight, coefficient)
        if coefficient is not self._unknown:
            # The residual is linear, so K w is its value at w less its value at 0.
            kept = solution.copy()
            for share in (1, 0):
                solution[:] = share * mode
                change = _product(mode, self._stiffness, coefficient)
                slope += (1 - 2 * share) * self.inverses[index] * change
            solution[:] = kept
        return slope

    def monomials(self, of: Callable[[Expr], Monomials]) -> Monomials:
        """How the eigenvalues scale. A buckling factor does not: loads may change their sign."""
        trial = ufl.TrialFunction(self._body.space)
        slopes = [
            ufl.derivative(f, self._unknown, trial) for t in self._stiffness for f in t.integrands
        ]
        stiffness = Monomials.union(map(of, slopes))
        weight = Monomials.union(of(f) for term in self._weight for f in term.integrands)
        if (self._is_loaded and not (stiffness + weight).is_constant) or len(stiffness.terms) > 1:
            raise NotPolynomial
        return (stiffness / weight) ** self.problem.power

    def scaled_mode(self, index: int) -> Expr:
        """One of the modes in UFL, with 1 as the greatest component of its solution."""
        mode = fem.Function(self._body.space)
        values = self.vectors[index, self._start != 0]
        peaks = self._comm.allgather(max(values.min(initial=0), values.max(initial=0), key=abs))
        mode.x.array[:] = self.vectors[index] / (max(peaks, key=abs) or 1)
        return self._body.split(mode)[0]

    def close(self) -> None:
        """Destroy the PETSc objects."""
        if self._solver is not None:
            for made in (self._solver, *self._matrices, *self._vectors):
                made.destroy()
            self._options.close()
            self._solver = None

    def _prepare(self, stiffness: list[Any], weight: list[Any]) -> None:
        """Make the solver, at the median inputs."""
        try:
            from slepc4py import SLEPc
        except ImportError:
            raise InputError(
                "a frequency or a buckling factor needs SLEPc. Install slepc4py for your PETSc.",
                "responses",
            ) from None
        self._matrices = [self._empty_matrix(terms) for terms in (stiffness, weight)]
        self._vectors = self._matrices[0].createVecs()
        # In their own units, pressures may dwarf the displacements, whose error then goes unseen.
        bulk, pressures = stiffness[0], self._is_pressure
        self._scale, coupling = (
            self._comm.allreduce(np.abs(bulk.data[chosen]).max(initial=0), MPI.MAX) or 1.0
            for chosen in (~pressures[bulk.row] & (pressures[bulk.col] == k) for k in (False, True))
        )
        self._sizes = np.where(pressures, self._scale / coupling, 1.0)
        if self._is_loaded:
            squares = self._body.terms(lambda state: work(state.strain, state.strain))
            volume = self._body.terms(lambda state: 1.0)
            sums = total(self._comm, np.ravel([Integral(each).raw() for each in (squares, volume)]))
            self.floor = np.sqrt(sums[0] / sums[1]) / _MOST_STRAIN
        self._solver = SLEPc.EPS().create(self._comm)
        self._solver.setOperators(*self._matrices[::-1])
        # With pressures, K is indefinite and gives no inner product.
        mixed = bool(self._body.pressure_cells)
        factor = factor_options("lu" if mixed else "cholesky", self._comm.size)
        options = {f"st_{k}": v for k, v in factor.items()}
        options |= {
            "eps_gen_non_hermitian" if mixed else "eps_gen_hermitian": True,
            "eps_largest_real": True,
            "eps_nev": min(self.count, self._matrices[0].size[0]),
            "eps_ncv": min(2 * self.count + 20, self._matrices[0].size[0]),
            "eps_max_it": _MOST_RESTARTS,
            "st_ksp_type": "preonly",
        }
        self._options = OptionScope(self._solver, options, {})

    def _empty_matrix(self, terms: list[Any]) -> PETSc.Mat:
        matrix = PETSc.Mat().create(self._comm)
        matrix.setSizes(((self._owned, None), (self._owned, None)))
        matrix.setType("aij")
        places = [
            np.concatenate([*(self._rows[term.coords[axis]] for term in terms), self._units])
            for axis in (0, 1)
        ]
        matrix.setPreallocationCOO(*(each.astype(PETSc.IntType) for each in places))
        return matrix

    def _solve(self) -> None:
        """Without compression the greatest m crowd at 0, and it suffices to know them as small."""
        solver, (vector, product) = self._solver, self._vectors
        if not self._matrices[1].norm():
            self.inverses[:] = self.floor
            return
        attempts = [(solver.Conv.REL, _TOLERANCE), (solver.Conv.ABS, self.floor / 2)]
        for test, tolerance in attempts[: 1 + (self.floor > 0)]:
            vector.array[:] = self._start[: self._owned]
            solver.setInitialSpace(vector)
            solver.setOperators(*self._matrices[::-1])
            solver.setConvergenceTest(test)
            solver.setTolerances(tolerance)
            try:
                solver.solve()
            except PETSc.Error:
                return
            if solver.getConverged() >= self.count:
                break
        for index in range(min(self.count, solver.getConverged())):
            self.inverses[index] = max(solver.getEigenpair(index, vector).real, self.floor)
            self._matrices[0].mult(vector, product)
            energy = self._scale * abs(vector.dot(product))
            sizes = self._sizes[: self._owned] / np.sqrt(energy or 1)
            self.mode.x.array[: self._owned] = sizes * vector.array_r
            self.mode.x.scatter_forward()
            self.vectors[index] = self.mode.x.array


class Eigenvalues(Output):
    """A response's mode and the next few, of which it is the least."""

    size = 1 + _FURTHER_MODES
    reduce = "min"

    def __init__(self, spectrum: Spectrum, response: Response):
        self._spectrum, self._response = spectrum, response
        if response.mode > spectrum.most:
            raise InputError(
                f"this mesh has only {spectrum.most} mode(s). Use a finer one, or fix less of it.",
                response.key,
            )
        self._modes = np.minimum(np.arange(self.size) + response.mode, spectrum.most) - 1
        self._is_median = True
        self.coefficients = spectrum.coefficients
        spectrum.count = max(spectrum.count, int(self._modes[-1]) + 1)

    def raw(self) -> Array:
        """See `Output`.

        Raises:
            InputError: If the mode does not exist at the median inputs, which come first.
        """
        spectrum, key = self._spectrum, self._response.key
        spectrum.update()
        inverses = spectrum.inverses[self._modes]
        if self._is_median and spectrum.inverses[0] <= spectrum.floor:
            raise InputError(f"at the median inputs, {spectrum.problem.absence}.", key)
        if self._is_median and not np.all(inverses > 0):
            raise InputError(
                f"the first {self._modes[-1] + 1} modes cannot be found at the median inputs. Use "
                "a finer mesh or a lower `mode`.",
                key,
            )
        self._is_median = False
        return self._values(inverses) * (spectrum.mode.function_space.mesh.comm.rank == 0)

    def derivative(self, coefficient: Coefficient) -> Any:
        """See `Output`."""
        spectrum = self._spectrum
        if coefficient not in set(self.coefficients):
            return None
        inverses = spectrum.inverses[self._modes]
        factors = -spectrum.problem.power * self._values(inverses) / inverses
        slopes = np.array([spectrum.slope(int(k), coefficient) for k in self._modes])
        return sparse.csr_array((factors * (inverses > spectrum.floor))[:, None] * slopes)

    def monomials(self, of: Callable[[Expr], Monomials]) -> Monomials:
        """See `Output`."""
        return self._spectrum.monomials(of)

    def shape(self) -> Expr:
        """The mode at the present solution, with 1 as its greatest entry."""
        spectrum = self._spectrum
        spectrum.update()
        return spectrum.scaled_mode(self._modes[0])

    def close(self) -> None:
        """See `Output`."""
        self._spectrum.close()

    @np.errstate(all="ignore")
    def _values(self, inverses: Array) -> Array:
        return self._spectrum.problem.factor * inverses**-self._spectrum.problem.power


def _matrices(terms: Sequence[Term], function: Function) -> list[Any]:
    return [term.derivative(function).tocoo() for term in terms]


def _product(mode: Array, terms: Sequence[Term], coefficient: Coefficient) -> Array:
    """The derivative of the terms, with the `mode` as their test function."""
    matrices = (term.derivative(coefficient) for term in terms)
    zeros = np.zeros(len(entries(coefficient)))
    return sum((matrix.T @ mode for matrix in matrices if matrix is not None), zeros)


def _tell_limits(body: Body, quantity: str, *, is_loaded: bool) -> None:
    """Say where the eigenvalue is not the part's own."""
    part = body.part
    if part.revolves:
        message = (
            f"An axisymmetric model's {quantity} is that of axisymmetric modes alone. A mode that "
            "bends or ovalises the part is often lower: use a solid model for those."
        )
        part.warnings.append(("modes", message))
    if not is_loaded and part.spec.loads:
        part.notes.append(f"The loads do not change the {quantity}: prestress is left out of it.")
    for load in part.spec.loads:
        if is_loaded and load.kind == "pressure":
            normals = cover(part.mesh, load.place, part.mesh.dimension - 1).facet_normals()
            if len(np.unique(normals.round(2) + 0, axis=0)) > 2 * part.mesh.dimension:
                message = (
                    f"In the {quantity}, {load.key}.pressure keeps its direction as the part "
                    "buckles. A fluid's pressure turns with a curved wall, and buckles a ring at "
                    "three quarters of that factor."
                )
                part.warnings.append(("modes", message))
