"""How a process starts: the settings of BLAS and MPI, its MPI world, and launches that went wrong.

This module does not import NumPy, since BLAS reads its settings when it loads.
"""

import os
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from app.support.errors import InputError

#: An ``mpi4py.MPI.Comm``, or None for a process on its own. mpi4py need not be installed.
type Comm = Any

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_RANK_VARIABLES = ("PMI_RANK", "PMI_ID", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "PALS_RANKID")


def prepare() -> None:
    """Ask for one BLAS thread, and an MPI that yields. What the user has set stays as it is."""
    threads = _chosen_threads() or "1"
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, threads)
    _prepare_mpi()


def _prepare_mpi() -> None:
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    # The wheel's UCX fails on some hosts' virtual devices. A real fabric keeps its transports.
    if Path(sys.prefix, "lib", "mpich").is_dir() and not Path("/dev/infiniband").exists():
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
    # Set-up's MPICH 5.0 can lose a message between hosts on UCX, if it is received from any source,
    # as PETSc's are. Then a solve that spans hosts hangs. On libfabric it does not.
    if Path(sys.prefix, "bin", "mpichversion").exists() and spans_hosts(os.environ):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def one_thread() -> AbstractContextManager[object]:
    """Hold the BLAS libraries that are loaded to one thread, or to the number that the user set.

    Each library reads only some of the variables, and conda-forge's OpenBLAS not even its own.
    """
    from threadpoolctl import threadpool_limits

    chosen = _chosen_threads() or ""
    return threadpool_limits(int(chosen) if chosen.isdecimal() else 1)


def _chosen_threads() -> str | None:
    return next(filter(None, map(os.environ.get, _THREAD_VARIABLES)), None)


def launched_world() -> Comm:
    """``COMM_WORLD`` if it has several ranks. MPI is started only if a launcher left its traces."""
    traces = any(name in os.environ for name in _RANK_VARIABLES) or _step_tasks(os.environ) > 1
    if not traces and "mpi4py.MPI" not in sys.modules:
        return None
    _prepare_mpi()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if max(_launched_ranks(os.environ), _step_tasks(os.environ)) == 1:
            return None
        raise InputError(
            f"Several ranks were started, but mpi4py cannot be loaded ({error}). Install it, or "
            "start one process."
        ) from None
    if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        return MPI.COMM_WORLD
    require_single_launch(os.environ)
    return None


def require_single_launch(variables: Mapping[str, str]) -> None:
    """Refuse to run alone if the environment `variables` show that others were started too."""
    if (ranks := _launched_ranks(variables)) > 1:
        raise InputError(
            f"The launcher started {ranks} ranks, but each of them is alone in its MPI world: the "
            "launcher belongs to another MPI than mpi4py does. Use the mpirun of mpi4py's MPI; "
            f"after `make setup` or with the wheels, that is {sys.prefix}/bin/mpirun."
        )
    chose_one = any(name in variables for name in _SIZE_VARIABLES)
    if (tasks := _step_tasks(variables)) > 1 and not chose_one:
        raise InputError(
            f"srun started {tasks} separate programs of one rank each, which would all do the same "
            "work. Use `srun --mpi=pmi2` (`srun --mpi=list` shows the choices) or mpirun. If "
            "separate runs are what you want, set SLURM_STEP_NUM_TASKS=1 in each task."
        )


def unused_tasks(variables: Mapping[str, str]) -> int:
    """The tasks of a Slurm job that stand idle because its script started no launcher."""
    launched = any(name in variables for name in (*_RANK_VARIABLES, "SLURM_STEP_ID"))
    return 0 if launched else _count(variables, "SLURM_NTASKS") - 1


def spans_hosts(variables: Mapping[str, str]) -> bool:
    """Whether MPICH's mpirun, or else srun, started ranks on several hosts."""
    if "MPI_LOCALNRANKS" in variables:
        return _count(variables, "MPI_LOCALNRANKS") < _launched_ranks(variables)
    return _count(variables, "SLURM_STEP_NUM_NODES") > 1


def _launched_ranks(variables: Mapping[str, str]) -> int:
    return _count(variables, *_SIZE_VARIABLES)


def _step_tasks(variables: Mapping[str, str]) -> int:
    """The tasks that srun started. A batch script's shell, or a terminal's, is just one."""
    if "SLURM_PTY_PORT" in variables:
        return 1
    in_step = "SLURM_STEP_ID" in variables or variables.get("SLURM_PROCID", "0") != "0"
    return _count(variables, "SLURM_STEP_NUM_TASKS", *(["SLURM_NTASKS"] if in_step else []))


def _count(variables: Mapping[str, str], *names: str) -> int:
    """The first of these variables that holds a number, or 1."""
    return next((int(variables[name]) for name in names if variables.get(name, "").isdecimal()), 1)
