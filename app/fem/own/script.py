"""From the user's file to a `System`, with its errors reported by file and line."""

import sys
import traceback
import types
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from app.fem.bindings import Binding, Sample
from app.fem.compiling import compile_expression
from app.fem.domain import Domain, total
from app.fem.own.context import Context
from app.fem.own.supports import Fixed, prescribe
from app.fem.responses import Integral, Output
from app.fem.spec import ModelSpec
from app.fem.system import Equation, System
from app.fem.terms import Form
from app.mesh.reference import node_positions
from app.mesh.spec import Array, Expression
from app.support.errors import InputError, RunError, suggest

_MODULE = "icered_user_model"


@dataclass(frozen=True)
class Definition:
    """What the user's function returns, as a dictionary with these keys."""

    unknown: fem.Function
    residual: ufl.Form
    responses: Mapping[str, ufl.Form | Output]
    supports: Sequence[Fixed | fem.DirichletBC] = ()
    outputs: Mapping[str, Any] = field(default_factory=dict)


@contextmanager
def blame_script(path: Path) -> Iterator[None]:
    """Turn any error into an `InputError` that names the last line of `path` that it passed."""
    try:
        yield
    except (RunError, MemoryError):
        raise
    except (Exception, SystemExit, ufl.algorithms.check_arities.ArityMismatch) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        message = f"{type(error).__name__}: {error}"
        if isinstance(error, SyntaxError) and error.filename == str(path):
            lines, message = [error.lineno], f"SyntaxError: {error.msg}"
        elif isinstance(error, InputError):
            if not lines and error.key:
                raise
            message = error.message
        key = f"line {lines[-1]}" if lines else None
        raise InputError(
            message if len(message) < 900 else f"{message[:900]}...", key, path
        ) from None


def run_script(spec: ModelSpec, domain: Domain) -> System:
    """The system that the user's function defines."""
    assert spec.python is not None
    if spec.materials or spec.supports or spec.loads or spec.responses or spec.thickness:
        raise InputError(
            "the Python function gives the materials, supports, loads and responses. Remove "
            "those tables, and the thickness.",
            "model.python",
        )
    context = Context(spec, domain)
    inputs = dict(context.inputs)
    definition = _call(*spec.python, context)
    unknown, residual = definition.unknown, context.terms(definition.residual)
    terms = list(residual)
    supports = prescribe(domain, definition.supports, unknown, inputs.values())
    read = [support.value.coefficients for support in supports]
    responses = {}
    for name, response in definition.responses.items():
        if isinstance(response, Output):
            read.append(list(response.coefficients))
        else:
            terms += (parts := context.terms(response))
            response = Integral(parts, context.point_of(response))
        responses[name] = response
    forms = [term for term in terms if isinstance(term, Form)]  # The others have their integrands.
    read += [[each for each in inputs.values() if form.depends_on(each)] for form in forms]
    positions = node_positions(domain.whole.cell_type, domain.whole.degree)
    for output in definition.outputs.values():
        compile_expression(output, positions)
    return System(
        equations=[Equation(unknown=unknown, residual=residual, supports=supports)],
        responses=responses,
        bindings=[_bind(spec, domain, name, function) for name, function in inputs.items()],
        state=partial(_state, domain, definition.outputs or {"solution": unknown}),
        warnings=list(dict.fromkeys(context.warnings)),
        notes=[
            f"the residual, supports and responses of {spec.python[0].name} have no derivative by "
            f"{name}. If they should, use model.inputs['{name}'] in UFL: values that are taken "
            "from it while building stay at the median."
            for name, function in inputs.items()
            if function not in set().union(*read)
        ],
    )


@dataclass(frozen=True)
class _Name:
    """An input by itself, as much of an `Expression` as a binding needs."""

    text: str

    @property
    def names(self) -> frozenset[str]:
        return frozenset([self.text])


