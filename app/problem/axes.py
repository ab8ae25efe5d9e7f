"""Checking that a problem's points, vectors and coordinates have as many axes as its mesh."""

from collections.abc import Mapping, Sequence

from app.fem.physics import PHYSICS
from app.fem.spec import ModelSpec
from app.inputs.field import FieldSpec
from app.mesh.spec import Expression
from app.problem.formula import COORDINATES, Formula
from app.problem.validation import split_comma_hint
from app.support.errors import InputError

#: The physics that suit meshes of one dimension only, which is then known before the mesh is read.
PHYSICS_AXES = {k: each.dimensions[0] for k, each in PHYSICS.items() if len(each.dimensions) == 1}


def check_axes(
    axes: int, spec: ModelSpec, fields: Mapping[str, FieldSpec], formulas: Mapping[str, Formula]
) -> None:
    """Raise an `InputError` for the first thing that does not fit a model with these `axes`."""
    if spec.physics is not None:
        _check_tables(axes, spec, spec.physics)
    for name, field in fields.items():
        for key, entries in (("length", field.length), ("points", field.points)):
            if entries and len(entries) > 1:
                _require_length(entries, axes, f"fields.{name}.{key}")
    for missing in COORDINATES[axes:]:
        keys = [key for key, formula in formulas.items() if missing in formula.names]
        keys += [
            f"{support.key}.{'spring' if support.spring else 'displacement'}"
            for support in spec.supports
            if missing in support.values
        ]
        keys += [r.key for r in spec.responses if (r.quantity or "").endswith(f"-{missing}")]
        if keys:
            raise InputError(
                f"uses {missing}, but the model is {axes}D. Use {', '.join(COORDINATES[:axes])}.",
                keys[0],
            )


def _check_tables(axes: int, spec: ModelSpec, name: str) -> None:
    physics = PHYSICS[name]
    if axes not in physics.dimensions:
        fitting = [other for other, each in PHYSICS.items() if axes in each.dimensions]
        raise InputError(
            f"{name} needs a {physics.dimensions[0]}D mesh, and this one is {axes}D. Use another "
            f"mesh, or the physics {', '.join(fitting)}.",
            "model.physics",
        )
    if axes == 3 and spec.thickness is not None:
        raise InputError("applies only to plane models. Remove it.", "model.thickness")
    for material in spec.materials:
        for stem in {key.partition("[")[0] for key in material.properties if "[" in key}:
            listed = [v for key, v in material.properties.items() if key.startswith(f"{stem}[")]
            _require_length(_shown(listed), axes, f"{material.key}.{stem}")
    for load in spec.loads:
        if load.kind in physics.loads and physics.loads[load.kind].vector:
            _require_length(_shown(load.values), axes, f"{load.key}.{load.kind}")
    points = [(each.key, each.at) for each in spec.loads] + [(r.key, r.at) for r in spec.responses]
    for key, point in points:
        if point is not None:
            _require_length(point, axes, f"{key}.at")


def _shown(values: Sequence[Expression]) -> list[object]:
    return [value.text if value.names else float(value.numeric({})) for value in values]


def _require_length(values: Sequence[object], axes: int, key: str) -> None:
    if len(values) != axes:
        hint = split_comma_hint(values) if len(values) > axes else ""
        raise InputError(
            f"has {len(values)} entries, but the model is {axes}D. Give one for each axis. "
            f"{hint}".strip(),
            key,
        )
