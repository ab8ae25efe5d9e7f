"""A built-in physics as a `System`."""

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI

from app.fem.adjoint import add_derivative, solve_adjoint
from app.fem.bindings import Binding, Bindings, Sample, is_random, label_points
from app.fem.builtin.linear import LinearSolver
from app.fem.builtin.parameters import Materials
from app.fem.builtin.responses import Gauges, Reading, describe_move, plan_reading
from app.fem.builtin.restraint import require_restraint
from app.fem.builtin.supports import Supports
from app.fem.builtin.weak_form import Part, WeakForm
from app.fem.domain import Domain, everywhere, shared_errors, total
from app.fem.elements import nodal_element
from app.fem.physics import find_physics
from app.fem.physics.invariants import stress_measures
from app.fem.sites import number_nodes
from app.fem.sizing import choose_method, require_room
from app.fem.spec import ModelSpec, Response
from app.mesh import MeshData
from app.mesh.data import Indices
from app.mesh.spec import Array
from app.support.errors import InputError, suggest


class BuiltinSystem:
    """The linear model that a problem file's tables describe. See `app.fem.model.System`."""

    def __init__(self, spec: ModelSpec, mesh: MeshData, comm: MPI.Comm):
        self._spec, self._comm = spec, comm
        self._physics = physics = find_physics(spec.physics or "", mesh.dimension)
        components = len(physics.components)
        with shared_errors(comm):
            width = nodal_element(mesh, spec.mesh).dim * components
            require_room(mesh, spec.mesh.order, width, components, comm.size)
        self._materials = Materials(mesh, spec.materials, physics)
        self._form = form = WeakForm(spec, physics, Domain(mesh, comm), self._materials)
        self._supports = Supports(spec, physics, form.domain, form.space)
        self.unknown = form.unknown
        self.response_names = tuple(response.name for response in spec.responses)
        self.notes = list(self._supports.notes)
        self.read_points: dict[str, Array] = {}
        self._plan_responses()
        bindings = [binding for part in form.parts for binding in part.parameters.bindings]
        with shared_errors(comm):
            self._bindings = Bindings(
                spec, [*bindings, *self._supports.bindings, *self._gauges.bindings], mesh.dimension
            )
        require_restraint(spec, physics, self._supports.nodes, self._supports.held)
        self.field_points = self._bindings.field_points
        self._random_parts = [part for part in form.parts if self._random(part.parameters.bindings)]
        self._matrix_varies = any(part.stiffens for part in self._random_parts)
        _, *others = physics.properties
        self._tangents_vary = any(
            is_random(spec, material.properties[name])
            for material in spec.materials
            for name in others
        )
        self._work = fem.Function(form.space).x
        self._solve_median(mesh.dimension)

    def assign(self, sample: Sample) -> bool:
        """Set the inputs, and tell whether they make physical sense."""
        if not everywhere(self._comm, self._bindings.assign(sample)):
            return False
        if self._matrix_varies:
            self._solver.update(new_tangents=self._tangents_vary)
        return True

    def solve(self) -> bool:
        """One Newton step, which is exact, from a start that has the prescribed values."""
        solution, fixed, work = self.unknown.x.array, self._supports.fixed, self._work
        solution[:] = self._start
        solution[fixed] = self._supports.values[fixed]
        self._residual(self._form.parts if solution.any() else self._form.loads)
        work.scatter_reverse(la.InsertMode.add)
        work.array[fixed] = 0
        if not self._solver.solve(work, guess=True):
            return False
        work.scatter_forward()
        work.array[fixed] = 0
        solution -= work.array
        return True

    def responses(self) -> Array:
        """Their values at the present solution."""
        values = np.empty(len(self.response_names))
        values[self._gauged] = self._gauges.read()
        if self._reactions:
            residual = self._physics.reaction[1] * self._residual(self._form.parts)
            sums = np.array([residual[rows].sum() for rows in self._reactions.values()])
            values[list(self._reactions)] = total(self._comm, sums)
        return values

    def gradient(self, sample: Sample, weights: Array) -> dict[str, Array] | None:
        """This rank's part of the gradient of ``weights @ responses()``, just after that call."""
        form, supports = self._form, self._supports
        by_unknown = supports.sensitivities
        by_unknown[:] = 0
        self._gauges.add_adjoint(weights[self._gauged], by_unknown)
        multiplier = form.multiplier.x.array
        multiplier[:] = 0
        for index, rows in self._reactions.items():
            multiplier[rows] += self._physics.reaction[1] * weights[index]
        terms = [part.term for part in form.parts]
        if not solve_adjoint(terms, self.unknown, supports.fixed, by_unknown, self._solver.solve):
            return None
        if self._random(supports.bindings):
            add_derivative(by_unknown, terms, self.unknown)
        for part in self._random_parts:
            sensitivities = part.parameters.sensitivities
            sensitivities[:] = 0
            add_derivative(sensitivities.ravel(), [part.term], part.parameters.function)
        return self._bindings.gradient(sample)

    def state(self, sample: Sample, nodal_fields: Sample) -> dict[str, Array]:
        """The solution and all measures of stress at the mesh's nodes."""
        mesh, physics = self._form.domain.whole, self._physics
        sites = number_nodes(mesh, mesh.degree).sites(mesh.dimension, mesh.vertices)
        components = physics.names(physics.solution)
        measures = list(stress_measures(physics.stress_components))
        readings = [Reading(quantity, sites) for quantity in components[:1] + measures[:1]]
        gauges = Gauges(self._form, self._materials, readings)
        with shared_errors(self._comm):
            bindings = Bindings(self._spec, gauges.bindings, mesh.dimension, checked=False)
        fields = {}
        for name, points in bindings.field_points.items():
            labels, first = label_points(np.concatenate([mesh.points, points]))
            fields[name] = nodal_fields[name][first[labels[len(mesh.points) :]]]
        bindings.assign({**sample, **fields})
        gauges.probe()
        solution = np.column_stack([gauges.totals(0, name) for name in components])
        state = {physics.solution: solution if len(components) > 1 else solution[:, 0]}
        return state | {name: gauges.totals(1, name) for name in measures}

    def set_tolerance(self, tolerance: float) -> None:
        """Set the iterative solver's."""
        self._solver.set_tolerance(tolerance)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._solver.close()

    def _plan_responses(self) -> None:
        self._reactions: dict[int, Indices] = {}
        readings = {}
        for index, response in enumerate(self._spec.responses):
            totals = self._physics.names(self._physics.reaction[0])
            self._check_quantity(response, totals)
            if response.quantity in totals and response.place is not None:
                component = totals.index(response.quantity)
                self._reactions[index] = self._supports.reacting(response.place, component)
                continue
            nodes = self._supports.nodes
            readings[index] = plan_reading(response, nodes, revolves=self._physics.revolves)
            if response.at is not None:
                self.read_points[response.name] = point = readings[index].sites.points[0]
                if response.sample == "gauss-point":
                    self.notes.append(describe_move(response, nodes, point))
        self._gauged = list(readings)
        self._gauges = Gauges(self._form, self._materials, list(readings.values()))

    def _check_quantity(self, response: Response, totals: list[str]) -> None:
        physics = self._physics
        valid = [*physics.names(physics.solution), *stress_measures(physics.stress_components)]
        if response.quantity not in valid + totals:
            raise InputError(
                f"{self._spec.physics} has no quantity {response.quantity!r}. "
                f"{suggest(response.quantity, valid + totals)}",
                f"{response.key}.quantity",
            )
        if response.quantity in totals and (response.place is None or response.reduce):
            raise InputError(
                "is a total: give it a support's place, and no `reduce`.", response.key
            )

    def _solve_median(self, dimension: int) -> None:
        dofmap = self._form.space.dofmap
        method = choose_method(dofmap.index_map.size_global * dofmap.bs, dimension, self._comm.size)
        self._solver = LinearSolver(
            self._form, self._supports.fixed, method, self._spec.solver, varies=self._matrix_varies
        )
        self._start = np.zeros_like(self.unknown.x.array)
        if not self.solve():
            raise InputError(
                "the model cannot be solved at the median inputs. Look for stiffnesses or loads "
                "of extreme size, and for badly shaped cells.",
                "model",
            )
        self.notes += self._solver.notes()
        # A large prescribed value, such as 300 K, would else use up the relative tolerance.
        if everywhere(self._comm, not self._supports.values.any()):
            self._solver.keep_guess()
        else:
            self._start = self.unknown.x.array.copy()

    def _residual(self, parts: list[Part]) -> Array:
        """This rank's part of the sum of these terms, in the work vector."""
        residual = self._work.array
        residual[:] = 0
        for part in parts:
            fem.assemble_vector(residual, part.term.compiled)
        return residual

    def _random(self, bindings: list[Binding]) -> bool:
        return any(is_random(self._spec, binding.expression) for binding in bindings)