def _bind(spec: ModelSpec, domain: Domain, name: str, function: fem.Function) -> Binding:
    rows = np.arange(len(function.x.array))
    points = np.zeros((len(rows), domain.whole.dimension))
    if name in spec.fields:
        points = domain.coordinates(function.function_space)
    expression = cast(Expression, _Name(name))
    return Binding(key=name, expression=expression, coefficient=function, rows=rows, points=points)


def _state(domain: Domain, outputs: Mapping[str, Any], _: Sample) -> dict[str, Array]:
    """The user's outputs at the mesh's nodes, as the mean over the cells that share each."""
    whole, cells = domain.whole, domain.cells
    positions = node_positions(whole.cell_type, whole.degree)
    counts = np.bincount(whole.cells.ravel())
    state = {}
    for name, output in outputs.items():
        values = compile_expression(output, positions).eval(domain.mesh, np.arange(len(cells)))
        sums = np.zeros((len(whole.points), *values.shape[2:]))
        np.add.at(sums, whole.cells[cells], values)
        means = total(domain.comm, sums).reshape(len(sums), -1) / counts[:, None]
        state[name] = means if sums.ndim > 1 else means[:, 0]
    return state


def _call(path: Path, function: str, context: Context) -> Definition:
    """Call the user's `function`, and check what it returns. Their folder is on the path."""
    module = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.modules[_MODULE] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
        known = [
            name for name, value in vars(module).items() if isinstance(value, types.FunctionType)
        ]
        if not callable(getattr(module, function, None)):
            raise InputError(f"has no function {function!r}. {suggest(function, known)}")
        return _definition(getattr(module, function)(context), function)
    finally:
        sys.path.remove(str(path.parent))
        del sys.modules[_MODULE]


def _definition(returned: Any, function: str) -> Definition:
    keys = [entry.name for entry in fields(Definition)]
    if not isinstance(returned, Mapping):
        raise InputError(f"{function} must return a dictionary with the keys {', '.join(keys)}.")
    for key in returned.keys() - keys:
        raise InputError(f"{function} returns the unknown key {key!r}. {suggest(str(key), keys)}")
    for entry in fields(Definition):
        if entry.name not in returned and entry.default is entry.default_factory is MISSING:
            raise InputError(f"the dictionary that {function} returns lacks {entry.name!r}.")
    definition = Definition(**returned)
    _check_equation(definition)
    _check_results(definition)
    return definition


def _check_equation(definition: Definition) -> None:
    unknown, residual = definition.unknown, definition.residual
    if not isinstance(unknown, fem.Function):
        raise InputError("'unknown' must be a dolfinx.fem.Function, such as model.unknown().")
    if not (
        isinstance(residual, ufl.Form)
        and [v.ufl_function_space() for v in residual.arguments()] == [unknown.function_space]
        and unknown in residual.coefficients()
    ):
        raise InputError(
            "'residual' must be a UFL form F(u; v) of the unknown itself (not a TrialFunction) "
            "and a TestFunction of its space, such as inner(grad(u), grad(v)) * model.dx()."
        )
    supports = definition.supports
    if not isinstance(supports, list | tuple) or not all(
        isinstance(support, Fixed | fem.DirichletBC) for support in supports
    ):
        raise InputError("'supports' must be a list of model.fix(...) or dolfinx.fem.DirichletBC.")


def _check_results(definition: Definition) -> None:
    if not isinstance(definition.responses, Mapping) or not definition.responses:
        raise InputError("'responses' must be a dictionary with at least one named response.")
    for name, response in definition.responses.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"{name!r} cannot name a response: use letters, digits and _.")
        is_total = isinstance(response, ufl.Form) and not (response.arguments() or response.empty())
        if not (is_total or isinstance(response, Output)):
            raise InputError(
                f"the response {name!r} must be model.at(expression, point), "
                "model.max(expression), model.min(expression), or an integral with no test "
                "function, such as u[0] * model.ds('right')."
            )
    outputs = definition.outputs
    if not isinstance(outputs, Mapping) or not all(
        isinstance(output, ufl.core.expr.Expr) for output in outputs.values()
    ):
        raise InputError("'outputs' must be a dictionary of UFL expressions.")
