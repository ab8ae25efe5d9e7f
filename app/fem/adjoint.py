"""The adjoint, derived from the UFL of any model.

With the residual F(u, m; v) = 0 and a weighted sum of responses J(u, m), the Lagrangian is
L = J + F(u, m; multiplier). Once the multiplier makes dL/du vanish at the free unknowns, dL/dm is
the gradient by a parameter m, direct terms included, and dL/du at the fixed unknowns is the
gradient by their prescribed values. A reaction is a sum of rows of F, so its weight is simply the
multiplier's value at those fixed unknowns.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import mpi4py.MPI  # noqa: F401  # isort: skip  It must be loaded before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from app.fem.compiling import compile_form
from app.mesh.data import Indices
from app.mesh.spec import Array


class Term:
    """One term of the Lagrangian. Each form is compiled when it is first needed.

    Args:
        form: A linear form, or a functional.
        multiplier: What it is weighted with: a function for the former, a constant for the latter.
        entity_maps: For coefficients that live on a part of the boundary.
    """

    def __init__(
        self,
        form: ufl.Form,
        multiplier: fem.Function | fem.Constant,
        entity_maps: Sequence[Any] = (),
    ):
        self.form = form
        self.multiplier = multiplier
        self._entity_maps = entity_maps
        self._derivatives: dict[fem.Function, fem.Form | None] = {}

    @cached_property
    def compiled(self) -> fem.Form:
        """The form itself."""
        return compile_form(self.form, self._entity_maps)

    def jacobian(self, unknown: fem.Function) -> fem.Form:
        """The bilinear form dF/du."""
        return compile_form(ufl.derivative(self.form, unknown), self._entity_maps)

    def derivative(self, function: fem.Function) -> fem.Form | None:
        """The weighted term's derivative by `function`: a linear form, or None for zero."""
        if function not in self._derivatives:
            self._derivatives[function] = self._derive(function)
        return self._derivatives[function]

    def _derive(self, function: fem.Function) -> fem.Form | None:
        if function not in self.form.coefficients():
            return None
        derivative = expand_derivatives(ufl.derivative(self.form, function))
        if derivative.empty():
            return None
        if not self.form.arguments():
            return compile_form(self.multiplier * derivative, self._entity_maps)
        transposed = ufl.adjoint(derivative, derivatives_expanded=True)
        weighted = ufl.action(transposed, self.multiplier, derivatives_expanded=True)
        return compile_form(weighted, self._entity_maps)


def add_derivative(out: Array, terms: Sequence[Term], function: fem.Function) -> None:
    """Add this rank's part of the derivative of `terms` by `function` to `out`."""
    for term in terms:
        if (form := term.derivative(function)) is not None:
            fem.assemble_vector(out, form)


def solve_adjoint(
    residual: Sequence[Term],
    unknown: fem.Function,
    fixed: Indices,
    by_unknown: Array,
    solve_transposed: Callable[[la.Vector], bool],
) -> bool:
    """Find the residual's multiplier, and tell whether that worked.

    Args:
        residual: The terms of F. Their multiplier holds the reactions' weights, and else zeros.
        unknown: The solution u.
        fixed: The indices of its prescribed entries.
        by_unknown: This rank's part of dJ/du.
        solve_transposed: Replaces a right-hand side with the solution for the transposed dF/du.
    """
    multiplier = residual[0].multiplier.x
    values = multiplier.array
    reactions = values[fixed]
    right = by_unknown.copy()
    if reactions.any():
        add_derivative(right, residual, unknown)
    np.negative(right, out=values)
    multiplier.scatter_reverse(la.InsertMode.add)
    values[fixed] = 0
    solved = solve_transposed(multiplier)
    multiplier.scatter_forward()
    values[fixed] = reactions
    return solved
