"""Exact derivatives of a formula by reverse-mode differentiation. Importing it loads autograd."""

from collections.abc import Callable, Mapping
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import make_vjp
from autograd.extend import defvjp, primitive
from autograd.numpy.numpy_vjps import unbroadcast_f
from autograd.tracer import getval, isbox

from app.mesh.spec import Array
from app.problem.formula.evaluation import Program, elementwise, run, structural

_spread = primitive(np.broadcast_to)
defvjp(
    _spread,
    lambda _, value, shape: unbroadcast_f(value, lambda g: np.where(np.isfinite(g), g, 0.0)),
)


def _guarded(operation: Callable[..., Any]) -> Callable[..., Any]:
    """`operation`, passing back 0 for each entry whose derivative is not finite.

    Such an entry lies in an unused branch, where the chain rule gives 0 times NaN, or on a cusp
    such as that of sqrt(x**2) at 0.
    """

    def apply(*operands: Any) -> Any:
        shape = np.broadcast_shapes(*(np.shape(getval(operand)) for operand in operands))
        return operation(*(_spread(value, shape) if isbox(value) else value for value in operands))

    return apply


_ELEMENTWISE = {name: _guarded(operation) for name, operation in elementwise(anp).items()}


def differentiate(program: Program, columns: Mapping[str, Array]) -> dict[str, Array]:
    """The derivative by each of `columns`, shape (n, size); NaN where the value is NaN."""
    ends = np.cumsum([column.shape[1] for column in columns.values()])
    parts = {
        name: np.s_[:, end - column.shape[1] : end]
        for (name, column), end in zip(columns.items(), ends, strict=True)
    }

    def evaluate(joined: Any) -> Any:
        values = {name: joined[part] for name, part in parts.items()}
        result = run(program, _ELEMENTWISE | structural(anp, values))
        # A formula of comparisons alone is not traced, which autograd would warn of.
        return result if isbox(result) else anp.where(True, result, joined[:, :1])

    pull_back, value = make_vjp(evaluate, np.hstack(list(columns.values())))
    gradient = np.where(np.isnan(value), np.nan, pull_back(np.ones_like(value)))
    return {name: gradient[part] for name, part in parts.items()}
