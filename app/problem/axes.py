"""Checking that a problem's points, vectors and coordinates have as many axes as its mesh."""

from collections.abc import Mapping, Sequence

from app.fem.spec import ModelSpec
from app.inputs.field import FieldSpec
from app.problem.formula import COORDINATES, Formula
from app.problem.validation import split_comma_hint
from app.support.errors import InputError

PHYSICS_AXES = {"plane-stress": 2, "plane-strain": 2, "axisymmetric": 2, "solid": 3}


def check_axes(
    axes: int, spec: ModelSpec, fields: Mapping[str, FieldSpec], formulas: Mapping[str, Formula]
) -> None:
    """Raise an `InputError` for the first thing that does not fit a model with these `axes`."""
    needed = PHYSICS_AXES.get(spec.physics or "", axes)
    if needed != axes:
        fitting = [name for name, count in PHYSICS_AXES.items() if count == axes]
        raise InputError(
            f"{spec.physics} needs a {needed}D mesh, and this one is {axes}D. Use another mesh, "
            f"or the physics {', '.join([*fitting, 'heat'])}.",
            "model.physics",
        )
    for load in spec.loads:
        if load.kind in ("traction", "body_force"):
            values = [
                value.text if value.names else float(value.numeric({})) for value in load.values
            ]
            _require_length(values, axes, f"{load.key}.{load.kind}")
    for response in spec.responses:
        if response.at is not None:
            _require_length(response.at, axes, f"{response.key}.at")
    for name, field in fields.items():
        for key, entries in (("length", field.length), ("points", field.points)):
            if entries and len(entries) > 1:
                _require_length(entries, axes, f"fields.{name}.{key}")
    for missing in COORDINATES[axes:]:
        keys = [key for key, formula in formulas.items() if missing in formula.names]
        keys += [
            f"{support.key}.displacement" for support in spec.supports if missing in support.values
        ]
        if keys:
            raise InputError(
                f"uses {missing}, but the model is {axes}D. Use {', '.join(COORDINATES[:axes])}.",
                keys[0],
            )


def _require_length(values: Sequence[object], axes: int, key: str) -> None:
    if len(values) != axes:
        hint = split_comma_hint(values) if len(values) > axes else ""
        raise InputError(
            f"has {len(values)} entries, but the model is {axes}D. Give one for each axis. "
            f"{hint}".strip(),
            key,
        )
