"""Solving one equation of a system: by one step if it is linear, and else by Newton's method."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from app.fem.assembly import Jacobian
from app.fem.domain import Domain, everywhere, shared_errors
from app.fem.monomials import Monomials, NotPolynomial, of_ufl
from app.fem.newton import Newton
from app.fem.options import Options
from app.fem.points import Coefficient, Function
from app.fem.sizing import is_small, require_factor_room
from app.fem.solvers import DEFAULT_TOLERANCE, LinearSolver
from app.fem.system import Equation
from app.fem.terms import Term
from app.mesh.spec import Array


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
        powers = {term: _powers(term, unknown) for term in terms}
        self.is_linear = all(
            powers[term] <= {0, 1} and unknown not in term.slope_coefficients(unknown)
            for term in terms
        )
        self._loads = [term for term in terms if 0 in powers[term]]
        self._start = unknown.x.array.copy()
        dofmap = unknown.function_space.dofmap
        self.unknowns: int = dofmap.index_map.size_global * dofmap.index_map_bs
        self._size = (self.unknowns, domain.whole.dimension, domain.comm.size)
        free_modes = equation.free_modes if self.is_linear else None
        dissect = free_modes is not None and is_small(*self._size)
        self.jacobian = Jacobian(
            domain, equation, varying, contract=self.is_linear, dissect=dissect
        )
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
        self._newton: Newton | None = None

    def require_room(self) -> None:
        """Raise an `InputError` if the default solver does not fit in memory."""
        if self.linear.needs_room:
            with shared_errors(self._domain.comm):
                require_factor_room(*self._size)

    def configure(self, tolerance: float | None, chosen: Options) -> None:
        """Make the solvers, with the coefficients at the median."""
        self.jacobian.update()
        own = {name: value for name, value in chosen.items() if name.startswith("snes_")}
        self.linear.configure(tolerance, {name: chosen[name] for name in chosen if name not in own})
        if not self.is_linear:
            if self._newton:
                self._newton.close()
            self._newton = Newton(self.equation, self.linear, own, tolerance or DEFAULT_TOLERANCE)

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative error at which iterations stop."""
        self.linear.set_tolerance(tolerance)
        if self._newton:
            self._newton.tolerance = tolerance

    def used_options(self) -> set[str]:
        """Those that PETSc has read."""
        return self.linear.used_options() | (self._newton.used_options() if self._newton else set())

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


def _powers(term: Term, unknown: Function) -> set[float]:
    """Those of the unknown in a term; NaN for any other function of it, such as a step."""
    try:
        found = [of_ufl(integrand, {unknown: Monomials.of(0)}) for integrand in term.integrands]
    except NotPolynomial:
        return {np.nan}
    return Monomials.union(found).powers(0)
