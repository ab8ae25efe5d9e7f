"""The names that a problem declares, and which of them each kind of formula may use."""

from collections.abc import Mapping
from typing import Any

from app.problem.formula import Formula, parse_formula
from app.problem.formula.scope import COORDINATES, RESERVED, Scope, identifier
from app.support.errors import InputError, blame

type Document = Mapping[str, Any]

_TABLES = ("constants", "variables", "fields", "responses")


def check_names(document: Document) -> None:
    """Each name must be one that a formula can hold, and mean one thing."""
    seen: dict[str, str] = {}
    for table in _TABLES:
        for name in document.get(table, {}):
            key, parsed = f"{table}.{name}", identifier(name)
            if not name.isidentifier() and table != "responses":
                raise InputError(
                    "cannot be used in a formula. A name has letters, digits and _, and does not "
                    "start with a digit.",
                    key,
                )
            if parsed in RESERVED:
                raise InputError(f"is a word that formulas reserve. Rename it: {name}_.", key)
            if parsed in COORDINATES and "mesh" in document:
                raise InputError(f"is a coordinate's name. Rename it: {name}0.", key)
            if parsed in seen:
                raise InputError(f"has the same name as {seen[parsed]}. Rename one of them.", key)
            seen[parsed] = key


def variable_sizes(document: Document) -> dict[str, int | None]:
    """Each variable's size; None for a scalar."""
    return {name: table.get("size") for name, table in document.get("variables", {}).items()}


def read_g(document: Document) -> Formula:
    """The limit state. Until a Python model has given its responses, any name may be one."""
    reason = "varies in space, so g cannot use it. Use a response that depends on it."
    spatial = (*document.get("fields", ()), *(COORDINATES if "mesh" in document else ()))
    scope = Scope(
        constants=document.get("constants", {}),
        sizes=variable_sizes(document) | dict.fromkeys(document.get("responses", ())),
        refused=dict.fromkeys(spatial, reason),
        is_open="python" in document.get("model", {}) and not document.get("responses"),
    )
    with blame(key="failure.g"):
        g = parse_formula(document["failure"]["g"], scope)
        if g.is_condition:
            raise InputError(
                "is a condition, but must be a margin: failure is g <= 0. For failure when "
                'stress > strength, write "strength - stress".'
            )
    return g


def value_scope(document: Document) -> Scope:
    """For the values of materials, supports and loads."""
    reason = "is a response, which comes out of the model and cannot go into it. Use it in g."
    return Scope(
        constants=document.get("constants", {}),
        sizes=variable_sizes(document) | dict.fromkeys((*document.get("fields", ()), *COORDINATES)),
        refused=dict.fromkeys(document.get("responses", ()), reason),
    )


def place_scope(document: Document) -> Scope:
    """For the condition `where`."""
    random = (name for table in _TABLES[1:] for name in document.get(table, ()))
    return Scope(
        constants=document.get("constants", {}),
        sizes=dict.fromkeys(COORDINATES),
        refused=dict.fromkeys(random, "is random, and a place cannot be. Use x, y, z, constants."),
    )
