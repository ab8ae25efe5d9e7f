"""Compiling UFL once, in a cache that survives many ranks at a time and killed runs."""

import importlib.machinery
import os
import shutil
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI  # isort: skip  It must be loaded before DOLFINx.

import cffi
import ffcx.naming
import ufl
from dolfinx import fem

from app.mesh.spec import Array
from app.support.cache import cached, digest
from app.support.errors import RunError

_SEAL = "complete"
_FLAGS = ["-O2", "-g0"]


def compile_form(form: ufl.Form) -> fem.Form:
    """`fem.form` through the cache. Ranks do not communicate, so any one may call it alone."""
    return _cached(
        form.signature(),
        lambda options: fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF),
    )


def compile_expression(expression: ufl.core.expr.Expr, positions: Array) -> fem.Expression:
    """`fem.Expression` at reference `positions` (p, dimension), through the cache."""
    return _cached(
        ffcx.naming.compute_signature([(expression, positions)], ""),
        lambda options: fem.Expression(expression, positions, MPI.COMM_SELF, jit_options=options),
    )


def _cached[T](signature: str, build: Callable[[dict[str, Any]], T]) -> T:
    """Each form has a folder of its own, which counts only once it is sealed with a checksum."""

    def build_in(folder: Path) -> T:
        return build({"cache_dir": folder, "timeout": 1, "cffi_extra_compile_args": _FLAGS})

    def load(folder: Path) -> T | None:
        with suppress(ImportError, OSError):
            if (folder / _SEAL).read_bytes() == _checksum(folder).encode():
                return build_in(folder)
        return None

    def make(folder: Path) -> T:
        if not shutil.which("gcc"):  # conda brings one, but its environment may not be activated.
            os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), f"{sys.prefix}/bin"])
        try:
            compiled = build_in(folder)
            (folder / _SEAL).write_text(_checksum(folder))
        except (cffi.VerificationError, ImportError, OSError) as error:
            raise RunError(
                f"could not compile a finite-element form in {folder.parent} ({error}). This needs "
                "a C compiler, Python's headers and free space there; XDG_CACHE_HOME moves the "
                "folder."
            ) from error
        return compiled

    name = digest(signature, ffcx.__version__, importlib.machinery.EXTENSION_SUFFIXES[0], _FLAGS)
    return cached("forms", name, load=load, make=make)


def _checksum(folder: Path) -> str:
    return str([zlib.crc32(path.read_bytes()) for path in sorted(folder.glob("*.so"))])
