"""Which unknowns the supports fix, and to what."""

import numpy as np
from dolfinx import fem

from app.fem.bindings import Binding, value_at_median
from app.fem.domain import Domain
from app.fem.physics.law import Physics
from app.fem.points import PointCoefficient, PointValues
from app.fem.sites import Nodes, number_nodes
from app.fem.spec import ModelSpec, Support
from app.fem.system import Prescribed
from app.mesh import MeshData, select_any
from app.mesh.data import Indices, format_point
from app.mesh.spec import Array, Place
from app.support.errors import InputError, suggest

_FREE, _AXIS = -1, -2


class Supports:
    """The fixed unknowns. Where two supports fix the same one, the later support holds.

    Attributes:
        nodes: Those of the whole mesh.
        held: Whether each component of each of those is fixed, shape (nodes, components).
        fixed: The indices of this rank's fixed unknowns.
        values: The prescribed values among zeros, shaped as the unknown's array.
        sensitivities: The response's derivatives by `values`.
    """

    def __init__(self, spec: ModelSpec, physics: Physics, domain: Domain, space: fem.FunctionSpace):
        self._spec = spec
        self._components = physics.components
        self.nodes: Nodes = number_nodes(domain.whole, spec.mesh.order)
        self.notes: list[str] = []
        dofs = space.dofmap.list
        index_map = space.dofmap.index_map
        self._node_of = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
        self._node_of[dofs] = self.nodes.of_cells[domain.cells, : dofs.shape[1]]
        self._holder = np.full((len(self.nodes.points), len(self._components)), _FREE)
        if physics.revolves:
            self._holder[on_axis(domain.whole, self.nodes.points), 0] = _AXIS
        self._places = [self._hold(index, support) for index, support in enumerate(spec.supports)]
        self.held = self._holder != _FREE
        self._domain = domain
        self.bindings: list[Binding] = []
        self.prescribed = [
            self._prescribe(index, support, name)
            for index, support in enumerate(spec.supports)
            for name in support.values
        ]
        axis = np.flatnonzero(self._holder[self._node_of] == _AXIS)
        self.prescribed.append(Prescribed(axis, PointValues(domain, 0)))

    def reacting(self, place: Place, component: int) -> Indices:
        """This rank's fixed unknowns of one component at `place`.

        Raises:
            InputError: If no support fixes that component there, or one only touches the place.
        """
        name = self._components[component]
        selection = select_any(self.nodes.mesh, place, support=True)
        here = np.zeros(len(self.held), dtype=bool)
        here[self.nodes.at(selection)] = True
        held = self.held[:, component]
        contains_support = any(
            name in support.values and here[nodes].all()
            for support, nodes in zip(self._spec.supports, self._places, strict=True)
        )
        if not (contains_support or held[self.nodes.of_entities(*selection[0])].all(axis=1).any()):
            raise InputError(
                f"this is a total over a support, and no support fixes `{name}` here. Name the "
                "place of one that does.",
                place.key,
            )
        return np.flatnonzero((here & held)[self._node_of]) * len(self._components) + component

    def _hold(self, index: int, support: Support) -> Indices:
        nodes = self.nodes.at(select_any(self.nodes.mesh, support.place, support=True))
        for name in support.values:
            if name not in self._components:
                raise InputError(
                    f"{self._spec.physics} has no unknown `{name}` to fix. "
                    f"{suggest(name, self._components)}",
                    support.key,
                )
            holder = self._holder[:, self._components.index(name)]
            for earlier in np.unique(holder[nodes]):
                if earlier != _FREE:
                    self._note_conflict(earlier, support, name, nodes[holder[nodes] == earlier])
            holder[nodes[holder[nodes] != _AXIS]] = index
        return nodes

    def _note_conflict(self, earlier: int, support: Support, name: str, nodes: Indices) -> None:
        points = self.nodes.points[nodes]
        new = value_at_median(self._spec, support.values[name], points, support.key)
        if earlier == _AXIS:
            if np.abs(new).max() > 1e-9 * self.nodes.mesh.extent:
                self.notes.append(f"{support.key} cannot move the axis: x stays 0 there.")
            return
        other = self._spec.supports[earlier]
        old = value_at_median(self._spec, other.values[name], points, other.key)
        if not np.allclose(new, old, rtol=1e-9, atol=0):
            where = format_point(points[np.abs(new - old).argmax()])
            self.notes.append(
                f"{other.key} and {support.key} give `{name}` different values where they meet, "
                f"as at {where}. The later one holds."
            )

    def _prescribe(self, index: int, support: Support, name: str) -> Prescribed:
        component = self._components.index(name)
        local = np.flatnonzero(self._holder[self._node_of, component] == index)
        value = PointCoefficient(self._domain.mesh, len(local))
        self.bindings.append(
            Binding(
                key=support.key,
                expression=support.values[name],
                coefficient=value,
                rows=np.arange(len(local)),
                points=self.nodes.points[self._node_of[local]],
            )
        )
        dofs = local * len(self._components) + component
        return Prescribed(dofs, PointValues(self._domain, value))


def on_axis(mesh: MeshData, points: Array) -> Indices:
    """Which of `points` lie on the axis of revolution, x = 0.

    Raises:
        InputError: If one lies beyond it.
    """
    tolerance = 1e-8 * mesh.extent
    if points[:, 0].min(initial=0) < -tolerance:
        raise InputError(
            f"x is the radius of an axisymmetric model, and the mesh reaches x = "
            f"{points[:, 0].min():.6g}. Mesh only the half with x >= 0.",
            "model.physics",
        )
    return np.flatnonzero(points[:, 0] <= tolerance)
