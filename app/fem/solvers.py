"""What all solvers share: their tolerance, and PETSc's options."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import mpi4py.MPI  # noqa: F401  It must be loaded before PETSc.
from petsc4py import PETSc

from app.support.errors import InputError

type Options = Mapping[str, str | int | float | bool]

DEFAULT_TOLERANCE = 1e-8
#: With a factor as the preconditioner, the norm that is tested is close to the true error.
FACTOR_TOLERANCE = 1e-7

_PREFIXES = itertools.count()


def factor_options(kind: str) -> dict[str, Any]:
    """The options of a sparse direct solver, ``lu`` or ``cholesky``, that works in parallel."""
    options = {"pc_type": kind}
    if PETSc.Sys.hasExternalPackage("mumps"):
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": "60"}
    return options


class OptionScope:
    """The options of one solver, in PETSc's database until `close`: it reads some of them late."""

    def __init__(self, solver: Any, defaults: Options, chosen: Options | None = None):
        prefix = f"icered{next(_PREFIXES)}_"
        self._chosen = {name.lstrip("-"): value for name, value in (chosen or {}).items()}
        self._options = {**defaults, **self._chosen}
        self._database = PETSc.Options(prefix)
        for name, value in self._options.items():
            self._database[name] = value
        solver.setOptionsPrefix(prefix)
        with blame_options(self._chosen):
            solver.setFromOptions()

    def notes(self) -> list[str]:
        """A note on those of the user's options that PETSc has not read."""
        unused = [name for name in self._chosen if not self._database.used(name)]
        if not unused:
            return []
        return [
            f"solver.petsc: PETSc did not use {', '.join(unused)}. Check the spelling, and that "
            "the option belongs to the chosen solver."
        ]

    def close(self) -> None:
        """Take the options out of the database."""
        for name in self._options:
            del self._database[name]
        self._options = {}

    def __del__(self) -> None:
        if not PETSc.Sys.isFinalized():
            self.close()


@contextmanager
def blame_options(chosen: Options) -> Iterator[None]:
    """If the user has `chosen` options, report an error of PETSc's as one of theirs."""
    try:
        yield
    except PETSc.Error as error:
        if not chosen:
            raise
        lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()]
        said = " ".join(line for line in lines if line and "() at " not in line)
        raise InputError(f"PETSc refuses these options: {said}", "solver.petsc") from None
