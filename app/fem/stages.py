"""Solving one equation of a system: by one step if it is linear, and else by Newton's method."""

import weakref
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import mpi4py.MPI  # noqa: F401  # isort: skip  It must be loaded before PETSc.

import numpy as np
from petsc4py import PETSc

from app.fem.assembly import Jacobian
from app.fem.domain import Domain, everywhere, greatest, shared_errors, total
from app.fem.monomials import Monomials, NotPolynomial, of_ufl
from app.fem.options import Options, OptionScope, blame_options
from app.fem.points import Coefficient, Function
from app.fem.sizing import is_small, require_factor_room
from app.fem.solvers import DEFAULT_TOLERANCE, LinearSolver
from app.fem.system import Equation
from app.fem.terms import Term
from app.mesh.spec import Array

#: A step that no longer shrinks is rounding noise, if in each row it is below these shares of what
#: the solution's variation, and its full values, put into that row.
_NOISE = (1e-9, 1e-13)
#: With any of these, the user has chosen when Newton's method stops.
_STOPPING = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test", "snes_type")


class Stage:
    """An equation with its matrix and its solvers. All methods are collective.

    Args:
        domain: The mesh.
        equation: What to solve.
        varying: The coefficients that change between solves.
        checks: Each sets the coefficients to a sample at which the fast assembly is held against
            the plain one. The last sets the median.
    """

    def __init__(
        self,
        domain: Domain,
        equation: Equation,
        varying: Collection[Coefficient],
        checks: Sequence[Callable[[], object]],
    ):
        self.equation, self._domain = equation, domain
        unknown, terms = equation.unknown, equation.residual
        self.is_linear = not any(unknown in term.slope_coefficients(unknown) for term in terms)
        self._loads = [term for term in terms if not _vanishes_with(term, unknown)]
        self._start = unknown.x.array.copy()
        dofmap = unknown.function_space.dofmap
        self.unknowns: int = dofmap.index_map.size_global * dofmap.index_map_bs
        self._size = (self.unknowns, domain.whole.dimension, domain.comm.size)
        free_modes = equation.free_modes if self.is_linear else None
        dissect = free_modes is not None and is_small(*self._size)
        self.jacobian = Jacobian(domain, equation, varying, contract=True, dissect=dissect)
        exact = True
        for assign in checks:
            assign()
            exact = exact and self.jacobian.is_exact()
        if not exact:
            self.jacobian.close()
            self.jacobian = Jacobian(domain, equation, varying, dissect=dissect)
        self.jacobian.normalise()
        self.linear = LinearSolver(domain, self.jacobian, free_modes, dissected=dissect)
        owned = len(self.jacobian.rows)
        self._fixed_here = equation.fixed[equation.fixed < owned]
        self._newton: _Newton | None = None

    def require_room(self) -> None:
        """Raise an `InputError` if the default solver does not fit in memory."""
        if self.linear.needs_room:
            with shared_errors(self._domain.comm):
                require_factor_room(*self._size)

    def configure(self, tolerance: float | None, chosen: Options) -> None:
        """Make the solvers, with the coefficients at the median."""
        self.jacobian.update()
        self.linear.configure(tolerance, {k: v for k, v in chosen.items() if k[:5] != "snes_"})
        if not self.is_linear:
            if self._newton:
                self._newton.close()
            own = {name: value for name, value in chosen.items() if name.startswith("snes_")}
            self._newton = _Newton(self, self._domain, own, tolerance or DEFAULT_TOLERANCE)

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative error at which iterations stop."""
        self.linear.set_tolerance(tolerance)
        if self._newton:
            self._newton.tolerance = tolerance

    def used_options(self) -> set[str]:
        """Those that PETSc has read."""
        return self.linear.used_options() | (self._newton.used() if self._newton else set())

    def restart(self) -> None:
        """Put the unknown back to where each solve starts."""
        self.equation.unknown.x.array[:] = self._start

    def keep_start(self) -> None:
        """Start later solves from the present solution, which must be the median's."""
        # Else a large prescribed value, such as 300 K, would use up the relative tolerance.
        if self._newton or not everywhere(self._domain.comm, not self.equation.prescribed().any()):
            self._start = self.equation.unknown.x.array.copy()
        else:
            self._start[:] = 0
            self.linear.keep_guess()

    def solve(self, *, sturdy: bool = False) -> bool:
        """Find the unknown, and tell whether that worked. Newton's method goes on from its values.

        Args:
            sturdy: Whether Newton's method searches along its steps.
        """
        if self._newton:
            return self._newton.solve(sturdy=sturdy)
        self.jacobian.update()
        return self.step()

    def step(self, stiffer: float = 1.0, many: int = 1) -> bool:
        """Solve a linear equation whose matrix is `stiffer` times the one that was assembled.

        One Newton step is exact, from a start that has the prescribed values.
        """
        right = self.start_step()
        change = self.linear.solve(right / stiffer, guess=True, many=many)
        if change is not None:
            self.equation.unknown.x.array[:] -= self.equation.to_ghosts(change)[:, 0]
        return change is not None

    def start_step(self) -> Array:
        """Put the unknown at the start of `step`, and give the residual there, (owned, 1)."""
        equation, solution = self.equation, self.equation.unknown.x.array
        solution[:] = self._start
        solution[equation.fixed] = equation.prescribed()
        right = equation.assemble(None if solution.any() else self._loads)
        right[self._fixed_here] = 0
        return right[:, None]

    def right_side(self, parts: Array) -> Array:
        """Bring dF/du up to date, and sum the ranks' `parts` (entries, k) for a solve with it."""
        self.jacobian.update()
        right = self.equation.to_owners(parts).copy()
        right[self._fixed_here] = 0
        return right

    def solve_block(self, parts: Array, *, transposed: bool = False) -> Array | None:
        """Solve with dF/du at the free entries, for the ranks' `parts` (entries, k); or None."""
        solution = self.linear.solve(self.right_side(parts), transposed=transposed)
        return None if solution is None else self.equation.to_ghosts(solution)

    def is_singular(self) -> bool:
        """Whether dF/du, at the present values, fails to solve an arbitrary system."""
        self.jacobian.update()
        matrix, rows = self.jacobian.matrix, self.jacobian.rows
        if not np.isfinite(matrix.norm()):
            return False
        found, product = matrix.createVecs()
        rng, sizes = np.random.default_rng(0), np.zeros(len(rows))
        for _ in range(8):  # Each row's size, in whatever units its equation has.
            found.array[:] = rng.uniform(-1, 1, len(rows))
            matrix.mult(found, product)
            sizes = np.maximum(sizes, np.abs(product.array_r[rows]))
        right = sizes * rng.uniform(0.5, 1.5, len(rows))
        right[self._fixed_here] = 0
        solution = self.linear.solve(right[:, None] / self.jacobian.scale)
        if solution is not None:
            found.array[rows] = solution[:, 0]
            matrix.mult(found, product)
        errors = np.abs(product.array_r[rows] - right)
        for vector in (found, product):
            vector.destroy()
        return solution is None or not everywhere(self._domain.comm, (errors < 0.01 * sizes).all())

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for made in (self._newton, self.linear, self.jacobian):
            if made:
                made.close()


