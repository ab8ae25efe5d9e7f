"""From the tables of a problem file to the equations and responses of a built-in physics."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from app.fem.bindings import Sample, assign_at_nodes
from app.fem.builtin.advice import advise
from app.fem.builtin.body import Body
from app.fem.builtin.eigenvalues import Eigenvalues, Spectrum
from app.fem.builtin.loads import load_terms
from app.fem.builtin.materials import Materials
from app.fem.builtin.parameters import Part
from app.fem.builtin.responses import local_output, own_sites, state_at
from app.fem.builtin.restraint import require_restraint
from app.fem.builtin.supports import Supports
from app.fem.domain import Domain, shared_errors
from app.fem.physics import stages
from app.fem.responses import Integral, Output, at_nodes
from app.fem.sites import number_nodes
from app.fem.spec import ModelSpec, Response
from app.fem.system import Equation, System
from app.mesh.spec import Array


@dataclass(frozen=True)
class _Stage:
    """One physics of a model, and the `spectra` that its responses have asked for."""

    body: Body
    supports: Supports
    equation: Equation
    spectra: dict[str, Spectrum]


def build_system(spec: ModelSpec, domain: Domain) -> System:
    """The linear model that the tables describe. Their keys must suit the physics and the mesh.

    Raises:
        InputError: If a place is not found, or the part is not held.
    """
    assert spec.physics is not None
    physics = stages(spec.physics, with_heat=spec.reference_temperature is not None)
    part = Part(spec, domain, physics[-1].revolves)
    materials = Materials(part, {k: v for each in physics for k, v in each.properties.items()})
    built: list[_Stage] = []
    for each in physics:
        built.append(_stage(Body(part, each, materials, built[0].body.u[0] if built else None)))
    responses = {response.name: _output(built, response) for response in spec.responses}
    advise(part, physics, materials)
    return System(
        equations=[stage.equation for stage in built],
        responses=responses,
        bindings=list(part.bindings),
        state=partial(_state, built, responses),
        notes=list(dict.fromkeys(part.notes)),
        warnings=list(dict.fromkeys(part.warnings)),
    )


def _stage(body: Body) -> _Stage:
    part = body.part
    terms, ties = load_terms(body)
    supports = Supports(body, ties)
    require_restraint(body.physics, part.nodes, supports.restraints())
    terms = [*body.material_terms(), *terms, *(t.at.term(t.integrand) for t in supports.ties)]
    free_modes = None
    if not body.pressure_cells:
        points = (part.nodes.points - part.nodes.points.mean(axis=0)) / part.mesh.extent
        modes = [body.physics.free_modes(points[nodes]) for _, nodes in supports.dofs]
        free_modes = np.empty((len(body.unknown.x.array), modes[0].shape[2]))
        for component, (dofs, _) in enumerate(supports.dofs):
            free_modes[dofs] = modes[component][:, component]
    equation = Equation(
        unknown=body.unknown, residual=terms, supports=supports.prescribed, free_modes=free_modes
    )
    return _Stage(body, supports, equation, {})


def _output(built: list[_Stage], response: Response) -> Output:
    quantity = response.quantity or ""
    for stage in built:
        body, physics = stage.body, stage.body.physics
        if quantity in physics.totals and response.place is not None:
            component = physics.totals.index(quantity)
            return Integral(
                stage.supports.reaction(response.place, component, stage.equation.residual)
            )
        if quantity in physics.eigenproblems:
            if quantity not in stage.spectra:
                stage.spectra[quantity] = Spectrum(body, stage.supports, stage.equation, quantity)
            return Eigenvalues(stage.spectra[quantity], response)
        if not quantity or quantity in physics.quantities:
            return local_output(body, response)
    raise KeyError(quantity)


def _state(built: list[_Stage], responses: dict[str, Output], sample: Sample) -> dict[str, Array]:
    """The solutions, all that derives from them, and the modes, at the mesh's points."""
    part, found = built[0].body.part, {}
    mesh, earlier = part.mesh, len(part.bindings)
    sites = number_nodes(mesh, mesh.degree).sites(mesh.dimension, mesh.vertices)
    for stage in built:
        state = state_at(stage.body, sites, anchored=False)
        physics = stage.body.physics
        found[physics.solution] = (state.u, None)
        shown = {physics.solution, *(f"{physics.solution}-{axis}" for axis in physics.components)}
        for name, quantity in physics.quantities.items():
            if name not in shown and physics.has(name, mesh.dimension):
                found[name] = (quantity.of(state), quantity.measure)
    for name, output in responses.items():
        if isinstance(output, Eigenvalues):
            found[f"{name}-mode"] = (output.shape(), None)
    with shared_errors(part.domain.comm):
        assign_at_nodes(part.spec, part.bindings[earlier:], mesh.points, sample)
    del part.bindings[earlier:]
    return at_nodes(part.domain, own_sites(part, sites), found)
