"""What a model solves. A built-in physics and the user's own function each give a `System`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import mpi4py.MPI  # noqa: F401  # isort: skip  It must be loaded before DOLFINx.

import numpy as np
from dolfinx import la

from app.fem.bindings import Binding, Sample
from app.fem.points import Coefficient, Function, PointValues, scalar_spaces
from app.fem.responses import Output
from app.fem.terms import Term
from app.mesh.data import Indices
from app.mesh.spec import Array


@dataclass(frozen=True)
class Prescribed:
    """A support: this rank's entries `dofs` of the unknown, ghosts included, take `value`."""

    dofs: Indices
    value: PointValues


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """F(u; v) = 0 for all v that vanish at the supports.

    Attributes:
        unknown: u. Its values are the first guess.
        residual: The terms of F, which may be nonlinear and unsymmetric.
        supports: No two of them fix the same entry.
        free_modes: The fields that store no energy, shape (this rank's entries, m). Without
            them, the matrix is not taken for a stiffness, and each sample gets its own factor.
    """

    unknown: Function
    residual: Sequence[Term]
    supports: Sequence[Prescribed] = ()
    free_modes: Array | None = None

    @cached_property
    def fixed(self) -> Indices:
        """This rank's prescribed entries."""
        return np.concatenate([np.empty(0, dtype=int), *(each.dofs for each in self.supports)])

    @cached_property
    def components(self) -> list[Indices]:
        """This rank's entries of each scalar component of the unknown."""
        spaces = scalar_spaces(self.unknown.function_space)
        return [np.unique(space.dofmap.list) for space in spaces]

    def prescribed(self) -> Array:
        """The present values of the `fixed` entries."""
        parts = [each.value.values()[:, 0] * np.ones(len(each.dofs)) for each in self.supports]
        return np.concatenate([[], *parts])

    def assemble(self, terms: Sequence[Term] | None = None) -> Array:
        """The rows of F, or of some of its `terms`, that this rank owns."""
        rows = np.zeros(len(self.unknown.x.array))
        for term in self.residual if terms is None else terms:
            term.add_to(rows)
        return self.to_owners(rows[:, None])[:, 0]

    def weighted(self, multiplier: Array) -> list[Term]:
        """The terms of F(u; multiplier), until the next call."""
        function, terms = self._weighted
        function.x.array[:] = multiplier
        return terms

    def to_owners(self, parts: Array) -> Array:
        """From each rank's parts (entries, k) to their sums at the entries that it owns."""
        vector = self._vector
        if self._is_serial:
            return parts
        sums = np.empty((vector.index_map.size_local * vector.block_size, parts.shape[1]))
        for part, summed in zip(parts.T, sums.T, strict=True):
            vector.array[:] = part
            vector.scatter_reverse(la.InsertMode.add)
            summed[:] = vector.array[: len(summed)]
        return sums

    def to_ghosts(self, owned: Array) -> Array:
        """From values at the entries that this rank owns, (owned, k), to all of its entries."""
        vector = self._vector
        if self._is_serial:
            return owned
        values = np.empty((len(vector.array), owned.shape[1]))
        for own, whole in zip(owned.T, values.T, strict=True):
            vector.array[: len(own)] = own
            vector.scatter_forward()
            whole[:] = vector.array
        return values

    @cached_property
    def _weighted(self) -> tuple[Function, list[Term]]:
        function = self.unknown.copy()
        return function, [term.weighted(function) for term in self.residual]

    @cached_property
    def _is_serial(self) -> bool:
        return bool(self.unknown.function_space.mesh.comm.size == 1)

    @cached_property
    def _vector(self) -> la.Vector:
        return la.vector(self.unknown.x.index_map, self.unknown.x.block_size)


@dataclass(frozen=True, kw_only=True)
class System:
    """Equations and responses in UFL, and the formulas that give their coefficients.

    Attributes:
        equations: They are solved in this order, and each may read the unknowns before it.
        bindings: The same on all ranks, also where they fill no entry.
        state: From the sample that was just solved, with its fields at the mesh's points, to the
            quantities to draw there.
        notes: Remarks for the user.
        warnings: Reasons to doubt any estimate, as codes and messages.
    """

    equations: Sequence[Equation]
    responses: Mapping[str, Output]
    bindings: Sequence[Binding]
    state: Callable[[Sample], dict[str, Array]]
    notes: Sequence[str] = ()
    warnings: Sequence[tuple[str, str]] = ()

    def coefficients(self) -> set[Coefficient]:
        """All that the equations and the responses read."""
        terms = [term for equation in self.equations for term in equation.residual]
        values = [each.value for equation in self.equations for each in equation.supports]
        parts: list[Term | PointValues | Output] = [*terms, *values, *self.responses.values()]
        return {coefficient for part in parts for coefficient in part.coefficients}
