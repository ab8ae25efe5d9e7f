"""Checking a problem's tables against the schema, with messages that give the remedy."""

import json
import re
import reprlib
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic_core import ErrorDetails, SchemaValidator, ValidationError

from app.problem.schema import PROBLEM
from app.problem.value_types import Schema
from app.problem.vocabulary import comma_hint, our_spelling, suggest_keyword
from app.support.errors import InputError

type Location = Sequence[str | int]


def dotted(location: Location) -> str:
    """A place in the file as messages show it, such as ``loads[0].on``."""
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    return "".join(parts).removeprefix(".")


def spelling(key: str, table: Schema) -> str:
    """A key as it is stored: a keyword in our spelling, and a user's own name in its own case."""
    if table["type"] == "typed-dict":
        return our_spelling(key, table["fields"])
    return key.strip().lower() if "metadata" in table else unicodedata.normalize("NFC", key)


def schema_of(key: str | int, container: Schema, location: Location) -> Schema:
    """The schema of an entry of the table or list at `location`."""
    if container["type"] != "typed-dict":
        return container.get("items_schema") or container["values_schema"]
    if key not in container["fields"]:
        homes = [home for home, keys in _tables(PROBLEM, ()) if key in keys]
        homes = [] if key == "variance" else homes  # A field's is the share that its terms hold.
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
    return _plain(value, schema)


def _plain(value: Any, schema: Schema) -> Any:
    """A keyword in our spelling, 5% as 0.05 and 1e4 as a whole number, as the schema asks."""
    marks = schema.get("metadata", {})
    if isinstance(value, str):
        if choices := schema.get("expected") or marks.get("choices"):
            return our_spelling(value, choices)
        percent = "percent" in marks and re.fullmatch(r"([-+]?\d+\.?\d*) ?%", value.strip())
        return float(f"{percent[1]}e-2") if percent else value
    inner = schema.get("schema", {})
    if "axes" in marks:
        entry = inner["choices"][0]
        return (
            [_plain(v, entry) for v in value] if isinstance(value, list) else _plain(value, entry)
        )
    is_whole = inner.get("type") == "int" and isinstance(value, float) and value.is_integer()
    return int(value) if is_whole else value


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
    remedy = _remedy(given, schema, location)
    return f"must be {_expected(schema, location)}, not {_shown(given)}. {remedy}".strip()


def _remedy(given: Any, schema: Schema, location: Location) -> str:
    """For a value of the wrong type or size, where it is clear what went wrong."""
    if isinstance(given, int | float) and "percent" in schema.get("metadata", {}):
        return f"For {given:g}%, write {given / 100:g}." if 1 < given <= 100 else ""
    if not isinstance(given, str):
        return split_comma_hint(given)
    if comma_hint(given) or "number" not in schema.get("custom_error_message", ""):
        return comma_hint(given)
    if location[-1] == "std" and given.strip().endswith("%"):
        return "A share of the mean is a `cv`."
    is_trend = location[0] == "fields" and location[-1] == "mean" and re.search(r"\b[xyz]\b", given)
    if is_trend:
        return "Put a trend into the formula that uses the field: E * (1 - 0.1 * y)."
    return "Write a plain number, with no quotes or unit."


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
