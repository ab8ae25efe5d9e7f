"""The ``[responses]`` table: quantities, or formulas of them, at a point or over a place.

The model gives each quantity at its evaluation points. The formula and the reduction are applied
here, so that a strength never enters a solve, and each node of a `max` remains a margin.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from app.fem.spec import Response
from app.inputs import InputMap, RandomInputs
from app.mesh.spec import Array
from app.problem.formula import COORDINATES, Formula, parse_formula
from app.problem.model_schema import QUANTITIES, quantities, read_place
from app.problem.names import Document, value_scope
from app.problem.value_types import (
    NUMBER,
    PLACE,
    TEXT,
    Table,
    as_tuple,
    either,
    keyword,
    list_of,
    table_of,
    whole,
)
from app.support.errors import InputError, blame, suggest

if TYPE_CHECKING:
    from app.fem.model import Model

RESPONSE = table_of(
    quantity=keyword(QUANTITIES),
    formula=TEXT,
    at=either("a point, as a list of numbers", NUMBER, list_of(NUMBER)),
    sample=keyword(("point", "gauss-point")),
    **PLACE,
    reduce=keyword(("mean", "integral", "max", "min")),
    mode=whole(1, 100),
)


def read_responses(document: Document, formulas: dict[str, Formula]) -> tuple[Response, ...]:
    """What a built-in physics must give. The formulas that they hold are added to `formulas`."""
    wanted = []
    for name, table in document["responses"].items():
        key = f"responses.{name}"
        if ("quantity" in table) == ("formula" in table):
            raise InputError("needs either a `quantity` or a `formula` of quantities.", key)
        response = _response(name, table, document, formulas)
        if "quantity" in table:
            wanted.append(response)
            continue
        with blame(key=f"{key}.formula"):
            formulas[f"{key}.formula"], read = _read_formula(table["formula"], document)
        response = replace(response, pointwise=True)
        wanted.append(replace(response, quantity=read[0] if read else None))
        wanted += [replace(response, name=f"{name}: {each}", quantity=each) for each in read[1:]]
    return tuple(wanted)


def _symbol(quantity: str) -> str:
    return quantity.replace("-", "_")


def _read_formula(text: str, document: Document) -> tuple[Formula, list[str]]:
    """A response's formula, and the quantities that it reads."""
    scope, kinds = value_scope(document), quantities(document)
    local = {_symbol(name): name for name, kind in kinds.items() if kind == "local"}
    whole = "has no value at a point. Give it a response of its own, and use that in g."
    refused = dict.fromkeys(scope.refused, "is a response. Use its quantity here, or use it in g.")
    refused |= {_symbol(name): whole for name, kind in kinds.items() if kind != "local"}
    for symbol, name in local.items():
        if name != symbol and re.search(rf"\b{name}\b", text):
            raise InputError(f"reads as a subtraction. In a formula, write {name} as {symbol}.")
    sizes = {**dict.fromkeys(local), **scope.sizes}
    formula = parse_formula(text, replace(scope, sizes=sizes, refused=refused))
    for symbol in sorted(local.keys() & (formula.names | formula.constants)):
        if symbol in scope.sizes or symbol in scope.constants:
            raise InputError(f"'{symbol}' is a quantity, and also your own name. Rename yours.")
    return formula, [name for symbol, name in local.items() if symbol in formula.names]


def _response(
    name: str, table: Table, document: Document, formulas: dict[str, Formula]
) -> Response:
    key, quantity, kinds = f"responses.{name}", table.get("quantity"), quantities(document)
    if quantity and quantity not in kinds:
        raise InputError(
            f"'{quantity}' does not belong to the physics {document['model']['physics']}. "
            f"{suggest(quantity, kinds)}",
            f"{key}.quantity",
        )
    kind = kinds[quantity] if quantity else "local"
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
        if other not in ("quantity", "formula", *valid):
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


