"""Checking a problem's tables against the schema, with messages that give the remedy."""

import json
import reprlib
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic_core import ErrorDetails, SchemaValidator, ValidationError

from app.problem.formula.syntax import comma_hint
from app.problem.schema import PROBLEM
from app.problem.synonyms import suggest_keyword
from app.problem.value_types import Schema
from app.support.errors import InputError

type Location = Sequence[str | int]


def dotted(location: Location) -> str:
    """A place in the file as messages show it, such as ``loads[0].on``."""
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).removeprefix(".")


def spelling(key: str, table: Schema) -> str:
    """A key as it is stored: a keyword in lower case, and a user's own name in its own case."""
    is_keyword = table["type"] == "typed-dict" or "metadata" in table
    return key.strip().lower() if is_keyword else unicodedata.normalize("NFC", key)


def schema_of(key: str | int, container: Schema, location: Location) -> Schema:
    """The schema of an entry of the table or list at `location`."""
    if container["type"] != "typed-dict":
        return container.get("items_schema") or container["values_schema"]
    if key not in container["fields"]:
        homes = [home for home, keys in _tables(PROBLEM, ()) if key in keys]
        elsewhere = f" '{key}' belongs {' or '.join(homes)}." if homes else ""
        raise InputError(
            f"is not a known key. {suggest_keyword(str(key), container['fields'])}{elsewhere}",
            dotted((*location, key)),
        )
    return container["fields"][key]["schema"]


def normalise(value: Any, schema: Schema = PROBLEM, location: Location = ()) -> Any:
    """`value` with its keys and keywords as the schema spells them. An unknown key is an error."""
    kind = schema["type"]
    if isinstance(value, dict) and kind in ("typed-dict", "dict"):
        table: dict[str, Any] = {}
        for written, entry in value.items():
            key = spelling(written, schema)
            if key in table:
                raise InputError(
                    "is given twice, in two spellings. Drop one.", dotted((*location, key))
                )
            table[key] = normalise(entry, schema_of(key, schema, location), (*location, key))
        return table
    if isinstance(value, list) and kind == "list":
        items = schema["items_schema"]
        return [normalise(entry, items, (*location, index)) for index, entry in enumerate(value)]
    if isinstance(value, str) and kind == "literal":
        return value.strip().lower()
    is_whole = schema.get("schema", {}).get("type") == "int"
    return int(value) if is_whole and isinstance(value, float) and value.is_integer() else value


def validate(document: dict[str, Any]) -> dict[str, Any]:
    """The normalised `document`, with each value of its proper type."""
    try:
        return _validator().validate_python(document)
    except ValidationError as errors:
        error = errors.errors(include_url=False)[0]
        raise InputError(_message(error), dotted(error["loc"])) from None


def split_comma_hint(values: Any) -> str:
    """The remedy for a list such as [0,16, 0,18], which decimal commas may have made too long."""
    for whole, digits in pairwise(values if isinstance(values, list | tuple) else ()):
        are_whole = all(isinstance(part, int | float) and part % 1 == 0 for part in (whole, digits))
        if are_whole and digits > 0:
            return comma_hint(f"{whole:.0f},{digits:.0f}"[:40])
    return ""


@cache
def _validator() -> SchemaValidator:
    return SchemaValidator(PROBLEM)


def _message(error: ErrorDetails) -> str:
    schema, location, given = PROBLEM, error["loc"], error["input"]
    for part in location:
        schema = schema_of(part, schema, ())
    if error["type"] == "missing":
        return f"is missing. Give {_expected(schema, location)}."
    if error["type"] == "literal_error":
        remedy = suggest_keyword(str(given), schema["expected"])
        return f"{_shown(given)} is not a valid choice. {remedy}"
    remedy = comma_hint(given) if isinstance(given, str) else split_comma_hint(given)
    if isinstance(given, str) and not remedy and "number" in error["msg"]:
        remedy = "Write a plain number, with no quotes or unit."
    return f"must be {_expected(schema, location)}, not {_shown(given)}. {remedy}".strip()


def _expected(schema: Schema, location: Location) -> str:
    match schema["type"]:
        case "literal":
            return f"one of {', '.join(schema['expected'])}"
        case "typed-dict":
            return f"a table with the keys {', '.join(schema['fields'])}"
        case "dict":
            return f"a table, under the header [{dotted(location)}]"
        case "list" if len(location) == 1:
            return f"tables, each under the header [[{location[0]}]] in double brackets"
        case "list":
            return "a list with a value for each axis, such as [1, 0]"
    return schema["custom_error_message"]


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, int) and abs(value) > 1e30:
        return "a number that large"
    return json.dumps(value) if isinstance(value, bool) else reprlib.repr(value)


def _tables(schema: Schema, location: Location) -> Iterator[tuple[str, list[str]]]:
    """Where each table with fixed keys stands, in words, and its keys."""
    if schema["type"] == "typed-dict":
        yield f"in {dotted(location)}" if location else "above the first table", [*schema["fields"]]
        for key, field in schema["fields"].items():
            yield from _tables(field["schema"], (*location, key))
    elif schema["type"] in ("dict", "list"):
        yield from _tables(schema_of(0, schema, ()), location)
