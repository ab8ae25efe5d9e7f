"""The tables that describe a finite-element model."""

from typing import Literal

from app.mesh.spec import Place
from app.problem.formula import Formula, parse_formula
from app.problem.names import Document, place_scope
from app.problem.random_tables import Table, as_tuple
from app.problem.umbridge import SERVER_KEYS
from app.problem.value_types import (
    PLACE,
    SCALAR,
    TEXT,
    VALUE,
    keyword,
    list_of,
    named_tables,
    number,
    table_of,
)
from app.support.errors import InputError, blame

PHYSICS = ("plane-stress", "plane-strain", "axisymmetric", "solid", "heat")
HEAT_QUANTITIES = ("temperature", "heat-flow")
ELASTIC_QUANTITIES = (
    *(f"{quantity}-{axis}" for quantity in ("displacement", "reaction") for axis in "xyz"),
    *(f"stress-{axes}" for axes in ("xx", "yy", "zz", "xy", "xz", "yz")),
    *(f"principal-stress-{number}" for number in "123"),
    "von-mises",
)
QUANTITIES = (*ELASTIC_QUANTITIES, *HEAT_QUANTITIES)
_LOAD = table_of(
    **PLACE,
    traction=list_of(VALUE),
    pressure=VALUE,
    body_force=list_of(VALUE),
    flux=VALUE,
    source=VALUE,
    convection=table_of("coefficient ambient", coefficient=VALUE, ambient=VALUE),
)
MODEL_TABLES = {
    "model": table_of(physics=keyword(PHYSICS), thickness=VALUE, python=TEXT, **SERVER_KEYS),
    "materials": list_of(table_of(**PLACE, young=VALUE, poisson=VALUE, conductivity=VALUE)),
    "supports": list_of(
        table_of(**PLACE, displacement=table_of(x=VALUE, y=VALUE, z=VALUE), temperature=VALUE)
    ),
    "loads": list_of(_LOAD),
    "solver": table_of(
        tolerance=number("a number between 0 and 1", gt=0, lt=1), petsc=named_tables(SCALAR)
    ),
}


def quantities(document: Document) -> dict[str, Literal["local", "total", "eigenvalue"]]:
    """Those of the model's physics: a value at each point, a support's total, or an eigenvalue."""
    names = HEAT_QUANTITIES if document["model"]["physics"] == "heat" else ELASTIC_QUANTITIES
    return {
        name: "total" if name.startswith(("reaction", "heat-flow")) else "local" for name in names
    }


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
