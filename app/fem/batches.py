"""Conjugate gradients for several samples side by side.

Most of an iteration is a sweep through the median's factor, which is bound by the speed of memory.
One sweep can serve a block of residuals for little more. Each sample keeps its own matrix, step
lengths and stopping test, which are those of `LinearSolver`, so it gets the solution that it would
get alone, to rounding.
"""

import mpi4py.MPI  # noqa: F401  # isort: skip  It must be loaded before PETSc.

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import daxpy

from app.fem.domain import total
from app.fem.solvers import LEAST_ITERATIONS, MOST_ITERATIONS, LinearSolver
from app.mesh.spec import Array

#: With fewer samples, or fewer entries in the matrix, a block gains less than its bookkeeping
#: costs. MUMPS, which stands in for CHOLMOD, is slow on small factors.
LEAST_SAMPLES = 3
_LEAST_ENTRIES = 30_000 if PETSc.Sys.hasExternalPackage("cholmod") else 150_000
#: A sweep's cost for each sample falls no further beyond this; and the matrices must fit.
_MOST_SAMPLES, _MOST_BYTES = 16, 2**29


class Batch:
    """Collects systems with the matrix as it is each time, and solves them together.

    Attributes:
        size: How many it can hold; 0 if this solver gains nothing by it.
    """

    def __init__(self, linear: LinearSolver):
        self._linear, self._jacobian = linear, linear.jacobian
        matrix = self._jacobian.matrix
        self._comm = matrix.comm.tompi4py()
        entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        size = min(_MOST_SAMPLES, int(_MOST_BYTES / (12 * entries)))
        gains = linear.shares_factor and entries >= _LEAST_ENTRIES
        self.size = size if gains and size >= LEAST_SAMPLES else 0
        self._matrices: list[PETSc.Mat] = []
        self._rights: list[Array] = []
        self._arrays = np.empty((2, matrix.local_size[0]))
        self._vectors = [PETSc.Vec().createWithArray(row, comm=self._comm) for row in self._arrays]

    def add(self, right: Array, *, transposed: bool = False) -> bool:
        """Take a right-hand side (owned,), unless its matrix is too unlike the median's."""
        linear, matrix = self._linear, self._jacobian.matrix
        if not linear.resembles_median() or (transposed and not linear.is_symmetric()):
            return False
        if len(self._rights) == len(self._matrices):
            self._matrices.append(matrix.duplicate())
        matrix.copy(self._matrices[len(self._rights)], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._rights.append(np.empty(len(right)))
        self._rights[-1][self._jacobian.rows] = self._jacobian.scale * right
        return True

    @np.errstate(all="ignore")
    def solve(self, *, guess: bool) -> list[Array | None]:
        """The solution of each system that was added; None where it does not converge."""
        residuals, self._rights = np.array(self._rights), []
        found: list[Array | None] = [None] * len(residuals)
        if not found:
            return found
        active, solutions = np.arange(len(found)), np.zeros_like(residuals)
        energies = np.zeros(len(found))
        if guess and (kept := self._linear.guess) is not None:
            directions = np.tile(kept, (len(found), 1))
            energies = self._dot(directions, residuals)
            energies *= self._advance(active, directions, energies, solutions, residuals)
        directions = self._linear.precondition(residuals)
        products = self._dot(directions, residuals)
        allowed = self._linear.tolerance**2 * np.maximum(products, energies)
        for count in range(1, MOST_ITERATIONS + 1):
            lengths = self._advance(active, directions, products, solutions, residuals)
            improved = self._linear.precondition(residuals)
            before, products = products, self._dot(improved, residuals)
            directions *= (products / before)[:, None]
            directions += improved
            sound = (lengths > 0) & (products >= 0)
            done = sound & (products <= allowed) & ((count >= LEAST_ITERATIONS) | (products == 0))
            for index in np.flatnonzero(done):
                found[active[index]] = solutions[index, self._jacobian.rows]
            if not (going := sound & ~done).all():
                active, products, allowed = active[going], products[going], allowed[going]
                solutions, residuals = solutions[going], residuals[going]
                directions = directions[going]
            if not len(active):
                break
        return found

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for made in (*self._matrices, *self._vectors):
            made.destroy()

    def _advance(
        self,
        active: np.ndarray,
        directions: Array,
        slopes: Array,
        solutions: Array,
        residuals: Array,
    ) -> Array:
        """Move to the least energy along each direction, and give the steps' lengths."""
        direction, product = self._vectors
        given, changes = self._arrays
        lengths = np.empty(len(active))
        for row, index in enumerate(active):
            given[:] = directions[row]
            self._matrices[index].mult(direction, product)
            lengths[row] = length = slopes[row] / np.float64(direction.dot(product))
            daxpy(given, solutions[row], a=length)
            daxpy(changes, residuals[row], a=-length)
        return lengths

    def _dot(self, first: Array, second: Array) -> Array:
        return total(self._comm, np.vecdot(first, second))
