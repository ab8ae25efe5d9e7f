"""The tables that describe a finite-element model. Their keys follow from the physics."""

from typing import Literal

from app.fem.physics import PHYSICS, stages
from app.fem.physics.law import LoadLaw, Physics
from app.mesh.spec import Place
from app.problem.formula import COORDINATES, Formula, parse_formula
from app.problem.names import Document, place_scope
from app.problem.umbridge import SERVER_KEYS
from app.problem.value_types import (
    FLAG,
    NUMBER,
    PLACE,
    SCALAR,
    TEXT,
    VALUE,
    Schema,
    Table,
    as_tuple,
    either,
    keyword,
    list_of,
    named_tables,
    number,
    one_an_axis,
    table_of,
)
from app.support.errors import InputError, blame

type Kind = Literal["local", "total", "eigenvalue"]

POINT = either("a point, as a list of numbers", NUMBER, list_of(NUMBER))


def _kinds(physics: Physics) -> dict[str, Kind]:
    return {
        **dict.fromkeys(physics.quantities, "local"),
        **dict.fromkeys(physics.totals, "total"),
        **dict.fromkeys(physics.eigenproblems, "eigenvalue"),
    }


def keys_of(physics: Physics) -> dict[str, dict[str, Schema]]:
    """What it adds to the tables of materials, supports and loads."""
    directions = table_of(**dict.fromkeys((*COORDINATES, "normal"), VALUE))
    return {
        "materials": {
            name: one_an_axis(VALUE) if law.per_axis else VALUE
            for name, law in physics.properties.items()
        },
        "supports": {physics.solution: VALUE}
        if physics.is_scalar
        else {physics.solution: directions, "spring": directions},
        "loads": {name: _load(law) for name, law in physics.loads.items()},
    }


def _load(law: LoadLaw) -> Schema:
    if law.parts:
        return table_of(" ".join(law.parts), **dict.fromkeys(law.parts, VALUE))
    return list_of(VALUE) if law.vector else VALUE


def _tables(part: str, **others: Schema) -> Schema:
    keys = {k: v for physics in PHYSICS.values() for k, v in keys_of(physics)[part].items()}
    return list_of(table_of(**PLACE, **others, **keys))


QUANTITIES = tuple({name: None for physics in PHYSICS.values() for name in _kinds(physics)})
MODEL_TABLES = {
    "model": table_of(
        physics=keyword(PHYSICS),
        thickness=VALUE,
        heat=FLAG,
        reference_temperature=VALUE,
        python=TEXT,
        **SERVER_KEYS,
    ),
    "materials": _tables("materials"),
    "supports": _tables("supports"),
    "loads": _tables("loads", at=POINT),
    "solver": table_of(
        tolerance=number("a number between 0 and 1", gt=0, lt=1), petsc=named_tables(SCALAR)
    ),
}


def physics_of(document: Document) -> list[Physics]:
    """Those that a built-in model solves."""
    return stages(document["model"]["physics"], with_heat=document["model"].get("heat", False))


def quantities(document: Document) -> dict[str, Kind]:
    """Those of the model's physics: a value at each point, a support's total, or an eigenvalue."""
    return {name: kind for each in physics_of(document) for name, kind in _kinds(each).items()}


def read_place(
    table: Table,
    key: str,
    document: Document,
    formulas: dict[str, Formula],
    *,
    required: bool = False,
) -> Place:
    """The table's `on` or `where`. A condition is added to `formulas`."""
    if "on" in table and "where" in table:
        raise InputError("has both on and where. Keep one of them.", key)
    if "on" in table:
        return Place(key=f"{key}.on", on=as_tuple(table["on"]))
    if "where" not in table:
        if required:
            raise InputError("needs a place: `on` a group, or `where` a condition holds.", key)
        return Place(key=key)
    key = f"{key}.where"
    with blame(key=key):
        formulas[key] = parse_formula(table["where"], place_scope(document))
        if not formulas[key].is_condition:
            raise InputError('must be a condition, such as "x == 0".')
    return Place(key=key, where=formulas[key])
