"""Solving with a Jacobian: the fastest way first, and sturdier ones if that fails.

A stiffness matrix is first solved by conjugate gradients, preconditioned by the factor or the
multigrid hierarchy of the matrix at the median, which all samples share. Next comes the sample's
own hierarchy. Then, and for any other matrix at once, come factors of its own: a symmetric one if
it is symmetric, and last LU. Which way runs depends on the sample and on the number of right-hand
sides alone.
"""

from dataclasses import dataclass
from typing import Any, Literal

from mpi4py import MPI  # isort: skip  It must be loaded before PETSc.

import numpy as np
from petsc4py import PETSc

from app.fem.assembly import Jacobian
from app.fem.domain import Domain, everywhere, total
from app.fem.options import Options, OptionScope, blame_options
from app.fem.sizing import factor_fits, prefers_multigrid
from app.mesh.spec import Array

type Way = Literal["chosen", "shared", "multigrid", "cholesky", "ldlt", "lu", "block"]

DEFAULT_TOLERANCE = 1e-8
#: With a factor as the preconditioner, the norm that is tested is close to the true error.
FACTOR_TOLERANCE = 1e-7
#: From so many right-hand sides on, a factor costs less than iterating on each of them.
_WIDE = 4
#: Up to so many unknowns, CHOLMOD sweeps a block faster by single columns than by dense parts.
_MOST_SIMPLICIAL = 15_000
#: The residual that is accepted, as shares of the right-hand side and of the solution. The first
#: is far above any tolerance, and the second covers the rounding in a matrix of order one.
_RESIDUAL = {"iterative": (1e-4, 1e-12), "direct": (1e-9, 1e-9)}
#: The entries of a symmetric matrix differ from their mirror images by less than this share.
_ROUNDING = 1e-13
#: PETSc's errors for a factor that breaks down. CHOLMOD raises them, where MUMPS sets a reason.
_ZERO_PIVOT = (71, 81)
#: Near the median one step meets any tolerance, and misses the change that a finite difference
#: looks for. After the most, a factor of the sample's own would have been cheaper.
LEAST_ITERATIONS, MOST_ITERATIONS = 3, 200

# The natural norm measures the error's energy.
_CG = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_min_it": LEAST_ITERATIONS,
    "ksp_atol": 0.0,
}
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_use_amat": False,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_reuse_interpolation": False,
    "mg_levels_ksp_max_it": 2,
    "ksp_max_it": 1000,
}


