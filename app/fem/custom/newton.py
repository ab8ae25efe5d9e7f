"""Newton's method under PETSc's SNES, and solves with its transposed Jacobian."""

import weakref
from typing import Any

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from app.fem.adjoint import Term
from app.fem.custom.supports import Prescribed
from app.fem.solvers import DEFAULT_TOLERANCE, OptionScope, blame_options, factor_options
from app.fem.spec import SolverSpec


class Newton:
    """Two solvers of F(u) = 0: full steps with the user's options, and a sturdy line search.

    Both stop when the step is small against the solution. Unlike the residual, which mixes the
    equations' units with those of the prescribed values, that does not depend on units.
    """

    def __init__(
        self, residual: Term, unknown: fem.Function, supports: Prescribed, spec: SolverSpec
    ):
        self._unknown, self._supports = unknown, supports
        self._residual, self._jacobian = residual.compiled, residual.jacobian(unknown)
        ufcx = self._jacobian.ufcx_form
        positions = [ufcx.original_coefficient_positions[k] for k in range(ufcx.num_coefficients)]
        self._linear = residual.form.coefficients().index(unknown) not in positions
        dofs = supports.fixed.astype(np.int32)
        self._conditions = [fem.dirichletbc(supports.values, [dofs, dofs], unknown.function_space)]
        self._matrix = dolfinx.fem.petsc.create_matrix(self._jacobian)
        self._solution, self._right = self._matrix.createVecs()
        self._work = fem.Function(unknown.function_space).x
        self._owned = self._right.local_size
        self._chosen = spec.petsc
        self._assembled = False
        self._solvers = [self._create("basic", spec.petsc), self._create("bt", {})]
        self.set_tolerance(spec.tolerance or DEFAULT_TOLERANCE)

    def solve(self, *, sturdy: bool) -> bool:
        """Iterate from the unknown's present values, and tell whether that converged."""
        snes = self._solvers[sturdy][0]
        self._solution.array[:] = self._unknown.x.array[: self._owned]
        self._assembled = False
        with blame_options(self._chosen):
            snes.solve(None, self._solution)
        self._take(self._solution)
        self._assembled &= self._linear
        return snes.getConvergedReason() > 0 and bool(np.isfinite(self._solution.norm()))

    def forget_jacobian(self) -> None:
        """Call this when the inputs change."""
        self._assembled = False

    def solve_transposed(self, vector: la.Vector) -> bool:
        """Replace a right-hand side's owned entries with the solution for the transposed dF/du."""
        self._right.array[:] = vector.array[: self._owned]
        solved = self._solve_transposed()
        vector.array[: self._owned] = self._solution.array_r
        return solved

    def is_singular(self) -> bool:
        """Whether dF/du, at the unknown's present values, fails to solve an arbitrary system."""
        self._right.array[:] = np.random.default_rng(0).uniform(0.5, 1.5, self._owned)
        self._assembled = False
        solved = self._solve_transposed(1e-3)
        return not solved and bool(np.isfinite(self._matrix.norm()))

    def set_tolerance(self, tolerance: float) -> None:
        """Convergence is quadratic, so the last step may be larger than the error that remains."""
        chosen = {name.lstrip("-") for name in self._chosen}
        for snes, _ in self._solvers:
            if "snes_stol" not in chosen:
                snes.setTolerances(stol=float(np.clip(100 * tolerance, 1e-8, 1e-3)))
            if "ksp_rtol" not in chosen:
                snes.getKSP().setTolerances(rtol=tolerance)

    def notes(self) -> list[str]:
        """On options that PETSc has not read."""
        return self._solvers[0][1].notes()

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for snes, options in self._solvers:
            snes.destroy()
            options.close()
        for made in (self._matrix, self._solution, self._right):
            made.destroy()

    def _create(self, line_search: str, chosen: Any) -> tuple[PETSc.SNES, OptionScope]:
        snes = PETSc.SNES().create(self._matrix.comm)
        this = weakref.proxy(self)  # PETSc would else keep this object alive for ever.
        snes.setFunction(lambda _, x, f: this._assemble_residual(x, f), self._right.duplicate())
        snes.setJacobian(lambda _, x, *matrices: this._assemble_jacobian(x), self._matrix)
        iterative = {name.lstrip("-"): value for name, value in chosen.items()}.get("pc_type", "lu")
        defaults = {
            "snes_linesearch_type": line_search,
            "snes_rtol": 0.0,
            "snes_max_it": 25 if line_search == "basic" else 50,
            "snes_divergence_tolerance": 1e300,
            "snes_lag_jacobian": 10 if self._linear else 1,
            "ksp_type": "preonly" if iterative in ("lu", "cholesky") else "gmres",
            **factor_options("lu"),
        }
        return snes, OptionScope(snes, defaults, chosen)

    def _take(self, values: PETSc.Vec) -> None:
        self._unknown.x.array[: self._owned] = values.array_r
        self._unknown.x.scatter_forward()

    def _assemble_residual(self, values: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._take(values)
        present, work, fixed = self._unknown.x.array, self._work.array, self._supports.fixed
        work[:] = 0
        fem.assemble_vector(work, self._residual)
        gaps = present[fixed] - self._supports.values.x.array[fixed]
        if gaps.any():
            fem.apply_lifting(work, [self._jacobian], [self._conditions], [present], -1.0)
        self._work.scatter_reverse(la.InsertMode.add)
        work[fixed] = gaps
        residual.array[:] = work[: self._owned]

    def _assemble_jacobian(self, values: PETSc.Vec | None = None) -> None:
        if values is not None:
            self._take(values)
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._jacobian, self._conditions)
        self._matrix.assemble()
        self._assembled = True

    def _solve_transposed(self, largest_residual: float = 1e-4) -> bool:
        if not self._assembled:
            self._assemble_jacobian()
        for snes, _ in self._solvers:
            ksp = snes.getKSP()
            ksp.setOperators(self._matrix)
            ksp.getPC().setReusePreconditioner(False)
            try:
                ksp.solveTranspose(self._right, self._solution)
            except PETSc.Error:  # Not every preconditioner has a transpose.
                continue
            residual = snes.getFunction()[0]
            self._matrix.multTranspose(self._solution, residual)
            residual.axpy(-1, self._right)
            residual.array[self._supports.fixed[self._supports.fixed < self._owned]] = 0
            if residual.norm() <= largest_residual * self._right.norm():
                return True
        return False
