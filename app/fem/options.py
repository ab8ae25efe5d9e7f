"""PETSc's options: the user's, and those of one solver in PETSc's database."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import mpi4py.MPI  # noqa: F401  It must be loaded before PETSc.
from petsc4py import PETSc

from app.support.errors import InputError

type Options = Mapping[str, str | int | float | bool | None]

_PREFIXES = itertools.count()
#: The options of PETSC_OPTIONS that belong to a solver. PETSc itself reads all others.
_SOLVER_OPTIONS = ("ksp_", "pc_", "snes_", "mg_", "sub_", "mat_mumps_", "mat_cholmod_")


def chosen_options(given: Options) -> Options:
    """The solver's options from PETSC_OPTIONS, and over them those `given` in the problem file."""
    found = PETSc.Options().getAll()
    inherited = {name: found[name] or None for name in found if name.startswith(_SOLVER_OPTIONS)}
    return inherited | {name.lstrip("-"): value for name, value in given.items()}


class OptionScope:
    """The options of one solver, in PETSc's database until `close`: it reads some of them late."""

    def __init__(self, solver: Any, defaults: Options, chosen: Options):
        prefix = f"icered{next(_PREFIXES)}_"
        self._database = PETSc.Options()
        self._names = {name: prefix + name for name in {**defaults, **chosen}}
        for name, value in {**defaults, **chosen}.items():
            self._database[prefix + name] = value
        solver.setOptionsPrefix(prefix)
        with blame_options(chosen):
            solver.setFromOptions()

    def used(self) -> set[str]:
        """Those that PETSc has read so far."""
        return {name for name, full in self._names.items() if self._database.used(full)}

    def close(self) -> None:
        """Take the options out of the database."""
        for name in self._names.values():
            del self._database[name]
        self._names = {}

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
