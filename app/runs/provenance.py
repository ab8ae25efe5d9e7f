"""What a result records of where it came from."""

import platform
import sys
from contextlib import suppress
from functools import cache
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


def describe_problem(problem: "Problem") -> dict[str, Any]:
    """A result's ``problem``."""
    return plain(
        {
            "title": problem.title,
            "description": problem.description,
            "file": str(problem.path),
            "overrides": problem.overrides,
            "document": problem.document,
            "fingerprint": problem.fingerprint(),
        }
    )


@cache
def _installed(distribution: str) -> str | None:
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return metadata.version(distribution)
    return None
