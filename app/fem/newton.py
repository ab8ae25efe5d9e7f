"""Solving a nonlinear equation."""

import weakref
from dataclasses import dataclass
from typing import Any

import mpi4py.MPI  # noqa: F401  # isort: skip  It must be loaded before PETSc.

import numpy as np
from petsc4py import PETSc

from app.fem.domain import everywhere, greatest, total
from app.fem.options import Options, OptionScope, blame_options
from app.fem.solvers import LinearSolver
from app.fem.system import Equation
from app.mesh.spec import Array

#: A step that no longer shrinks is rounding noise, if in each row it is below these shares of what
#: the solution's variation, and its full values, put into that row.
_NOISE = (1e-9, 1e-13)
#: With any of these, the user has chosen when Newton's method stops.
_STOPPING = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test", "snes_type")


@dataclass(frozen=True)
class _LinearStep:
    """The whole linear solve, in the place of the preconditioner of SNES's own solver."""

    linear: LinearSolver

    def apply(self, _: PETSc.PC, right: PETSc.Vec, step: PETSc.Vec) -> None:
        found = self.linear.solve(right.array_r[:, None] / self.linear.jacobian.scale)
        step.array[:] = np.nan if found is None else found[:, 0]


class Newton:
    """Newton's method under PETSc's SNES, with a `linear` solver for its steps.

    It stops when, for each component of the unknown, the step is small against the range of that
    component's values. Unlike any norm of the residual or of the whole solution, that depends
    neither on the units of the equations and the components nor on an offset.
    """

    def __init__(self, equation: Equation, linear: LinearSolver, chosen: Options, tolerance: float):
        self._step = _LinearStep(linear)
        self._equation, self._jacobian = equation, linear.jacobian
        self._comm = equation.unknown.function_space.mesh.comm
        self._chosen, self.tolerance = chosen, tolerance
        self._solution, self._residual = self._jacobian.matrix.createVecs()
        self._owned = self._solution.local_size
        self._components = [dofs[dofs < self._owned] for dofs in self._equation.components]
        self._steps = self._first_rounding = np.empty(0)
        self._solvers = [self._create("basic", 25, chosen), self._create("bt", 50, {})]

    def solve(self, *, sturdy: bool) -> bool:
        """Iterate from the unknown's present values, and tell whether that converged.

        A line search compares residuals, whose rounding in one equation may hide another. So
        wherever it ends, full steps go on from there, and only they decide.
        """
        self._solution.array[:] = self._equation.unknown.x.array[: self._owned]
        for snes, _ in self._solvers[sturdy::-1]:
            with blame_options(self._chosen):
                snes.solve(None, self._solution)
        self._take(self._solution)
        return snes.getConvergedReason() > 0 and bool(np.isfinite(self._solution.norm()))

    def used_options(self) -> set[str]:
        """Those that PETSc has read."""
        return self._solvers[0][1].used()

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for snes, options in self._solvers:
            snes.destroy()
            options.close()
        self._solution.destroy()
        self._residual.destroy()

    def _create(self, search: str, most: int, chosen: Options) -> tuple[PETSc.SNES, OptionScope]:
        snes = PETSc.SNES().create(self._comm)
        this = weakref.proxy(self)  # PETSc would else keep this object alive for ever.
        snes.setFunction(lambda _, x, f: this._assemble_residual(x, f), self._residual)
        snes.setJacobian(lambda _, x, *matrices: this._assemble_jacobian(x), self._jacobian.matrix)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(self._step)
        if chosen.keys().isdisjoint(_STOPPING):
            snes.setConvergenceTest(lambda snes, count, norms: this._test(snes, count, norms[2]))
        defaults: Options = {
            "snes_linesearch_type": search,
            "snes_rtol": 0.0,
            "snes_stol": 1e-8 if chosen else 0.0,
            "snes_max_it": most,
            "snes_divergence_tolerance": 1e300,
        }
        return snes, OptionScope(snes, defaults, chosen)

    def _take(self, values: PETSc.Vec) -> None:
        self._equation.unknown.x.array[: self._owned] = values.array_r
        self._equation.unknown.x.scatter_forward()

    def _assemble_residual(self, values: PETSc.Vec, residual: PETSc.Vec) -> None:
        """With the supports' gaps lifted, so that a step moves the whole part with them."""
        self._take(values)
        equation = self._equation
        gaps = np.zeros_like(equation.unknown.x.array)
        gaps[equation.fixed] = equation.unknown.x.array[equation.fixed] - equation.prescribed()
        rows = equation.assemble()
        if not everywhere(self._comm, not gaps.any()):
            rows -= self._product(gaps)
        fixed = equation.fixed[equation.fixed < self._owned]
        residual.array[:] = self._jacobian.scale * rows
        residual.array[fixed] = gaps[fixed]

    def _product(self, values: Array, *, absolute: bool = False) -> Array:
        """dF/du, supports included, or its entries' sizes, times values at this rank's entries."""
        parts = np.zeros(len(values))
        for term in self._equation.residual:
            if (slope := term.derivative(self._equation.unknown)) is not None:
                parts += (abs(slope.copy()) if absolute else slope) @ values
        return self._equation.to_owners(parts[:, None])[:, 0]

    def _assemble_jacobian(self, values: PETSc.Vec) -> None:
        self._take(values)
        self._jacobian.update()

    def _test(self, snes: PETSc.SNES, count: int, residual: float) -> Any:
        reasons = PETSc.SNES.ConvergedReason
        if not np.isfinite(residual):
            return reasons.DIVERGED_FUNCTION_DOMAIN
        values = snes.getSolution().array_r
        highest, negated_lowest = self._greatest(values), self._greatest(-values)
        rounding = 4 * np.spacing(np.maximum(highest, negated_lowest))
        if count == 0:
            self._steps, self._first_rounding = np.full(len(rounding), np.inf), rounding
            return reasons.CONVERGED_FNORM_ABS if residual == 0 else reasons.CONVERGED_ITERATING
        steps = self._greatest(step := np.abs(snes.getSolutionUpdate().array_r))
        # Convergence is quadratic, so the last step may be larger than the error that remains.
        allowed = np.clip(100 * self.tolerance, 1e-8, 1e-3) * (highest + negated_lowest)
        allowed += np.maximum(rounding, self._first_rounding)
        open_, stalled, self._steps = steps > allowed, steps > self._steps / 2, steps
        if not open_.any() or (stalled[open_].all() and self._is_noise(step, values, open_)):
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.CONVERGED_ITERATING

    def _greatest(self, values: Array) -> Array:
        """Of each component."""
        found = [values[dofs].max(initial=-np.inf) for dofs in self._components]
        return greatest(self._comm, np.array(found))

    def _is_noise(self, step: Array, values: Array, components: np.ndarray) -> bool:
        """Whether the step in these components is rounding, as in one whose true values are 0."""
        excess = step - _NOISE[1] * np.abs(values)
        for dofs in self._components:
            count, summed = total(self._comm, np.array([len(dofs), values[dofs].sum()]))
            excess[dofs] -= _NOISE[0] * np.abs(values[dofs] - summed / count)
        equation = self._equation
        rows = self._product(equation.to_ghosts(excess[:, None])[:, 0], absolute=True)
        rows[equation.fixed[equation.fixed < self._owned]] = 0
        worst = max(rows[self._components[k]].max(initial=0) for k in np.flatnonzero(components))
        return everywhere(self._comm, worst <= 0)
