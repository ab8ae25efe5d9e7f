"""The tables that describe a finite-element model."""

from app.problem.value_types import (
    NUMBER,
    PLACE,
    SCALAR,
    TEXT,
    VALUE,
    either,
    keyword,
    list_of,
    named_tables,
    number,
    table_of,
)

PHYSICS = ("plane-stress", "plane-strain", "axisymmetric", "solid", "heat")
HEAT_QUANTITIES = ("temperature", "heat-flow")
ELASTIC_QUANTITIES = (
    *(f"{quantity}-{axis}" for quantity in ("displacement", "reaction") for axis in "xyz"),
    *(f"stress-{axes}" for axes in ("xx", "yy", "zz", "xy", "xz", "yz")),
    *(f"principal-stress-{number}" for number in "123"),
    "von-mises",
)
_LOAD = table_of(
    **PLACE,
    traction=list_of(VALUE),
    pressure=VALUE,
    body_force=list_of(VALUE),
    flux=VALUE,
    source=VALUE,
    convection=table_of("coefficient ambient", coefficient=VALUE, ambient=VALUE),
)
RESPONSE = table_of(
    "quantity",
    quantity=keyword((*ELASTIC_QUANTITIES, *HEAT_QUANTITIES)),
    at=either("a point, as a list of numbers", NUMBER, list_of(NUMBER)),
    sample=keyword(("point", "gauss-point")),
    **PLACE,
    reduce=keyword(("mean", "integral", "max", "min")),
)
MODEL_TABLES = {
    "model": table_of(physics=keyword(PHYSICS), thickness=VALUE, python=TEXT),
    "materials": list_of(table_of(**PLACE, young=VALUE, poisson=VALUE, conductivity=VALUE)),
    "supports": list_of(
        table_of(**PLACE, displacement=table_of(x=VALUE, y=VALUE, z=VALUE), temperature=VALUE)
    ),
    "loads": list_of(_LOAD),
    "solver": table_of(
        tolerance=number("a number between 0 and 1", gt=0, lt=1), petsc=named_tables(SCALAR)
    ),
}
