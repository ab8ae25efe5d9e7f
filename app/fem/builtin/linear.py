"""Solving with the stiffness matrix: the fastest way first, and sturdier ones if that fails.

The first way is conjugate gradients, preconditioned by the factor or the multigrid hierarchy of
the matrix at the median, which all samples share. The second builds the sample's own. The last is
LU with pivoting. Which of them runs depends on the sample alone.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from dolfinx import la
from mpi4py import MPI
from petsc4py import PETSc

from app.fem.builtin.stiffness import Stiffness
from app.fem.builtin.weak_form import WeakForm
from app.fem.domain import everywhere
from app.fem.sizing import Method, factor_fits
from app.fem.solvers import (
    DEFAULT_TOLERANCE,
    FACTOR_TOLERANCE,
    OptionScope,
    blame_options,
    factor_options,
)
from app.fem.spec import SolverSpec
from app.mesh.data import Indices

type Way = Literal["shared", "own", "pivoting"]

# Near the median one step meets any tolerance, and misses the change that a finite difference
# looks for. The natural norm measures the error's energy.
_CG = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_min_it": 3, "ksp_atol": 0.0}
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_use_amat": False,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_reuse_interpolation": False,
    "mg_levels_ksp_max_it": 2,
}


@dataclass
class _Solver:
    """A KSP, the matrix that its preconditioner is built from, and which assembly that holds."""

    ksp: PETSc.KSP
    options: OptionScope
    source: PETSc.Mat
    assembly: int


class LinearSolver:
    """Holds the matrix and solves with it. It must be made with the parameters at the median.

    Args:
        form: The residual.
        fixed: The prescribed unknowns.
        method: The kind of preconditioner.
        spec: The user's settings.
        varies: Whether samples change the matrix.

    Attributes:
        retries: How many solves needed a sturdier solver.
    """

    def __init__(
        self, form: WeakForm, fixed: Indices, method: Method, spec: SolverSpec, *, varies: bool
    ):
        self._stiffness = Stiffness(form, fixed, dissect=method == "small factor")
        self._matrix = self._stiffness.matrix
        self._comm = form.domain.comm
        self._method = method
        self._chosen = spec.petsc
        self._replaced = any(name.lstrip("-") in ("ksp_type", "pc_type") for name in spec.petsc)
        factored = method != "multigrid" and not self._replaced
        self._tolerance = spec.tolerance or (FACTOR_TOLERANCE if factored else DEFAULT_TOLERANCE)
        self._dimension = form.domain.whole.dimension
        self._solution, self._right = self._matrix.createVecs()
        self._work = self._right.duplicate()
        rows = self._stiffness.rows
        self._free = np.delete(rows, fixed[fixed < len(rows)])
        self._median_diagonal = self._diagonal()
        # The iterations grow as the root of the contrast with the median matrix. A factor costs
        # more of them, the more unknowns there are.
        self._contrast = max(1.001, np.sqrt(self._matrix.size[0]) / 10 * (self._dimension > 1))
        if self._dimension == 3 or spec.petsc:
            self._attach_free_modes(form)
        self._assembly = 0
        self._solvers: dict[Way, _Solver] = {}
        self._first: Way = "shared" if varies and not self._replaced else "own"
        self._guess: PETSc.Vec | None = None
        self._solver(self._first)
        self.retries = 0

    def update(self, *, new_tangents: bool) -> None:
        """Assemble the matrix from the parameters' present values."""
        self._stiffness.assemble(new_tangents=new_tangents)
        self._assembly += 1
        self._first = "own" if self._replaced or not self._resembles_median() else "shared"

    def keep_guess(self) -> None:
        """Keep the latest solution, which must be the median's, for `solve` to start from."""
        if not self._chosen and self._solution.norm() > 0:
            self._guess = self._solution.copy()
            self._guess.normalize()

    def solve(self, vector: la.Vector, *, guess: bool = False) -> bool:
        """Replace the owned entries of a right-hand side with the solution, if one is found."""
        rows = self._stiffness.rows
        ways: list[Way] = ["shared", "own", "pivoting"]
        for way in ways[ways.index(self._first) :]:
            if way == "pivoting" and not self._may_pivot():
                break
            self.retries += way != self._first
            self._right.array[rows] = self._stiffness.scale * vector.array[: len(rows)]
            attempt = self._attempt_from_guess if guess and way == "shared" else self._attempt
            if attempt(self._solver(way)):
                vector.array[: len(rows)] = self._solution.array_r[rows]
                return True
        return False

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative error, in the energy norm, at which iterations stop."""
        self._tolerance = tolerance
        for solver in self._solvers.values():
            solver.ksp.setTolerances(rtol=tolerance)

    def notes(self) -> list[str]:
        """What to tell the user about their options, after the solve at the median."""
        notes = self._solvers[self._first].options.notes()
        if self._chosen and self.retries:
            notes.append("solver.petsc: this solver failed at the median, and LU took over.")
        return notes

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for solver in self._solvers.values():
            solver.ksp.destroy()
            solver.source.destroy()
            solver.options.close()
        for made in (self._matrix, self._solution, self._right, self._work, self._guess):
            if made is not None:
                made.destroy()

    def _attempt_from_guess(self, solver: _Solver) -> bool:
        """The best multiple of the guess stands for the first iteration, and needs no factor."""
        if self._guess is None:
            return self._attempt(solver)
        self._matrix.mult(self._guess, self._work)
        load, stiffness = self._guess.dot(self._right), self._guess.dot(self._work)
        least_energy = load * load / stiffness
        if not np.isfinite(least_energy):
            return False
        self._right.axpy(-load / stiffness, self._work)
        solver.ksp.setTolerances(atol=self._tolerance * np.sqrt(abs(least_energy)))
        solved = self._attempt(solver)
        solver.ksp.setTolerances(atol=0.0)
        self._solution.axpy(load / stiffness, self._guess)
        return solved

    def _attempt(self, solver: _Solver) -> bool:
        with blame_options(self._chosen):
            solver.ksp.solve(self._right, self._solution)
        if solver.ksp.getConvergedReason() <= 0 or not np.isfinite(self._solution.norm()):
            return False
        if solver.ksp.getType() != "preonly":
            return True
        # PETSc calls any single application of a preconditioner converged.
        self._matrix.mult(self._solution, self._work)
        self._work.axpy(-1, self._right)
        return self._work.norm() <= 1e-9 * (self._right.norm() + self._solution.norm())

    def _solver(self, way: Way) -> _Solver:
        if way not in self._solvers:
            self._solvers[way] = self._create(way)
        solver = self._solvers[way]
        if way != "shared" and solver.assembly != self._assembly:
            if solver.source is not self._matrix:
                self._matrix.convert(solver.source.getType(), solver.source)
            solver.assembly = self._assembly
        return solver

    def _create(self, way: Way) -> _Solver:
        source = self._matrix
        defaults: dict[str, Any] = {**_CG, "ksp_rtol": self._tolerance, "ksp_max_it": 200}
        if way == "pivoting":
            defaults = {"ksp_type": "preonly", **factor_options("lu")}
        elif self._method == "multigrid" or self._replaced:
            preconditioner = (
                _MULTIGRID if self._method == "multigrid" else factor_options("cholesky")
            )
            defaults |= {**preconditioner, "ksp_max_it": 10_000 if self._replaced else 1000}
        elif self._method == "factor":
            defaults |= factor_options("cholesky")
        else:
            defaults |= {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "natural"}
            source = self._matrix.convert("sbaij", PETSc.Mat())
        if self._replaced:
            defaults.pop("ksp_norm_type", None)  # Only conjugate gradients have that norm.
        elif way == "own" and self._method != "multigrid":
            defaults["ksp_type"], defaults["ksp_norm_type"] = "preonly", "none"
        if way == "shared" and source is self._matrix:
            source = self._matrix.copy()
            source.setOption(PETSc.Mat.Option.SPD, True)
            source.setNearNullSpace(self._matrix.getNearNullSpace())
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(self._matrix, source)
        options = OptionScope(ksp, defaults, {} if way == "pivoting" else self._chosen)
        return _Solver(ksp, options, source, self._assembly)

    def _diagonal(self) -> np.ndarray:
        self._matrix.getDiagonal(self._work)
        return self._work.array_r[self._free]

    def _resembles_median(self) -> bool:
        """Whether iterating is likely to cost less than a new factor."""
        ratios = self._diagonal() / self._median_diagonal
        least, greatest = ratios.min(initial=np.inf), ratios.max(initial=0)
        if self._comm.size > 1:
            least = self._comm.allreduce(least, MPI.MIN)
            greatest = self._comm.allreduce(greatest, MPI.MAX)
        return greatest <= self._contrast * least

    def _may_pivot(self) -> bool:
        if "pivoting" in self._solvers:
            return True
        unknowns = self._matrix.size[0]
        return everywhere(self._comm, factor_fits(unknowns, self._dimension, self._comm.size))

    def _attach_free_modes(self, form: WeakForm) -> None:
        """Multigrid must know the rigid-body modes."""
        rows, whole = self._stiffness.rows, form.domain.whole
        points = (form.domain.coordinates(form.space) - whole.points.mean(axis=0)) / whole.extent
        modes = form.physics.free_modes(points)
        vectors = [self._right.duplicate() for _ in range(modes.shape[2])]
        for index, vector in enumerate(vectors):
            vector.array[rows] = modes[:, :, index].ravel()[: len(rows)]
        _orthonormalise(vectors)
        space = PETSc.NullSpace().create(vectors=vectors, comm=self._comm)
        self._matrix.setNearNullSpace(space)
        for made in (space, *vectors):
            made.destroy()


def _orthonormalise(vectors: list[PETSc.Vec]) -> None:
    for index, vector in enumerate(vectors):
        for earlier in vectors[:index]:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