def factor_options(kind: str, ranks: int = 1) -> dict[str, Any]:
    """The options of the best sparse ``cholesky``, ``ldlt`` or ``lu`` that this PETSc has."""
    options = {"pc_type": "lu" if kind == "lu" else "cholesky"}
    if kind == "cholesky" and ranks == 1 and PETSc.Sys.hasExternalPackage("cholmod"):
        return options | {"pc_factor_mat_solver_type": "cholmod", "mat_cholmod_print": "0"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": "60"}
    return options


@dataclass
class _Solver:
    """A KSP, and the matrix that its preconditioner is built from."""

    ksp: PETSc.KSP
    options: OptionScope
    source: PETSc.Mat

    def destroy(self, kept: PETSc.Mat) -> None:
        self.ksp.destroy()
        self.options.close()
        if self.source is not kept:
            self.source.destroy()


class LinearSolver:
    """Solves with the `jacobian` as it is then. Make and `configure` it at the median.

    Args:
        domain: The mesh.
        jacobian: The matrix.
        free_modes: At this rank's entries, if the matrix is a stiffness. Only such a one is solved
            by iteration, since only then does the energy weigh the errors of all components alike.
        dissected: Whether the rows are numbered for PETSc's own factor.

    Attributes:
        multigrid: Whether that is the preconditioner, and not a factor. `configure` applies it.
        failed: The ways that have failed so far.
    """

    def __init__(
        self, domain: Domain, jacobian: Jacobian, free_modes: Array | None, *, dissected: bool
    ):
        self.jacobian, self._matrix, self._comm = jacobian, jacobian.matrix, domain.comm
        self._size = (self._matrix.size[0], domain.whole.dimension, domain.comm.size)
        self._solution, self._right = self._matrix.createVecs()
        self._work, self._guess = self._right.duplicate(), self._right.duplicate()
        self._guess.zeroEntries()
        self._median_diagonal = jacobian.diagonal()
        self._arbitrary = self._right.duplicate()
        self._arbitrary.array[:] = np.cos(np.arange(self._right.local_size))
        self._positive = everywhere(self._comm, (self._median_diagonal > 0).all())
        self._iterates = free_modes is not None and self._positive and self.is_symmetric()
        self._dissected = dissected
        self._has_room = everywhere(self._comm, factor_fits(*self._size))
        large = prefers_multigrid(*self._size[:2]) or not self._has_room
        self.multigrid = large and self._iterates
        # The iterations grow as the root of the contrast with the median matrix. A factor costs
        # more of them, the more unknowns there are.
        self._contrast = max(1.001, np.sqrt(self._size[0]) / 10 * (self._size[1] > 1))
        if free_modes is not None:
            self._attach(free_modes)
        self._solvers: dict[Way, _Solver] = {}

    @property
    def needs_room(self) -> bool:
        """Whether its only ways are factors, and memory cannot hold one."""
        return not self._has_room and not self.multigrid

    @property
    def shares_factor(self) -> bool:
        """Whether samples with matrices of their own are solved with the median's factor."""
        return self._iterates and bool(self.jacobian.reads) and not (self.multigrid or self._chosen)

    @property
    def guess(self) -> Array | None:
        """The solution that was kept, by rows of the matrix."""
        return self._guess.array_r if self._guess.norm() > 0 else None

    def configure(self, tolerance: float | None, chosen: Options) -> None:
        """Start anew, at the median, with a relative error and with the user's options."""
        self._destroy_solvers()
        self._chosen = chosen
        self._replaced = not {"ksp_type", "pc_type"}.isdisjoint(chosen)
        factored = not self.multigrid and not self._replaced
        self.tolerance = tolerance or (FACTOR_TOLERANCE if factored else DEFAULT_TOLERANCE)
        self._first: Way = "shared" if self._iterates else "lu"
        if self._replaced:
            self._first = "chosen"
        self.failed: set[Way] = set()
        self._solver(self._first)

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative error, in the energy norm, at which iterations stop."""
        self.tolerance = tolerance
        for solver in self._solvers.values():
            solver.ksp.setTolerances(rtol=tolerance)

    def keep_guess(self) -> None:
        """Keep the latest solution, which must be the median's, for `solve` to start from."""
        if not self._chosen and self.jacobian.reads and self._solution.norm() > 0:
            self._solution.copy(self._guess)
            self._guess.normalize()

    def solve(
        self, right: Array, *, transposed: bool = False, guess: bool = False, many: int = 1
    ) -> Array | None:
        """The solutions for right-hand sides at this rank's own entries, (owned, k); or None.

        Args:
            right: It must be zero at the supports.
            transposed: Whether to solve with the matrix's transpose.
            guess: Whether the solution resembles the one that was kept.
            many: How many such calls will use this matrix.
        """
        rows, wide = self.jacobian.rows, many * right.shape[1] >= _WIDE
        scaled = np.empty(right.shape, order="F")
        scaled[rows] = self.jacobian.scale * right
        if not everywhere(self._comm, np.isfinite(scaled).all()):
            return None
        symmetric = (self._iterates and not transposed) or self.is_symmetric()
        transposed = transposed and not symmetric
        for way in self._ways(wide, symmetric):
            with blame_options(self._chosen if way == self._first else {}):
                solution = self._attempt(way, scaled, transposed, guess)
            if solution is not None:
                return solution[rows]
            self.failed.add(way)
        return None

    def precondition(self, residuals: Array) -> Array:
        """Apply the median's factor to `residuals` (k, owned), by rows of the matrix."""
        found = np.empty_like(residuals)
        blocks = [_dense(each.T, self._comm) for each in (residuals, found)]
        self._solver("block" if self._dissected else "shared").ksp.getPC().matApply(*blocks)
        for block in blocks:
            block.destroy()
        return found

    def resembles_median(self) -> bool:
        """Whether iterating is likely to cost less than a new preconditioner."""
        ratios = self.jacobian.diagonal() / self._median_diagonal
        least, greatest = ratios.min(initial=np.inf), ratios.max(initial=0)
        if self._comm.size > 1:
            least = self._comm.allreduce(least, MPI.MIN)
            greatest = self._comm.allreduce(greatest, MPI.MAX)
        return bool(greatest <= self._contrast * least)

    def is_symmetric(self) -> bool:
        """Whether the matrix and its transpose map an arbitrary vector alike, to rounding."""
        self._matrix.mult(self._arbitrary, self._right)
        self._matrix.multTranspose(self._arbitrary, self._work)
        gaps = np.abs(self._right.array_r - self._work.array_r)
        self._matrix.getDiagonal(self._work)
        sizes = np.abs(self._work.array_r)
        if not self._positive:  # A constraint's rows have no diagonal to measure by.
            sizes += 1e4 * np.abs(self._right.array_r)
        return everywhere(self._comm, (gaps <= _ROUNDING * sizes).all())

    def used_options(self) -> set[str]:
        """Those that PETSc has read."""
        return self._solvers[self._first].options.used()

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._destroy_solvers()
        for vector in (self._solution, self._right, self._work, self._guess, self._arbitrary):
            vector.destroy()

    def _ways(self, wide: bool, symmetric: bool) -> list[Way]:
        direct: list[Way] = ["lu"]
        if symmetric and (self._iterates or not self._chosen):
            direct.insert(0, "cholesky" if self._positive else "ldlt")
        if not self._has_room and (self.multigrid or self._replaced):
            direct = []
        if self._replaced:
            return ["chosen", *direct]
        if not (self._iterates and symmetric):
            return direct
        if not self.jacobian.reads and not self.multigrid:
            return ["shared", "lu"]
        if wide and self._has_room:
            return direct
        own: list[Way] = ["multigrid"] if self.multigrid and self.jacobian.reads else []
        return ["shared", *own, *direct] if self.resembles_median() else [*own, *direct]

    def _attempt(self, way: Way, right: Array, transposed: bool, guess: bool) -> Array | None:
        if (ksp := self._set_up(way)) is None:
            return None
        direct = ksp.getType() == "preonly"
        solution = np.empty_like(right)
        if direct and right.shape[1] > 1:
            blocks = [_dense(each, self._comm) for each in (right, solution)]
            (ksp.matSolveTranspose if transposed else ksp.matSolve)(*blocks)
            for block in blocks:
                block.destroy()
            solved = ksp.getConvergedReason() > 0
            return solution if solved and self._fits(right, solution, transposed, direct) else None
        for column, found in zip(right.T, solution.T, strict=True):
            self._right.array[:] = column
            if guess and way == "shared" and not direct:
                self._iterate_from_guess(ksp)
            elif not transposed:
                ksp.solve(self._right, self._solution)
            elif not _solve_transposed(ksp, self._right, self._solution):
                return None
            found[:] = self._solution.array_r
            if ksp.getConvergedReason() <= 0 or not np.isfinite(self._solution.norm()):
                return None
        # PETSc calls any single application of a preconditioner converged, and tests most
        # iterations by the preconditioned residual, which can hide any error.
        if (direct or self._chosen) and not self._fits(right, solution, transposed, direct):
            return None
        return solution

    def _set_up(self, way: Way) -> PETSc.KSP | None:
        """Build the preconditioner before the solve, where an error leaves the vectors locked."""
        ksp = self._solver(way).ksp
        try:
            ksp.getPC().setUp()
        except PETSc.Error as error:
            if error.ierr not in _ZERO_PIVOT:
                raise
            if way != self._first:  # The error has left it half set up.
                self._solvers.pop(way).destroy(self._matrix)
            return None
        return ksp

    def _iterate_from_guess(self, ksp: PETSc.KSP) -> None:
        """The best multiple of the guess stands for the first iteration, and needs no factor."""
        self._matrix.mult(self._guess, self._work)
        load, stiffness = self._guess.dot(self._right), self._guess.dot(self._work)
        share = load / stiffness if stiffness > 0 else 0.0
        share = share if np.isfinite(share * load) else 0.0
        self._right.axpy(-share, self._work)
        ksp.setTolerances(atol=self.tolerance * np.sqrt(share * load))
        ksp.solve(self._right, self._solution)
        ksp.setTolerances(atol=0.0)
        self._solution.axpy(share, self._guess)

    def _fits(self, right: Array, solution: Array, transposed: bool, direct: bool) -> bool:
        """Whether the true residual is small, for the sum of the columns at like sizes."""
        sizes = np.sqrt(total(self._comm, np.einsum("ij,ij->j", right, right)))
        shares = 1 / np.where(sizes > 0, sizes, 1)
        self._right.array[:], self._solution.array[:] = right @ shares, solution @ shares
        (self._matrix.multTranspose if transposed else self._matrix.mult)(
            self._solution, self._work
        )
        self._work.axpy(-1, self._right)
        of_right, of_solution = _RESIDUAL["direct" if direct else "iterative"]
        allowed = of_right * self._right.norm() + of_solution * self._solution.norm()
        return bool(self._work.norm() <= allowed < np.inf)

    def _solver(self, way: Way) -> _Solver:
        # Each assembly takes these marks off.
        if way == "ldlt":
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        elif way == "cholesky" or (self._iterates and way != "lu"):
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        if way not in self._solvers:
            source = self._matrix
            if way == "shared" and self._dissected and not self.multigrid:
                source = self._matrix.convert("sbaij", PETSc.Mat())
            elif way == "block":  # PETSc's own factor sweeps a block no faster than its columns.
                source = self._solvers["shared"].source.convert("aij", PETSc.Mat())
                source.setOption(PETSc.Mat.Option.SPD, True)
            elif way == "shared" and self.jacobian.reads:
                source = self._matrix.copy()
                source.setOption(PETSc.Mat.Option.SPD, True)
                source.setNearNullSpace(self._matrix.getNearNullSpace())
            ksp = PETSc.KSP().create(self._comm)
            ksp.setOperators(self._matrix, source)
            chosen = self._chosen if way == self._first else {}
            self._solvers[way] = _Solver(ksp, OptionScope(ksp, self._defaults(way), chosen), source)
        return self._solvers[way]

    def _defaults(self, way: Way) -> dict[str, Any]:
        ranks = self._comm.size
        iterations = {**_CG, "ksp_rtol": self.tolerance, "ksp_max_it": MOST_ITERATIONS}
        if way in ("cholesky", "ldlt", "lu"):
            return {"ksp_type": "preonly", **factor_options(way, ranks)}
        if way == "block":
            factor = factor_options("cholesky") | {"pc_factor_mat_ordering_type": "natural"}
            kind = "simplicial" if self._size[0] <= _MOST_SIMPLICIAL else "supernodal"
            return {"ksp_type": "preonly", "mat_cholmod_factor": kind, **factor}
        if way == "chosen":
            kind = str(self._chosen.get("pc_type", "cholesky" if self._iterates else "lu"))
            krylov = "cg" if self._iterates else "gmres"
            options = {"ksp_type": krylov, "ksp_rtol": self.tolerance, "ksp_atol": 0.0}
            if self.multigrid and self._chosen.get("pc_type", "gamg") == "gamg":
                return options | _MULTIGRID
            if kind in ("lu", "cholesky"):
                kind = kind if self._iterates or kind == "lu" else "ldlt"
                return options | {"ksp_type": "preonly", **factor_options(kind, ranks)}
            return options
        if self.multigrid:
            return iterations | _MULTIGRID
        factor = factor_options("cholesky", ranks)
        if self._dissected:
            factor = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "natural"}
        return (iterations if self.jacobian.reads else {"ksp_type": "preonly"}) | factor

    def _attach(self, free_modes: Array) -> None:
        rows = self.jacobian.rows
        vectors = [self._right.duplicate() for _ in free_modes.T]
        for index, vector in enumerate(vectors):
            vector.array[rows] = free_modes[: len(rows), index]
            for earlier in vectors[:index]:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
        space = PETSc.NullSpace().create(vectors=vectors, comm=self._comm)
        self._matrix.setNearNullSpace(space)
        for made in (space, *vectors):
            made.destroy()

    def _destroy_solvers(self) -> None:
        for solver in self._solvers.values():
            solver.destroy(self._matrix)
        self._solvers.clear()


def _dense(columns: Array, comm: MPI.Comm) -> PETSc.Mat:
    """PETSc's view of this rank's rows of a matrix in Fortran's order."""
    sizes = ((len(columns), None), (None, columns.shape[1]))
    return PETSc.Mat().createDense(sizes, array=columns.T.reshape(-1), comm=comm)


def _solve_transposed(ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec) -> bool:
    try:
        ksp.solveTranspose(right, solution)
    except PETSc.Error:  # Not every preconditioner has a transpose.
        return False
    return True
