"""The supports: which unknowns they fix and to what, their springs, and their reactions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from app.fem.bindings import Binding, value_at_median
from app.fem.builtin.body import Body
from app.fem.builtin.loads import Tie, boundary_of, normal_at
from app.fem.places import KINK, Region, cover, support_warnings, touching
from app.fem.points import PointCoefficient, PointValues, scalar_spaces
from app.fem.responses import reaction
from app.fem.spec import NOT_NEGATIVE, Support
from app.fem.system import Prescribed
from app.fem.terms import PointTerm, Term
from app.mesh import select_any
from app.mesh.data import Indices, format_point
from app.mesh.mapping import edge_lengths
from app.mesh.spec import Array, Place
from app.mesh.topology import boundary, find_rows
from app.support.errors import InputError

_FREE, _AXIS = -1, -2
#: A slanted roller is a spring, so many times as stiff as the cells on it. It yields by the
#: inverse of this, and costs as many digits of the stiffness along the face.
_PENALTY = 1e7
#: A face is flat if its nodes are within this share of its size from one plane.
_FLAT = 1e-3


class Supports:
    """Those of one physics. Where two fix the same unknown, the later support holds.

    Attributes:
        held: Whether each component of each node of the whole mesh is fixed.
        prescribed: This rank's fixed unknowns, with their values.
        ties: The springs and slanted rollers, and the loads that act like springs.
        dofs: For each component and pressure, this rank's unknowns and their nodes.
    """

    def __init__(self, body: Body, ties: Sequence[Tie]):
        self._body, self._part, self._components = body, body.part, body.physics.components
        part, nodes = body.part, body.part.nodes
        self.dofs = [self._numbering(space) for space in scalar_spaces(body.space)]
        self.ties = list(ties)
        self._holder = np.full((len(nodes.points), len(self._components)), _FREE)
        self._nodes: dict[int, Indices] = {}
        if body.physics.revolves:
            self._holder[part.on_axis(nodes.points), 0] = _AXIS
        for index, support in enumerate(part.spec.supports):
            for name in support.values:
                if name in self._components and not support.spring:
                    self._hold(index, name)
                elif name in (*self._components, "normal") and not body.physics.is_scalar:
                    self.ties.append(self._tie(support, name))
        self.held = self._holder != _FREE
        self.prescribed = [self._zeros()] + [
            self._prescribed(index, name)
            for index in self._nodes
            for name in self._components
            if name in part.spec.supports[index].values
        ]

    def restraints(self) -> Array:
        """The sum of d d' over the directions d in which each node is held, (nodes, c, c)."""
        found = self.held[:, :, None] * np.eye(len(self._components))
        for tie in self.ties:
            nodes = self._part.nodes.of_entities(tie.region.dimension, tie.region.rows)
            np.add.at(found, nodes, (tie.directions[:, :, None] * tie.directions[:, None])[:, None])
        return found

    def reaction(self, place: Place, component: int, residual: Sequence[Term]) -> list[Term]:
        """The terms of one component's total at `place`, from the fixed unknowns and the ties.

        Raises:
            InputError: If no support acts on that component there, or one only touches the place.
        """
        name, sign = self._components[component], self._body.physics.reaction[1]
        dofs, nodes = self.dofs[component]
        everywhere = fem.Function(self._body.space)
        everywhere.x.array[dofs] = -sign
        terms = [term.weighted(everywhere) for term in self._ties_at(place, component)]
        try:
            fixed = self._reacting(place, component)
        except InputError:  # A bed may lie between two nodes.
            if not terms:
                raise
        else:
            if fixed.any():
                terms += reaction(residual, self._body.space, dofs[fixed[nodes]], sign)
        if not terms:
            raise InputError(
                f"this is a total over a support, and no support fixes `{name}` here. Name the "
                "place of one that does.",
                place.key,
            )
        return terms

    def _reacting(self, place: Place, component: int) -> np.ndarray:
        """Which nodes at `place` are fixed; none, if supports only touch the place."""
        part, mesh, held = self._part, self._part.mesh, self.held[:, component]
        selection = select_any(mesh, place, support=True)
        here = np.zeros(len(held), dtype=bool)
        here[part.nodes.at(selection)] = True
        contains_support = any(
            self._components[component] in part.spec.supports[index].values and here[own].all()
            for index, own in self._nodes.items()
        )
        if not (contains_support or held[part.nodes.of_entities(*selection[0])].all(axis=1).any()):
            return np.zeros_like(here)
        facets = part.nodes.of_entities(mesh.dimension - 1, boundary(mesh)[0])
        facets = facets[(self._holder[facets, component] >= 0).all(axis=1)]
        if (here[facets].any(axis=1) & ~here[facets].all(axis=1)).any():
            part.notes.append(
                f"The support goes on beyond {place.key}. The nodes on that border count wholly, "
                "with about half a cell's reaction from beyond it."
            )
        return here & held

    def _numbering(self, space: fem.FunctionSpace) -> tuple[Indices, Indices]:
        table = space.dofmap.list
        dofs, first = np.unique(table, return_index=True)
        nodes = self._part.nodes.of_cells[self._part.domain.cells, : table.shape[1]]
        return dofs.astype(np.int64), nodes.ravel()[first]

    def _hold(self, index: int, name: str) -> None:
        part, support = self._part, self._part.spec.supports[index]
        if index not in self._nodes:
            self._nodes[index] = part.nodes.at(select_any(part.mesh, support.place, support=True))
            part.warnings.extend(support_warnings(part.mesh, support.place))
        nodes, holder = self._nodes[index], self._holder[:, self._components.index(name)]
        for earlier in np.unique(holder[nodes]):
            if earlier != _FREE:
                self._note_conflict(earlier, support, name, nodes[holder[nodes] == earlier])
        holder[nodes[holder[nodes] != _AXIS]] = index

    def _note_conflict(self, earlier: int, support: Support, name: str, nodes: Indices) -> None:
        part = self._part
        points = part.nodes.points[nodes]
        new = value_at_median(part.spec, support.values[name], points, support.key)
        if earlier == _AXIS:
            if np.abs(new).max() > 1e-9 * part.mesh.extent:
                part.notes.append(f"{support.key} cannot move the axis: x stays 0 there.")
            return
        other = part.spec.supports[earlier]
        old = value_at_median(part.spec, other.values[name], points, other.key)
        if not np.allclose(new, old, rtol=1e-9, atol=0):
            where = format_point(points[np.abs(new - old).argmax()])
            part.notes.append(
                f"{other.key} and {support.key} give `{name}` different values where they meet, "
                f"as at {where}. The later one holds."
            )

    def _prescribed(self, index: int, name: str) -> Prescribed:
        part, component = self._part, self._components.index(name)
        support, (dofs, nodes) = part.spec.supports[index], self.dofs[component]
        chosen = np.flatnonzero(self._holder[nodes, component] == index)
        value = PointCoefficient(part.domain.mesh, len(chosen))
        part.bindings.append(
            Binding(
                key=support.key,
                expression=support.values[name],
                coefficient=value,
                rows=np.arange(len(chosen)),
                points=part.nodes.points[nodes[chosen]],
            )
        )
        return Prescribed(dofs[chosen], PointValues(part.domain, value))

    def _zeros(self) -> Prescribed:
        """The radial displacement on the axis, and each pressure outside its materials."""
        part, (dofs, nodes) = self._part, self.dofs[0]
        zeros = [dofs[self._holder[nodes, 0] == _AXIS]]
        pressures = self.dofs[len(self._components) :]
        for cells, (dofs, nodes) in zip(self._body.pressure_cells, pressures, strict=True):
            zeros.append(dofs[~np.isin(nodes, part.nodes.of_cells[cells])])
        return Prescribed(np.concatenate(zeros), PointValues(part.domain, 0))

    def _tie(self, support: Support, name: str) -> Tie:
        part, body, formula = self._part, self._body, support.values[name]
        region, at = boundary_of(part, support.place)
        assert at.sites is not None
        if name != "normal":
            directions = np.eye(len(self._components))[
                [self._components.index(name)] * len(region.rows)
            ]
            along = ufl.as_vector(directions[0].tolist())
        elif support.spring:
            directions, along = region.facet_normals(), normal_at(region, at)
        else:
            directions = _flat_normals(region, f"{support.key}.displacement.normal")
            along = at.data(directions[at.sites.bins])
        stretch = ufl.dot(body.u, along)
        if support.spring:
            key = f"{support.key}.spring.{name}"
            force = at.formula(key, formula, NOT_NEGATIVE) * stretch
            directions *= value_at_median(part.spec, formula, region.centres(), key)[:, None] != 0
        else:
            (material,) = body.materials.phases(at, mixed=False)
            modulus = getattr(material, next(iter(body.physics.properties)))
            sizes = edge_lengths(part.mesh).max(axis=1)[at.cells]
            force = (
                at.data(_PENALTY / sizes) * modulus * (stretch - at.formula(support.key, formula))
            )
        return Tie(region, at, at.depth * force * ufl.dot(body.v, along), directions)

    def _ties_at(self, place: Place, component: int) -> list[Term]:
        """What lies at `place` of the ties that act on a component."""
        try:
            region = cover(self._part.mesh, place, self._part.mesh.dimension - 1)
        except InputError:
            return []
        terms: list[Term] = []
        for tie in self.ties:
            covered = np.append(region.shares, 0)[find_rows(region.rows, tie.region.rows)]
            shares, sites = np.minimum(covered / tie.region.shares, 1), tie.at.sites
            assert sites is not None
            if (shares * tie.directions[:, component]).any():
                sites = replace(sites, weights=sites.weights * shares[sites.bins])
                terms.append(PointTerm(self._part.domain, tie.integrand, sites))
        return terms


def _flat_normals(region: Region, key: str) -> Array:
    """Each facet's normal, as that of its whole face: rounded coordinates would lock a roller."""
    normals = region.facet_normals()
    first, second = touching(region.rows, region.rows)
    smooth = np.sum(normals[first] * normals[second], axis=1) > np.cos(KINK)
    links = sparse.coo_array((smooth[smooth], (first[smooth], second[smooth])), (len(normals),) * 2)
    count, faces = connected_components(links, directed=False)
    for face in range(count):
        points = region.mesh.points[np.unique(region.rows[faces == face])]
        points = np.vstack([points, region.centres()[faces == face]])
        offsets = points - points.mean(axis=0)
        normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
        if np.abs(offsets @ normal).max() > _FLAT * np.abs(offsets).max():
            raise InputError(
                f"needs flat faces, and the one at {format_point(points[0])} is curved. Give each "
                "flat face its own [[supports]], or use a stiff `spring = { normal = ... }`.",
                key,
            )
        normals[faces == face] = normal * np.sign(normals[faces == face][0] @ normal)
    return normals
