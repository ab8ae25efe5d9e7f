"""The types that a value in a problem file can have.

These are pydantic's core schemas: its model classes would add a fifth of a second to each rank's
start.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic_core import core_schema as core

type Schema = Any
type Table = Mapping[str, Any]


def as_tuple(value: Any) -> tuple:
    """A value that may be one entry or a list of them."""
    return tuple(value) if isinstance(value, list) else (value,)


def expect(what: str, schema: Schema) -> Schema:
    return core.custom_error_schema(schema, "expected", custom_error_message=what)


def number(what: str = "a finite number", **bounds: Any) -> Schema:
    bounds = {"ge": -1e300, "le": 1e300} | bounds
    return expect(what, core.float_schema(strict=True, allow_inf_nan=False, **bounds))


def share(schema: Schema) -> Schema:
    """A number that may also be written as a percentage."""
    return schema | {"metadata": {"percent": True}}


def whole(least: int, most: int) -> Schema:
    what = f"a whole number from {least:,} to {most:,}"
    return expect(what, core.int_schema(strict=True, ge=least, le=most))


def keyword(choices: Iterable[str]) -> Schema:
    return core.literal_schema(list(choices))


def either(what: str, *choices: Schema) -> Schema:
    return expect(what, core.union_schema(list(choices)))


def list_of(entry: Schema, **lengths: Any) -> Schema:
    return core.list_schema(entry, strict=True, **lengths)


def one_an_axis(entry: Schema) -> Schema:
    what = f"{entry['custom_error_message']}, or a list with one for each axis"
    schema = either(what, entry, list_of(entry, min_length=1, max_length=3))
    return schema | {"metadata": {"axes": True}}


def table_of(required: str = "", /, **keys: Schema) -> Schema:
    fields = {
        key: core.typed_dict_field(schema, required=key in required.split())
        for key, schema in keys.items()
    }
    return core.typed_dict_schema(fields, extra_behavior="forbid")


def named_tables(entry: Schema) -> Schema:
    """A table whose keys are the user's own names."""
    return core.dict_schema(core.str_schema(), entry)


NUMBER = number()
POSITIVE = number("a number above 0", gt=0)
TEXT = expect("text in quotes", core.str_schema(strict=True))
FLAG = expect("true or false", core.bool_schema(strict=True))
VALUE = either("a finite number, or a formula in quotes", NUMBER, TEXT)
SCALAR = either(
    "a number, text, true or false",
    core.bool_schema(strict=True),
    whole(-(2**63), 2**63 - 1),
    NUMBER,
    TEXT,
)
_GROUP = core.union_schema([TEXT, whole(-(2**63), 2**63 - 1)])
PLACE = {
    "on": either(
        "a group's name or number, or a list of them", _GROUP, list_of(_GROUP, min_length=1)
    ),
    "where": expect('a condition in quotes, such as "x == 0"', core.str_schema(strict=True)),
}
