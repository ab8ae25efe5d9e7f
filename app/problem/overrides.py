"""Changing a problem's values from outside its file, as ``--set KEY=VALUE`` does."""

import copy
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from app.problem.reading import as_toml_values, parse_toml
from app.problem.schema import PROBLEM
from app.problem.validation import dotted, normalise, schema_of, spelling
from app.problem.value_types import Schema
from app.support.errors import InputError, blame, suggest

type Overrides = Mapping[str, Any] | Sequence[str]
type Location = tuple[str | int, ...]

# Setting a key removes those of the file that it would conflict with.
_DISPLACED = {
    "terms": ("variance",),
    "variance": ("terms",),
    "std": ("cv",),
    "cv": ("std",),
    "on": ("where", "at", "sample"),
    "where": ("on", "at", "sample"),
    "at": ("on", "where", "reduce"),
    ("domain", "mesh"): ("points",),
    ("kernel", "exponential"): ("smoothness",),
    ("kernel", "gaussian"): ("smoothness",),
}
# A new name in these tables is far more likely a slip than a wish.
_CLOSED = (("constants",), ("variables",), ("fields",))


def as_texts(overrides: Overrides) -> tuple[str, ...]:
    """Each override as KEY=VALUE."""
    if isinstance(overrides, Mapping):
        return tuple(f"{key}={_toml(value)}" for key, value in overrides.items())
    return (overrides,) if isinstance(overrides, str) else tuple(overrides)


def apply_overrides(document: dict[str, Any], texts: Sequence[str]) -> dict[str, Any]:
    """A copy of the normalised `document`, with each KEY=VALUE set in turn."""
    document = copy.deepcopy(document)
    done: set[Location] = set()
    for text in texts:
        key, equals, value = text.partition("=")
        try:
            with blame(key=key.strip()[:200]):
                if not equals or not value.strip():
                    raise InputError("needs a value, as in fields.E.terms=100.")
                done.add(_set(document, _parse_key(key), _parse_value(value.strip()), done))
        except InputError as error:
            raise InputError(error.message, f"--set {error.key}") from None
    return document


def override_at(key: str | None, texts: Sequence[str]) -> str | None:
    """The KEY of the last override that set the value at `key`, or a whole that holds it."""
    for text in reversed(texts):
        written = text.partition("=")[0].strip()
        parts = [part.lower() for part in _parse_key(written)]
        if re.findall(r"[^.\[\]]+", (key or "").lower())[: len(parts)] == parts:
            return written
    return None


def _toml(value: Any) -> str:
    value = as_toml_values(value)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if value is None:
        raise InputError("an override cannot be None. Give a value, or leave it out.")
    if isinstance(value, int | float):
        return repr(value).lower()
    return json.dumps(str(value), ensure_ascii=False)


def _parse_key(key: str) -> list[str]:
    try:
        nested = parse_toml(re.sub(r"\[\s*(\d+)\s*\]", r".\1", " ".join(key.split())) + " = 0")
    except InputError:
        nested = {}
    if not nested:
        raise InputError("is not a key. Join its parts with points, as in loads.0.traction.")
    parts = []
    while isinstance(nested, dict):
        ((part, nested),) = nested.items()
        parts.append(part)
    return parts


def _parse_value(text: str) -> Any:
    """A TOML value; anything else that is not quoted or bracketed is a word or a formula."""
    try:
        (value,) = parse_toml(f"value = {text}").values()
    except ValueError:
        if text[0] not in "[{\"'":
            return text
        raise InputError(
            f"{text[:200]} is not a TOML value. Words in a list or a table need quotes, which the "
            "shell must not take away: --set 'loads.0.traction=[\"q\", 0]'."
        ) from None
    return value


def _set(document: dict[str, Any], parts: list[str], value: Any, done: set[Location]) -> Location:
    container: Any = document
    schema: Schema = PROBLEM
    location: Location = ()
    for depth, part in enumerate(parts, 1):
        is_last = depth == len(parts)
        key = _entry(container, schema, part, location, creates=is_last)
        inner = _inner_schema(key, schema, location)
        if is_last:
            container[key] = normalise(value, inner, (*location, key))
            break
        if isinstance(container, dict):
            container.setdefault(key, [] if inner["type"] == "list" else {})
        container, schema, location = container[key], inner, (*location, key)
    if schema["type"] == "typed-dict":
        for other in _DISPLACED.get(key) or _DISPLACED.get((key, str(container[key])), ()):
            if (*location, other) not in done:
                container.pop(other, None)
    return (*location, key)


def _inner_schema(key: str | int, schema: Schema, location: Location) -> Schema:
    if schema["type"] in ("typed-dict", "dict", "list"):
        return schema_of(key, schema, location)
    return schema  # An entry of a value that may be a list; it is checked with the whole.


def _entry(container: Any, schema: Schema, part: str, location: Location, *, creates: bool) -> Any:
    """The key or the index that `part` names in the container at `location`."""
    if isinstance(container, list):
        if part not in map(str, range(len(container))):
            valid = f"from 0 to {len(container) - 1}" if container else "but the file has none"
            raise InputError(f"{dotted(location)} needs an entry's index, {valid}; not '{part}'.")
        return int(part)
    if not isinstance(container, dict) or schema["type"] not in ("typed-dict", "dict"):
        raise InputError(f"{dotted(location)} has no parts. Set it as a whole.")
    key = spelling(part, schema)
    if schema["type"] == "dict" and key not in container and (location in _CLOSED or not creates):
        raise InputError(f"'{key}' is not in [{dotted(location)}]. {suggest(key, container)}")
    return key
