"""The ``[responses]`` table."""

from app.fem.spec import Response
from app.problem.formula import Formula
from app.problem.model_schema import QUANTITIES, quantities, read_place
from app.problem.names import Document
from app.problem.random_tables import Table, as_tuple
from app.problem.value_types import NUMBER, PLACE, either, keyword, list_of, table_of, whole
from app.support.errors import InputError, suggest

RESPONSE = table_of(
    "quantity",
    quantity=keyword(QUANTITIES),
    at=either("a point, as a list of numbers", NUMBER, list_of(NUMBER)),
    sample=keyword(("point", "gauss-point")),
    **PLACE,
    reduce=keyword(("mean", "integral", "max", "min")),
    mode=whole(1, 100),
)


def read_responses(document: Document, formulas: dict[str, Formula]) -> tuple[Response, ...]:
    """Those of a built-in physics. The formulas that they hold are added to `formulas`."""
    tables = document["responses"].items()
    return tuple(_response(name, table, document, formulas) for name, table in tables)


def _response(
    name: str, table: Table, document: Document, formulas: dict[str, Formula]
) -> Response:
    key, quantity, kinds = f"responses.{name}", table["quantity"], quantities(document)
    if quantity not in kinds:
        raise InputError(
            f"'{quantity}' does not belong to the physics {document['model']['physics']}. "
            f"{suggest(quantity, kinds)}",
            f"{key}.quantity",
        )
    kind = kinds[quantity]
    valid: tuple[str, ...]
    if kind == "eigenvalue":
        valid, reason = ("mode",), f"{quantity}, which belongs to the whole part"
    elif kind == "total":
        valid, reason = ("on", "where"), f"{quantity}, a total `on` a support"
    elif "at" in table:
        valid, reason = ("at", "sample"), "a response `at` a point"
    elif "reduce" in table:
        valid, reason = ("on", "where", "reduce"), "a response that is reduced over a place"
    else:
        raise InputError("needs a point `at`, or `reduce`: mean, integral, max or min.", key)
    for other in table:
        if other not in ("quantity", *valid):
            raise InputError(f"does not apply to {reason}. Remove it.", f"{key}.{other}")
    place = None
    if "on" in valid:
        place = read_place(table, key, document, formulas, required=kind == "total")
    return Response(
        key=key,
        name=name,
        quantity=quantity,
        at=as_tuple(table["at"]) if "at" in table else None,
        sample=table.get("sample", "point"),
        place=place,
        reduce=table.get("reduce"),
        mode=table.get("mode", 1),
    )
