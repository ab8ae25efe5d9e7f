"""What a run records of where it came from: the problem, the user's code, and the libraries."""

import hashlib
import inspect
import platform
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from types import CodeType
from typing import TYPE_CHECKING, Any

from app.reliability.result import plain

if TYPE_CHECKING:
    from app.problem import Problem

_SOLVER_MODULES = ("dolfinx", "petsc4py", "mpi4py")


def versions(*, with_mesh: bool) -> dict[str, str]:
    """The versions of what took part. No module is imported for the sake of its version."""
    modules = ("numpy", "scipy", *(_SOLVER_MODULES if with_mesh else ()))
    found = {
        "icered": _installed("icered"),
        "python": platform.python_version(),
        **{name: getattr(sys.modules.get(name), "__version__", None) for name in modules},
        "gmsh": _installed("gmsh") if with_mesh else None,
    }
    return {name: str(version) for name, version in found.items() if version}


@cache
def _installed(distribution: str) -> str | None:
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return metadata.version(distribution)
    return None


def describe_problem(problem: "Problem") -> dict[str, Any]:
    """A result's ``problem``."""
    return plain(
        {
            "title": problem.title,
            "description": problem.description,
            "file": problem.path and str(problem.path),
            "overrides": problem.overrides,
            "document": problem.document,
            "fingerprint": problem.fingerprint(),
        }
    )


def code_digest(functions: Iterable[Callable[..., Any]]) -> dict[str, str]:
    """A digest of the functions' code, under the name of the Python whose bytecode it is.

    It covers the floats and the functions of the same module that they refer to. Other data is
    left out, since it is as often a counter, a cache or a scratch folder as a part of the model.
    """
    seen: set[CodeType] = set()
    parts = [part for function in functions for part in _parts(function, None, seen)]
    digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
    return {str(sys.implementation.cache_tag): digest} if parts else {}


def _parts(item: object, module: str | None, seen: set[CodeType]) -> Iterator[object]:
    """What counts of `item`. A function counts only if it is of `module`, or there is none yet."""
    inner: list[object] = []
    if isinstance(item, float):
        yield item
    elif isinstance(item, partial):
        inner = [item.func, *item.args, *item.keywords.values()]
    elif inspect.ismethod(item):
        inner = [item.__func__, *getattr(item.__self__, "__dict__", {}).values()]
    elif inspect.isfunction(item):
        if module in (None, item.__module__) and item.__code__ not in seen:
            seen.add(item.__code__)
            module, inner = item.__module__, list(item.__defaults__ or ())
            for code in _nested(item.__code__):
                numbers = [each for each in code.co_consts if isinstance(each, int | float)]
                yield code.co_code, code.co_names, numbers
                inner += map(item.__globals__.get, code.co_names)
            for cell in item.__closure__ or ():
                with suppress(ValueError):  # An empty cell.
                    inner.append(cell.cell_contents)
    elif module is None and callable(item) and inspect.ismethod(item.__call__):
        inner = [item.__call__]
    for each in inner:
        yield from _parts(each, module, seen)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
