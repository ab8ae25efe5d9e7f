"""From the tables of variables, correlations and fields to what they describe."""

from collections.abc import Mapping
from typing import Any

from app.inputs import Marginal, RandomInputs
from app.inputs.expansion.spectrum import Truncation
from app.inputs.field import FieldSpec
from app.inputs.kernels import Kernel
from app.inputs.nataf import Correlation
from app.problem import limits
from app.problem.distributions import read_marginal
from app.problem.names import Document, variable_sizes
from app.reliability.limit_state import MAX_DIMENSION
from app.support.errors import InputError, blame, suggest

type Table = Mapping[str, Any]


def read_variables(document: Document, given: Mapping[str, Marginal]) -> RandomInputs:
    """The variables with their correlations, and no fields yet. Some are `given` as objects."""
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


def read_fields(document: Document) -> dict[str, FieldSpec]:
    """Each field, not yet expanded."""
    tables = document.get("fields", {})
    return {name: _field(table, f"fields.{name}") for name, table in tables.items()}


def require_dimension(inputs: RandomInputs) -> None:
    """Refuse more standard normal inputs than the estimators take."""
    if inputs.dimension > MAX_DIMENSION:
        raise InputError(
            f"there are {inputs.dimension:,} random inputs in all, and the limit is "
            f"{MAX_DIMENSION:,}. Lower a `size`.",
            "variables",
        )


def as_tuple(value: Any) -> tuple:
    """A value that may be one entry or a list of them."""
    return tuple(value) if isinstance(value, list) else (value,)


def _correlations(document: Document, sizes: Mapping[str, int]) -> tuple[Correlation, ...]:
    scalars = dict.fromkeys(name for name in document.get("variables", ()) if name not in sizes)
    pairs: dict[frozenset[str], Correlation] = {}
    for index, table in enumerate(document.get("correlations", ())):
        key, pair = f"correlations[{index}]", frozenset(table["between"])
        with blame(key=f"{key}.between"):
            for name in table["between"]:
                if name.split("[")[0] in sizes or name in document.get("fields", ()):
                    raise InputError(
                        f"'{name}' cannot be correlated: only variables with no `size` can."
                    )
                if name not in scalars:
                    raise InputError(f"'{name}' is not a variable. {suggest(name, scalars)}")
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


def _field(table: Table, key: str) -> FieldSpec:
    domain = table.get("domain", "mesh")
    if "terms" in table and "variance" in table:
        raise InputError("has both terms and variance. Keep one of them.", key)
    if "points" in table and domain != "box":
        raise InputError(
            'applies only with domain = "box". Add that, or remove it.', f"{key}.points"
        )
    if table["kernel"] == "matern" and "smoothness" not in table:
        raise InputError(
            "is missing. The matern kernel needs one, such as 1.5.", f"{key}.smoothness"
        )
    if table["kernel"] != "matern" and "smoothness" in table:
        raise InputError("applies only to the matern kernel. Remove it.", f"{key}.smoothness")
    return FieldSpec(
        marginal=read_marginal(table, key),
        kernel=Kernel(table["kernel"], table.get("smoothness")),
        length=as_tuple(table["length"]),
        truncation=Truncation(
            **{name: table[name] for name in ("terms", "variance") if name in table}
        ),
        domain=domain,
        points=as_tuple(table["points"]) if "points" in table else None,
    )
