"""Running the user's file, and reporting its errors by file and line."""

import sys
import traceback
import types
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem

from app.fem.custom.context import Context
from app.fem.custom.supports import Fixed
from app.support.errors import InputError, RunError, suggest

_MODULE = "icered_user_model"


@dataclass(frozen=True)
class Definition:
    """What the user's function returns, as a dictionary with these keys."""

    unknown: fem.Function
    residual: ufl.Form
    responses: Mapping[str, ufl.Form]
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


def run_script(path: Path, function: str, context: Context) -> Definition:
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
        if not isinstance(response, ufl.Form) or response.arguments() or response.empty():
            raise InputError(
                f"the response {name!r} must be model.at(expression, point), or an integral with "
                "no test function, such as u[0] * model.ds('right')."
            )
    outputs = definition.outputs
    if not isinstance(outputs, Mapping) or not all(
        isinstance(output, ufl.core.expr.Expr) for output in outputs.values()
    ):
        raise InputError("'outputs' must be a dictionary of UFL expressions.")
