"""Prescribed values in the user's model, which may be UFL of the random inputs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from app.fem.domain import Domain, everywhere
from app.fem.points import Expr, PointCoefficient, PointValues, scalar_spaces
from app.fem.sites import Selection, Sites, adjacent, mapping
from app.fem.system import Prescribed
from app.mesh.data import Indices
from app.support.errors import InputError


@dataclass(frozen=True)
class Fixed:
    """A support: for each scalar subspace, its value and the unknowns that take it."""

    components: Sequence[tuple[fem.FunctionSpace, Expr, Indices]]


def fix(domain: Domain, space: fem.FunctionSpace, value: Any, selection: Selection) -> Fixed:
    """Give `value` to the unknowns of `space` at the selected entities."""
    scalars = list(scalar_spaces(space))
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


def prescribe(
    domain: Domain,
    supports: Sequence[Fixed | fem.DirichletBC],
    unknown: fem.Function,
    inputs: Collection[fem.Function],
) -> list[Prescribed]:
    """All supports of a model. Where two fix the same unknown, the later one holds."""
    space, found = unknown.function_space, []
    taken = np.zeros(len(unknown.x.array), dtype=bool)

    def take(dofs: Indices) -> Indices:
        dofs = dofs[~taken[dofs]]
        taken[dofs] = True
        return dofs

    for support in reversed(supports):
        if isinstance(support, Fixed):
            for scalar, value, dofs in support.components:
                if not space.contains(scalar) or unknown in extract_coefficients(value):
                    raise InputError("a support must fix the unknown, to a value free of it.")
                sites = _sites(domain, scalar, dofs := take(dofs))
                found.append(Prescribed(dofs, PointValues(domain, value, sites)))
            continue
        if not space._cpp_object.contains(support.function_space):
            raise InputError("a DirichletBC is not on the unknown's space.")
        if any(support.g is function._cpp_object for function in inputs):
            raise InputError("a DirichletBC cannot follow a random input: use model.fix.")
        values, dofs = np.zeros(len(taken)), take(support.dof_indices()[0])
        support.set(values)
        given = PointCoefficient(domain.mesh, len(dofs))
        given.array[:] = values[dofs]
        is_zero = everywhere(domain.comm, not given.array.any())
        found.append(Prescribed(dofs, PointValues(domain, 0 if is_zero else given)))
    return found


def _sites(domain: Domain, space: fem.FunctionSpace, dofs: Indices) -> Sites:
    """The node of each of these unknowns, in one of its cells."""
    table = space.dofmap.list
    place = np.empty(table.max() + 1, dtype=np.int64)
    place[table.ravel()] = np.arange(table.size)
    local, numbers = np.divmod(place[dofs], table.shape[1])
    cells, positions = domain.cells[local], space.element.interpolation_points[numbers]
    points, _ = mapping(domain.whole, cells, positions)
    return Sites(cells, positions, points, np.ones(len(dofs)), np.arange(len(dofs)))