@dataclass(frozen=True, eq=False)
class BuiltResponse:
    """A response on a built model, whose P values are given to it as `values`.

    Attributes:
        formula: Of the names in `columns`, the inputs and the coordinates; None for one quantity.
        columns: Where each quantity stands among the model's values.
        points: The p evaluation points, shape (p, dimension), if it has a place.
        weights: Those of a mean or an integral, shape (p,).
        extreme: 1 for the highest value over the points, -1 for the lowest, or else 0.
        inputs: The variables, and the formula's fields at the points.
    """

    formula: Formula | None
    columns: Mapping[str, slice]
    points: Array | None
    weights: Array | None
    extreme: int
    inputs: InputMap

    @property
    def size(self) -> int:
        """The number of evaluation points, p."""
        columns = next(iter(self.columns.values()))
        return columns.stop - columns.start

    def at_points(self, values: Array, samples: Array) -> Array:
        """From the model's values (n, P) at standard normal `samples` (n, d) to shape (n, p)."""
        if self.formula is None:
            return values[:, next(iter(self.columns.values()))]
        found = self.formula.entries(self._arguments(self.formula, values, samples))
        return np.broadcast_to(found, (len(samples), self.size))

    def reduced(self, at_points: Array) -> Array:
        """From shape (n, p) to the response, shape (n,)."""
        if self.weights is not None:
            return at_points @ self.weights
        return at_points.min(axis=1) if self.extreme < 0 else at_points.max(axis=1)

    def reduction(self, at_points: Array) -> Array:
        """The derivative of `reduced` by the values at the points, (p,), for one sample."""
        if self.weights is not None:
            return self.weights
        return (np.arange(self.size) == np.argmax(self.extreme * at_points)).astype(float)

    def pull_back(
        self, weights: Array, values: Array, sample: Array
    ) -> tuple[list[tuple[slice, Array]], Array]:
        """The chain rule for r weighted sums over the points, at one sample.

        Args:
            weights: Shape (r, p).
            values: The model's, shape (P,).
            sample: Shape (d,).

        Returns:
            The derivatives (r, p) by some columns of the model's values, and those by the sample
            with these values held, (r, d).
        """
        direct = np.zeros((len(weights), len(sample)))
        if self.formula is None:
            return [(columns, weights) for columns in self.columns.values()], direct
        nodes = np.flatnonzero(weights.any(axis=0))
        if not len(nodes):
            return [], direct
        arguments = self._arguments(self.formula, values[None], sample[None])
        variables = self.inputs.inputs.variables
        partials = self.formula.partials(
            {
                name: np.repeat(value, len(nodes), axis=0) if name in variables else value[0, nodes]
                for name, value in arguments.items()
            }
        )
        by_name = {}
        for name, slopes in partials.items():
            if name in variables:
                by_name[name] = weights[:, nodes] @ slopes
            else:
                by_name[name] = np.zeros(weights.shape)
                by_name[name][:, nodes] = weights[:, nodes] * slopes
        if inputs := by_name.keys() & {*variables, *self.inputs.tables}:
            direct = self.inputs.pull_back(sample, by_name, inputs)
        quantities = (name for name in self.columns if name in by_name)
        return [(self.columns[name], by_name[name]) for name in quantities], direct

    def _arguments(self, formula: Formula, values: Array, samples: Array) -> dict[str, Array]:
        """Shape (n, p) or (1, p) for what varies in space."""
        assert self.points is not None
        axes = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1]))).T
        known = {name: values[:, columns] for name, columns in self.columns.items()}
        known |= dict(zip(COORDINATES, axes[:, None], strict=True))
        known |= self.inputs.values(samples, formula.names)
        return {name: known[name] for name in formula.names}


def build_responses(
    model: "Model",
    wanted: tuple[Response, ...],
    formulas: Mapping[str, Formula],
    inputs: RandomInputs,
) -> dict[str, BuiltResponse]:
    """By name: those that `read_responses` gave as `wanted`, or else a Python model's own."""
    parts: dict[str, dict[str, str]] = {}
    for each in wanted:
        symbols = parts.setdefault(each.key.removeprefix("responses."), {})
        symbols[_symbol(each.quantity or "")] = each.name
    built = {}
    for name, symbols in (parts or {name: {"": name} for name in model.evaluation}).items():
        formula, place = formulas.get(f"responses.{name}.formula"), model.evaluation[name]
        fields = [each for each in inputs.fields if formula and each in formula.names]
        built[name] = BuiltResponse(
            formula=formula,
            columns={symbol: model.evaluation[each].columns for symbol, each in symbols.items()},
            points=place.points,
            weights=place.weights,
            extreme={"max": 1, "min": -1}.get(place.reduce or "", 0),
            inputs=inputs.at({} if place.points is None else dict.fromkeys(fields, place.points)),
        )
    return built
