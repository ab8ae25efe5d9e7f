"""The tables and keys of a problem file, and the type of each value.

These are pydantic's core schemas: its model classes would add a fifth of a second to each rank's
start. What depends on several keys is checked where the tables are turned into objects.
"""

from collections.abc import Iterable
from typing import Any

from pydantic_core import core_schema as core

from app.inputs.field import MAX_TERMS
from app.inputs.kernels import KERNELS
from app.inputs.marginal import KINDS
from app.problem import limits
from app.reliability.limit_state import MAX_DIMENSION

type Schema = Any

FORMAT = 1
PHYSICS = ("plane-stress", "plane-strain", "axisymmetric", "solid", "heat")
HEAT_QUANTITIES = ("temperature", "heat-flow")
ELASTIC_QUANTITIES = (
    *(f"{quantity}-{axis}" for quantity in ("displacement", "reaction") for axis in "xyz"),
    *(f"stress-{axes}" for axes in ("xx", "yy", "zz", "xy", "xz", "yz")),
    *(f"principal-stress-{number}" for number in "123"),
    "von-mises",
)


def _expect(what: str, schema: Schema) -> Schema:
    return core.custom_error_schema(schema, "expected", custom_error_message=what)


def _number(what: str = "a finite number", **bounds: Any) -> Schema:
    bounds = {"ge": -1e300, "le": 1e300} | bounds
    return _expect(what, core.float_schema(strict=True, allow_inf_nan=False, **bounds))


def _whole(least: int, most: int) -> Schema:
    what = f"a whole number from {least:,} to {most:,}"
    return _expect(what, core.int_schema(strict=True, ge=least, le=most))


def _keyword(choices: Iterable[str]) -> Schema:
    return core.literal_schema(list(choices))


def _either(what: str, *choices: Schema) -> Schema:
    return _expect(what, core.union_schema(list(choices)))


def _list(entry: Schema, **lengths: Any) -> Schema:
    return core.list_schema(entry, strict=True, **lengths)


def _one_an_axis(entry: Schema) -> Schema:
    what = f"{entry['custom_error_message']}, or a list with one for each axis"
    return _either(what, entry, _list(entry, min_length=1, max_length=3))


def _table(required: str = "", /, **keys: Schema) -> Schema:
    fields = {
        key: core.typed_dict_field(schema, required=key in required.split())
        for key, schema in keys.items()
    }
    return core.typed_dict_schema(fields, extra_behavior="forbid")


def _named(entry: Schema) -> Schema:
    """A table whose keys are the user's own names."""
    return core.dict_schema(core.str_schema(), entry)


_NUMBER = _number()
_POSITIVE = _number("a number above 0", gt=0)
_TEXT = _expect("text in quotes", core.str_schema(strict=True))
_VALUE = _either("a finite number, or a formula in quotes", _NUMBER, _TEXT)
_GROUP = core.union_schema([_TEXT, _whole(-(2**63), 2**63 - 1)])
_PLACE = {
    "on": _either(
        "a group's name or number, or a list of them", _GROUP, _list(_GROUP, min_length=1)
    ),
    "where": _expect('a condition in quotes, such as "x == 0"', core.str_schema(strict=True)),
}
_DISTRIBUTION = {
    "distribution": _keyword(KINDS),
    "mean": _NUMBER,
    "std": _POSITIVE,
    "cv": _POSITIVE,
    "lower": _NUMBER,
    "upper": _NUMBER,
}
_FIELD = _table(
    "distribution kernel length",
    **_DISTRIBUTION,
    kernel=_keyword(KERNELS),
    smoothness=_number("a number from 0.1 to 50", ge=0.1, le=50),
    length=_one_an_axis(_POSITIVE),
    terms=_whole(1, MAX_TERMS),
    variance=_number("a share above 0 and at most 1, such as 0.95", gt=0, le=1),
    domain=_keyword(("mesh", "box")),
    points=_one_an_axis(_whole(1, 20_000)),
)
_CORRELATION = _table(
    "between value",
    between=_expect("a list of two variables' names", _list(_TEXT, min_length=2, max_length=2)),
    value=_number("a number strictly between -1 and 1", gt=-1, lt=1),
)
_MESH = _table(
    "file",
    file=_TEXT,
    parameters=_named(_NUMBER),
    order=_whole(1, 2),
    element=_keyword(("lagrange", "serendipity")),
    refine=_whole(0, limits.REFINEMENTS),
)
_LOAD = _table(
    **_PLACE,
    traction=_list(_VALUE),
    pressure=_VALUE,
    body_force=_list(_VALUE),
    flux=_VALUE,
    source=_VALUE,
    convection=_table("coefficient ambient", coefficient=_VALUE, ambient=_VALUE),
)
_RESPONSE = _table(
    "quantity",
    quantity=_keyword((*ELASTIC_QUANTITIES, *HEAT_QUANTITIES)),
    at=_either("a point, as a list of numbers", _NUMBER, _list(_NUMBER)),
    sample=_keyword(("point", "gauss-point")),
    **_PLACE,
    reduce=_keyword(("mean", "integral", "max", "min")),
)
_SCALAR = _either(
    "a number, text, true or false",
    core.bool_schema(strict=True),
    _whole(-(2**63), 2**63 - 1),
    _NUMBER,
    _TEXT,
)

PROBLEM = _table(
    "failure",
    format=_expect(f"{FORMAT}, the only format that this version reads", _whole(FORMAT, FORMAT)),
    title=_TEXT,
    description=_TEXT,
    constants=_named(_NUMBER),
    variables=_named(_table("distribution", **_DISTRIBUTION, size=_whole(1, MAX_DIMENSION))),
    correlations=_list(_CORRELATION),
    fields=_named(_FIELD),
    mesh=_MESH,
    model=_table(physics=_keyword(PHYSICS), thickness=_VALUE, python=_TEXT),
    materials=_list(_table(**_PLACE, young=_VALUE, poisson=_VALUE, conductivity=_VALUE)),
    supports=_list(
        _table(**_PLACE, displacement=_table(x=_VALUE, y=_VALUE, z=_VALUE), temperature=_VALUE)
    ),
    loads=_list(_LOAD),
    responses=_named(_RESPONSE),
    failure=_table("g", g=_VALUE),
    solver=_table(tolerance=_number("a number between 0 and 1", gt=0, lt=1), petsc=_named(_SCALAR)),
    method=_named(_SCALAR) | {"metadata": {"keywords": True}},
)
