"""From the tables of variables and correlations to what they describe."""

from collections.abc import Mapping

import numpy as np

from app.inputs import Marginal, RandomInputs
from app.inputs.nataf import Correlation
from app.problem import limits
from app.problem.distributions import read_marginal
from app.problem.names import Document, variable_sizes
from app.problem.value_types import Table
from app.reliability.limit_state import MAX_DIMENSION
from app.support.errors import InputError, blame, suggest

# What two correlated fields must agree in, with the defaults.
_KERNEL_KEYS = {
    "kernel": None,
    "smoothness": None,
    "length": None,
    "angle": 0,
    "domain": "mesh",
    "points": None,
}


def read_variables(document: Document, given: Mapping[str, Marginal]) -> RandomInputs:
    """The variables and all correlations, with no fields yet. Some are `given` as objects."""
    tables = document.get("variables", {})
    sizes = {name: size for name, size in variable_sizes(document).items() if size}
    inputs = RandomInputs(
        {
            name: given.get(name) or read_marginal(table, f"variables.{name}")
            for name, table in tables.items()
        },
        sizes,
        _correlations(document, sizes),
    )
    require_dimension(inputs)
    inputs.copula  # noqa: B018 - Fitting it checks the correlations.
    return inputs


def require_dimension(inputs: RandomInputs) -> None:
    """Refuse more standard normal inputs than the estimators take."""
    if inputs.dimension > MAX_DIMENSION:
        raise InputError(
            f"there are {inputs.dimension:,} random inputs in all, and the limit is "
            f"{MAX_DIMENSION:,}. Lower a `size`.",
            "variables",
        )


def _correlations(document: Document, sizes: Mapping[str, int]) -> tuple[Correlation, ...]:
    scalars = dict.fromkeys(name for name in document.get("variables", ()) if name not in sizes)
    fields = document.get("fields", {})
    pairs: dict[frozenset[str], Correlation] = {}
    for index, table in enumerate(document.get("correlations", ())):
        key, pair = f"correlations[{index}]", frozenset(table["between"])
        with blame(key=f"{key}.between"):
            for name in table["between"]:
                if name.split("[")[0] in sizes:
                    raise InputError(
                        f"'{name}' cannot be correlated: only variables with no `size` can."
                    )
                if name not in scalars and name not in fields:
                    valid = suggest(name, [*scalars, *fields])
                    raise InputError(f"'{name}' is not a variable or a field. {valid}")
            if not pair.isdisjoint(fields):
                _require_one_kernel(fields, *table["between"])
            if len(pair) == 1:
                raise InputError("names one variable twice. Name two different ones.")
            if pair in pairs:
                raise InputError(f"repeats the pair of {pairs[pair].key}. Keep one of them.")
        pairs[pair] = Correlation(tuple(table["between"]), table["value"], key)
    if len(frozenset().union(*pairs)) > limits.CORRELATED_VARIABLES:
        raise InputError(
            f"at most {limits.CORRELATED_VARIABLES:,} variables can be correlated. Use a field.",
            "correlations",
        )
    return tuple(pairs.values())


def _require_one_kernel(fields: Mapping[str, Table], first: str, second: str) -> None:
    if first not in fields or second not in fields:
        raise InputError(
            "a variable and a field cannot be correlated. Give them a common factor in the "
            "formulas that use them."
        )
    for key, default in _KERNEL_KEYS.items():
        ours, theirs = (np.asarray(fields[name].get(key, default)) for name in (first, second))
        if (ours.shape != theirs.shape and min(ours.size, theirs.size) > 1) or np.any(
            ours != theirs
        ):
            raise InputError(
                f"fields that are correlated need one kernel, but {first} and {second} differ in "
                f"`{key}`. Give both the same."
            )
