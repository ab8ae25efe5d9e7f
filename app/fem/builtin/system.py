"""From a problem file's tables to a `System`."""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from app.fem.bindings import Binding, Sample, assign_at_nodes
from app.fem.builtin.parameters import Materials
from app.fem.builtin.responses import describe_move, plan_reading
from app.fem.builtin.restraint import require_restraint
from app.fem.builtin.supports import Supports, on_axis
from app.fem.domain import Domain, shared_errors
from app.fem.elements import cell_degree, nodal_element
from app.fem.physics import find_physics
from app.fem.physics.invariants import stress_measures
from app.fem.points import Coefficient, Expr, PointCoefficient, entries
from app.fem.responses import Integral, Measure, Output, PointOutput, at_nodes, reaction
from app.fem.sites import Sites, number_nodes, quadrature_sites
from app.fem.sizing import require_room
from app.fem.spec import POSITIVE, Limits, Load, ModelSpec, Response
from app.fem.system import Equation, System
from app.fem.terms import Form, Term, quadrature_coefficient
from app.mesh import select_cells
from app.mesh.spec import Array
from app.support.errors import InputError, suggest


def build_system(spec: ModelSpec, domain: Domain) -> System:
    """The linear model that the tables describe."""
    return _Builder(spec, domain).system


class _Builder:
    def __init__(self, spec: ModelSpec, domain: Domain):
        self.spec, self.domain, mesh = spec, domain, domain.whole
        self.physics = physics = find_physics(spec.physics or "", mesh.dimension)
        count = len(physics.components)
        with shared_errors(domain.comm):
            width = nodal_element(mesh, spec.mesh).dim * count
            require_room(mesh, spec.mesh.order, width, count, domain.comm.size)
        self.materials = Materials(mesh, spec.materials, physics)
        if spec.thickness is not None and (physics.revolves or mesh.dimension == 3):
            raise InputError("only plane models have a thickness. Remove it.", "model.thickness")
        space = fem.functionspace(domain.mesh, nodal_element(mesh, spec.mesh, (count,)))
        self.u, self.v = fem.Function(space), ufl.TestFunction(space)
        self.bindings: list[Binding] = []
        self.residual = [self.material_term(), *map(self.load_term, spec.loads)]
        self.supports = supports = Supports(spec, physics, domain, space)
        self.notes = list(supports.notes)
        responses = {response.name: self.output(response) for response in spec.responses}
        require_restraint(spec, physics, supports.nodes, supports.held)
        points = (domain.coordinates(space) - mesh.points.mean(axis=0)) / mesh.extent
        modes = physics.free_modes(points)
        equation = Equation(
            unknown=self.u,
            residual=self.residual,
            supports=supports.prescribed,
            free_modes=modes.reshape(-1, modes.shape[2]),
        )
        self.system = System(
            equations=[equation],
            responses=responses,
            bindings=[*self.bindings, *supports.bindings],
            state=partial(_Builder.state, self),
            notes=self.notes,
        )

    def depth(self, coefficient: Coefficient, points: Array) -> Expr:
        if self.spec.thickness is None:
            entries(coefficient)[:] = 2 * np.pi * points[:, 0] if self.physics.revolves else 1
        else:
            self.bind(coefficient, points, self.spec.thickness, "model.thickness", POSITIVE)
        return coefficient

    def bind(self, coefficient: Coefficient, points: Array, *rest) -> Expr:  # type: ignore
        expression, key, limits = rest
        rows = np.arange(len(points))
        self.bindings.append(
            Binding(
                key=key,
                expression=expression,
                coefficient=coefficient,
                rows=rows,
                points=points,
                limits=limits,
            )
        )
        return coefficient

    def material_term(self) -> Term:
        domain, physics = self.domain, self.physics
        degree = cell_degree(domain.whole.cell_type, self.spec.mesh.order)
        space = quadrature_coefficient(domain.mesh, degree).function_space
        points = domain.coordinates(space)
        cells = np.empty(len(points), dtype=np.int64)
        cells[space.dofmap.list] = domain.cells[:, None]
        properties = [fem.Function(space) for _ in physics.properties]
        self.bindings += self.materials.bind(properties, cells, points)
        x = ufl.SpatialCoordinate(domain.mesh)
        strain, virtual = (physics.strain(w, ufl.grad(w), x) for w in (self.u, self.v))
        work = ufl.dot(physics.stress(strain, *properties), virtual)
        return Form(self.depth(fem.Function(space), points) * work * ufl.dx(degree=degree))

    def load_term(self, load: Load) -> Term:
        from app.fem.terms import PointTerm
        from app.mesh import select

        key, physics, mesh = f"{load.key}.{load.kind}", self.physics, self.domain.whole
        if load.kind not in physics.loads:
            valid = suggest(load.kind, physics.loads)
            raise InputError(f"{self.spec.physics} has no such load. {valid}", key)
        law = physics.loads[load.kind]
        limits = law.limits or (Limits(),) * len(physics.components)
        if len(load.values) != len(limits):
            raise InputError(
                f"needs {len(limits)} value(s) in this model, and has {len(load.values)}.", key
            )
        order, normal = self.spec.mesh.order, None
        if law.on_boundary:
            self.domain.boundary_facets(load.place)
            rows = select(mesh, load.place, mesh.dimension - 1)
            sites = self.domain.mine(quadrature_sites(mesh, mesh.dimension - 1, rows, 2 * order))
            normal = self.normal(sites)
        else:
            rows = mesh.vertices[select_cells(mesh, load.place)]
            degree = cell_degree(mesh.cell_type, order)
            sites = self.domain.mine(quadrature_sites(mesh, mesh.dimension, rows, degree))
        values = [
            self.bind(self.at(sites), sites.points, value, key, limit)
            for value, limit in zip(load.values, limits, strict=True)
        ]
        work = law.work(self.u, self.v, ufl.as_vector(values), normal)
        return PointTerm(self.domain, self.depth(self.at(sites), sites.points) * work, sites)

    def normal(self, sites: Sites) -> Expr:
        from app.fem.sites import mapping
        from app.mesh.reference import SIMPLICES

        mesh = self.domain.whole
        outward = -1.0 * (np.abs(sites.positions) < 1e-12)
        if mesh.cell_type in SIMPLICES:
            outward += np.abs(sites.positions.sum(axis=1, keepdims=True) - 1) < 1e-12
        else:
            outward += np.abs(sites.positions - 1) < 1e-12
        jacobians = mapping(mesh, sites.cells, sites.positions)[1]
        normals = np.linalg.solve(jacobians.transpose(0, 2, 1), outward[:, :, None])[:, :, 0]
        parts = [self.at(sites) for _ in range(mesh.dimension)]
        for part, values in zip(parts, normals.T / np.linalg.norm(normals, axis=1), strict=True):
            part.array[:] = values
        return ufl.as_vector(parts)

    def at(self, sites: Sites) -> PointCoefficient:
        return PointCoefficient(self.domain.mesh, len(sites.cells))

    def stress(self, sites: Sites) -> tuple[Expr, list[Binding]]:
        physics = self.physics
        assert physics.stress_tensor is not None
        properties, radius = [self.at(sites) for _ in physics.properties], self.at(sites)
        if physics.revolves:
            radius.array[:] = sites.points[:, 0]
            radius.array[on_axis(self.domain.whole, sites.points)] = 0
        strain = physics.strain(self.u, ufl.grad(self.u), ufl.as_vector([radius]))
        bindings = self.materials.bind(properties, sites.cells, sites.points)
        return physics.stress_tensor(strain, *properties), bindings

    def output(self, response: Response) -> Output:
        physics, quantity = self.physics, response.quantity
        components, totals = physics.names(physics.solution), physics.names(physics.reaction[0])
        measures = stress_measures(physics.stress_components)
        if quantity not in (valid := [*components, *measures, *totals]) and quantity is not None:
            raise InputError(
                f"{self.spec.physics} has no quantity {quantity!r}. {suggest(quantity, valid)}",
                f"{response.key}.quantity",
            )
        if quantity in totals:
            if response.place is None or response.reduce:
                raise InputError(
                    "is a total: give it a support's place, and no `reduce`.", response.key
                )
            dofs = self.supports.reacting(response.place, totals.index(quantity))
            space, sign = self.u.function_space, physics.reaction[1]
            return Integral(reaction(self.residual, space, dofs, sign))
        nodes = self.supports.nodes
        sites, layout = plan_reading(response, nodes, revolves=physics.revolves)
        if response.sample == "gauss-point" and response.at is not None:
            self.notes.append(describe_move(response, nodes, sites.points[0]))
        sites = self.domain.mine(sites)
        if quantity not in measures:
            value = ufl.zero() if quantity is None else self.u[components.index(quantity)]
            return PointOutput(self.domain, value, sites, **layout)
        tensor, bindings = self.stress(sites)
        self.bindings += bindings
        return PointOutput(self.domain, tensor, sites, measures[quantity], **layout)

    def state(self, sample: Sample) -> dict[str, Array]:
        mesh, physics = self.domain.whole, self.physics
        sites = number_nodes(mesh, mesh.degree).sites(mesh.dimension, mesh.vertices)
        sites = self.domain.mine(sites)
        quantities: dict[str, tuple[Expr, Measure | None]] = {physics.solution: (self.u, None)}
        if measures := stress_measures(physics.stress_components):
            tensor, bindings = self.stress(sites)
            with shared_errors(self.domain.comm):
                assign_at_nodes(self.spec, bindings, mesh.points, sample)
            quantities |= {name: (tensor, measure) for name, measure in measures.items()}
        return at_nodes(self.domain, sites, quantities)
