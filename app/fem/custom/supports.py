"""Prescribed values in the user's model, which may be UFL of the random inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from app.fem.compiling import compile_expression
from app.fem.domain import Domain
from app.fem.sites import Selection, adjacent
from app.mesh.data import Indices
from app.mesh.spec import Array
from app.support.errors import InputError


@dataclass(frozen=True)
class Fixed:
    """A support: for each scalar subspace, its value and the unknowns that take it."""

    components: Sequence[tuple[fem.FunctionSpace, ufl.core.expr.Expr, Indices]]


def fix(domain: Domain, space: fem.FunctionSpace, value: Any, selection: Selection) -> Fixed:
    """Give `value` to the unknowns of `space` at the selected entities."""
    scalars = list(_scalar_spaces(space))
    value = ufl.as_vector(list(value)) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    values = [value[index] for index in np.ndindex(value.ufl_shape)] if value.ufl_shape else [value]
    if len(values) not in (1, len(scalars)):
        raise InputError(f"this fixes {len(scalars)} component(s), and gives {len(values)} values.")
    entities = {}
    for dimension, rows in selection:
        cells, numbers, _ = adjacent(domain.whole, dimension, rows)
        own = domain.local[cells] >= 0
        local = domain.local[cells[own]].astype(np.int64)
        entities[dimension] = domain.entities(dimension, local, numbers[own])
    components = []
    for index, scalar in enumerate(scalars):
        if not scalar.element.interpolation_ident or scalar.ufl_element().discontinuous:
            raise InputError("model.fix needs a continuous Lagrange element; use fem.dirichletbc.")
        dofs = [fem.locate_dofs_topological(scalar, *found) for found in entities.items()]
        components.append((scalar, values[index % len(values)], np.unique(np.concatenate(dofs))))
    return Fixed(components)


class Prescribed:
    """All supports of a model. Where two fix the same unknown, the later one holds.

    Attributes:
        fixed: The indices of this rank's fixed unknowns.
        values: A function that has their values, after `update`.
        used: The inputs that those depend on.
    """

    def __init__(
        self,
        supports: Sequence[Fixed | fem.DirichletBC],
        unknown: fem.Function,
        inputs: Sequence[fem.Function],
    ):
        space = unknown.function_space
        self.values = fem.Function(space)
        self._formulas: list[_Formula] = []
        taken = np.zeros(len(unknown.x.array), dtype=bool)
        for support in reversed(supports):
            if not isinstance(support, Fixed):
                self._copy(support, taken, inputs)
                continue
            for scalar, value, dofs in support.components:
                if not space.contains(scalar) or unknown in extract_coefficients(value):
                    raise InputError("a support must fix the unknown, to a value free of it.")
                dofs = dofs[~taken[dofs]]
                taken[dofs] = True
                if isinstance(value, ufl.constantvalue.ScalarValue | ufl.constantvalue.Zero):
                    self.values.x.array[dofs] = float(value)
                else:
                    self._formulas.append(_Formula(scalar, value, dofs, inputs))
        self.fixed = np.flatnonzero(taken)
        self.used = {function for formula in self._formulas for function in formula.derivatives}

    def update(self) -> None:
        """Evaluate the values from the inputs' present ones."""
        for formula in self._formulas:
            self.values.x.array[formula.dofs] = formula.evaluate(formula.value)

    def add_derivative(self, out: Array, weights: Array, function: fem.Function) -> None:
        """Add the derivative of ``weights @ values`` by the input `function` to `out`."""
        dofmap = function.function_space.dofmap
        for formula in self._formulas:
            if function in formula.derivatives and len(formula.dofs):
                slopes = formula.evaluate(formula.derivatives[function])
                slopes = weights[formula.dofs, None] * slopes
                nodes = dofmap.list[formula.cells[formula.rows]]
                np.add.at(out.reshape(-1, dofmap.bs), nodes, slopes.reshape(*nodes.shape, -1))

    def _copy(self, condition: fem.DirichletBC, taken: np.ndarray, inputs: Sequence[Any]) -> None:
        if not self.values.function_space._cpp_object.contains(condition.function_space):
            raise InputError("a DirichletBC is not on the unknown's space.")
        if any(condition.g is function._cpp_object for function in inputs):
            raise InputError("a DirichletBC cannot follow a random input: use model.fix.")
        values = np.zeros(len(taken))
        condition.set(values)
        dofs = condition.dof_indices()[0]
        dofs = dofs[~taken[dofs]]
        self.values.x.array[dofs] = values[dofs]
        taken[dofs] = True


class _Formula:
    """UFL and its derivatives by the inputs, each evaluated at some unknowns' nodes."""

    def __init__(
        self, space: fem.FunctionSpace, value: Any, dofs: Indices, inputs: Sequence[fem.Function]
    ):
        self.dofs = dofs
        self._mesh = space.mesh
        table = space.dofmap.list
        place = np.empty(table.max() + 1, dtype=np.int64)
        place[table.ravel()] = np.arange(table.size)
        cells, self._numbers = np.divmod(place[dofs], table.shape[1])
        self.cells, self.rows = np.unique(cells, return_inverse=True)
        positions = space.element.interpolation_points
        self.value = compile_expression(value, positions)
        self.derivatives = {}
        for function in set(inputs).intersection(extract_coefficients(value)):
            direction = ufl.TestFunction(function.function_space)
            derivative = expand_derivatives(ufl.derivative(value, function, direction))
            if not isinstance(derivative, ufl.constantvalue.Zero):
                self.derivatives[function] = compile_expression(derivative, positions)

    def evaluate(self, expression: fem.Expression) -> Array:
        if not len(self.cells):
            return np.empty(0)
        return expression.eval(self._mesh, self.cells)[self.rows, self._numbers]


def _scalar_spaces(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not space.num_sub_spaces:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _scalar_spaces(space.sub(index))