@dataclass(frozen=True)
class _LinearStep:
    """The whole linear solve, in the place of the preconditioner of SNES's own solver."""

    linear: LinearSolver
    scale: float

    def apply(self, _: PETSc.PC, right: PETSc.Vec, step: PETSc.Vec) -> None:
        found = self.linear.solve(right.array_r[:, None] / self.scale)
        step.array[:] = np.nan if found is None else found[:, 0]


class _Newton:
    """Newton's method under PETSc's SNES, with the stage's linear solver.

    It stops when, for each component of the unknown, the step is small against the range of that
    component's values. Unlike any norm of the residual or of the whole solution, that depends
    neither on the units of the equations and the components nor on an offset.
    """

    def __init__(self, stage: Stage, domain: Domain, chosen: Options, tolerance: float):
        self._step = _LinearStep(stage.linear, stage.jacobian.scale)
        self._equation, self._jacobian, self._comm = stage.equation, stage.jacobian, domain.comm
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

    def used(self) -> set[str]:
        return self._solvers[0][1].used()

    def close(self) -> None:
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


def _vanishes_with(term: Term, unknown: Function) -> bool:
    try:
        found = [of_ufl(integrand, {unknown: Monomials.of(0)}) for integrand in term.integrands]
    except NotPolynomial:
        return False
    return Monomials.union(found).powers(0) <= {1}
