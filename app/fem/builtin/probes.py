"""The solution and the stress at any points of any cells, with their adjoints."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from app.fem.adjoint import Term, add_derivative
from app.fem.builtin.parameters import Materials, Parameters
from app.fem.builtin.supports import on_axis
from app.fem.builtin.weak_form import WeakForm
from app.fem.sites import Sites, mapping
from app.mesh.spec import Array


class Probes:
    """The linear map from the unknowns to the solution, and if asked its gradient, at `sites`.

    The sites must lie in this rank's cells.
    """

    def __init__(self, form: WeakForm, sites: Sites, *, gradients: bool = False):
        space, domain = form.space, form.domain
        self._nodes = space.dofmap.list[domain.local[sites.cells]].astype(np.int64)
        self._size = space.dofmap.bs
        self._unknown = form.unknown.x.array.reshape(-1, self._size)
        table = space.element.basix_element.tabulate(int(gradients), sites.positions)
        self._table = np.ascontiguousarray(table[..., 0].transpose(1, 0, 2))
        if gradients:
            _, jacobians = mapping(domain.whole, sites.cells, sites.positions)
            # A collapsed cell has no gradient at its collapsed corner: take the least one.
            self._table[:, 1:] = np.linalg.pinv(jacobians).transpose(0, 2, 1) @ self._table[:, 1:]

    def values(self) -> Array:
        """Shape (p, 1, components); with gradients, (p, 1 + dimension, components)."""
        return self._table @ self._unknown[self._nodes]

    def add_adjoint(self, weights: Array, by_unknown: Array) -> None:
        """Add the derivative of ``sum(weights * values())`` by the unknowns to `by_unknown`."""
        spread = self._table.transpose(0, 2, 1) @ weights
        np.add.at(by_unknown.reshape(-1, self._size), self._nodes, spread)


class StressProbes:
    """The stress tensor at `sites`, from the physics' own UFL.

    Each site is one cell of an auxiliary line, whose parameters are the material, the position,
    the solution and its gradient there. So one compiled form serves all points, cells and meshes,
    and its derivative holds the direct terms.
    """

    def __init__(self, form: WeakForm, materials: Materials, sites: Sites):
        physics, dimension = form.physics, form.domain.whole.dimension
        assert physics.stress_tensor is not None
        self._probes = Probes(form, sites, gradients=True)
        self._shape = (len(sites.cells), 1 + dimension, len(physics.components))
        line = dolfinx.mesh.create_interval(MPI.COMM_SELF, len(sites.cells), [0, len(sites.cells)])
        count = len(physics.properties)
        self._state = slice(count + dimension, count + dimension + self._shape[1] * self._shape[2])
        self.parameters = Parameters(line, self._state.stop, None)
        materials.bind(self.parameters, sites.cells, sites.points)
        self.parameters.values[:, count : self._state.start] = sites.points
        if physics.revolves:
            self.parameters.values[on_axis(form.domain.whole, sites.points), count] = 0

        columns = list(self.parameters.function)
        u, *slopes = np.reshape(np.array(columns[self._state], dtype=object), self._shape[1:])
        strain = physics.strain(
            ufl.as_vector(list(u)),
            ufl.as_matrix(np.transpose(slopes).tolist()),
            ufl.as_vector(columns[count : self._state.start]),
        )
        stress = physics.stress_tensor(strain, *columns[:count])
        self._weights = Parameters(line, 6, None)
        work = ufl.dot(stress, ufl.TestFunction(self._weights.space))
        self._term = Term(work * ufl.dx(degree=0), self._weights.function)

    def values(self) -> Array:
        """Shape (p, 6)."""
        self.parameters.values[:, self._state] = self._probes.values().reshape(self._shape[0], -1)
        tensors = np.zeros(self._weights.values.size)
        return fem.assemble_vector(tensors, self._term.compiled).reshape(-1, 6)

    def add_adjoint(self, weights: Array, by_unknown: Array) -> None:
        """As `Probes.add_adjoint`, for the last `values`; it also sets the sensitivities."""
        self._weights.values[:] = weights
        sensitivities = self.parameters.sensitivities
        sensitivities[:] = 0
        add_derivative(sensitivities.ravel(), [self._term], self.parameters.function)
        self._probes.add_adjoint(sensitivities[:, self._state].reshape(self._shape), by_unknown)
