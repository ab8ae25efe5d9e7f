"""Finding, before any solve, material values that the random inputs can push out of range."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from app.fem.physics import stages
from app.fem.spec import NOT_NEGATIVE, POSITIVE, Limits, ModelSpec
from app.inputs import RandomInputs
from app.mesh import MeshData
from app.mesh.spec import Array, Expression, Place
from app.problem.formula import COORDINATES
from app.reliability.result import Doubt

# From this chance on, it is a reason to doubt an estimate; below it, a remark.
MATERIAL_CHANCE = 1e-7

_RADII = np.concatenate([np.arange(0.02, 8, 0.02), np.arange(8, 20, 0.5)])
_MOST_AXES = 20
_MOST_CELLS = 100


@dataclass(frozen=True)
class _Bounded:
    """A value of the model that makes sense only within its `limits`."""

    key: str
    value: Expression
    place: Place
    limits: Limits = POSITIVE

    def margin(self, values: dict[str, Array]) -> Array:
        value = self.value.numeric(values)
        return np.minimum(value - self.limits.lower, self.limits.upper - value)


def range_findings(
    spec: ModelSpec, mesh: MeshData, inputs: RandomInputs
) -> tuple[list[Doubt], list[str]]:
    """Warnings for the values that are likely enough to leave their range, and notes on others."""
    doubts, notes = [], []
    for bounded in _bounded_values(spec):
        limits = bounded.limits
        chance = 0 if limits == Limits() else _chance(bounded, mesh, inputs)
        if not chance:
            continue
        if limits.upper == math.inf:
            fault, remedy = "turn negative", "Use a lognormal distribution, or a `lower` bound."
        else:
            fault = f"leave the range from {limits.lower:g} to {limits.upper:g}"
            remedy = "Use a beta distribution, or `lower` and `upper` bounds."
        subject = f"{bounded.key} = {bounded.value.text}"
        finding = f"{subject} can {fault}, with a chance of roughly {chance:.1g}"
        if chance >= MATERIAL_CHANCE:
            message = f"{finding}. The model has no meaning there. {remedy}"
            doubts.append(Doubt("inadmissible-input", message))
        else:
            notes.append(f"{finding}. That matters only for a pf as small. {remedy}")
    return doubts, notes


def _bounded_values(spec: ModelSpec) -> Iterator[_Bounded]:
    if spec.thickness is not None:
        yield _Bounded("model.thickness", spec.thickness, Place(key="model"))
    if spec.physics is None:
        return
    physics = stages(spec.physics, with_heat=spec.reference_temperature is not None)
    properties = {name: law for each in physics for name, law in each.properties.items()}
    for material in spec.materials:
        for name, value in material.properties.items():
            limits = properties[name.partition("[")[0]].limits
            yield _Bounded(f"{material.key}.{name}", value, material.place, limits)
    laws = {name: law for each in physics for name, law in each.loads.items()}
    on_boundary = [
        _Bounded(f"{load.key}.{load.kind}.{name}", value, load.place, limits)
        for load in spec.loads
        for (name, limits), value in zip(laws[load.kind].parts.items(), load.values, strict=False)
    ] + [
        _Bounded(f"{support.key}.spring.{name}", value, support.place, NOT_NEGATIVE)
        for support in spec.supports
        for name, value in support.values.items()
        if support.spring
    ]
    yield from (each for each in on_boundary if each.value.names.isdisjoint(COORDINATES))


def _chance(bounded: _Bounded, mesh: MeshData, inputs: RandomInputs) -> float:
    """A first-order estimate, from the nearest exit along the axes and the steepest direction.

    A field counts as one variable, with as many tries as it has terms of comparable size.
    """
    fields = {name: field for name, field in inputs.fields.items() if name in bounded.value.names}
    names = bounded.value.names | set(inputs.copula.names)
    variables = {name: marginal for name, marginal in inputs.variables.items() if name in names}
    variables |= {name: field.marginal for name, field in fields.items()}
    if bounded.value.names.isdisjoint(variables):
        return 0.0
    local = RandomInputs(variables, inputs.sizes, inputs.correlations)
    spread = np.ones(local.dimension)
    for name, field in fields.items():
        spread[local.slices[name]] = math.sqrt(field.variance_share)
    sites = _sites(bounded, mesh)

    def margins(points: Array) -> Array:
        values = local.variable_values(points * spread)
        return np.array(
            [
                bounded.margin(values | {axis: np.full(len(points), at) for axis, at in site})
                for site in sites
            ]
        )

    admissible = margins(np.zeros((1, local.dimension)))[:, 0] > 0
    axes = np.eye(min(local.dimension, _MOST_AXES), local.dimension)
    steepest = (margins(-axes) - margins(axes)).sum(axis=0) @ axes
    directions = [*axes, *-axes]
    if 0 < np.linalg.norm(steepest) < math.inf:
        directions.append(steepest / np.linalg.norm(steepest))
    outside = np.zeros(len(_RADII), dtype=bool)
    for direction in directions:
        outside |= (margins(np.outer(_RADII, direction))[admissible] < 0).any(axis=0)
    if not outside.any():
        return 0.0
    tries = max(
        (f.variance_share**2 / np.sum(f.eigenvalues**2) for f in fields.values()), default=1
    )
    distance = _RADII[outside][0]
    return float(-np.expm1(tries * np.log1p(-ndtr(-distance))))


def _sites(bounded: _Bounded, mesh: MeshData) -> list[list[tuple[str, float]]]:
    """The coordinates of some of the cells on which the value applies, if it uses any."""
    if bounded.value.names.isdisjoint(COORDINATES):
        return [[]]
    from app.fem.places import cover

    centres = cover(mesh, bounded.place, mesh.dimension).centres()
    centres = centres[np.linspace(0, len(centres) - 1, min(len(centres), _MOST_CELLS)).astype(int)]
    return [list(zip(COORDINATES, centre, strict=False)) for centre in centres]
