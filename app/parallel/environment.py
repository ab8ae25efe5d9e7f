"""The settings that BLAS and MPI read when they load. This module does not import NumPy."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


def prepare() -> None:
    """Ask for one BLAS thread, and an MPI that yields. What the user has set stays as it is."""
    threads = _chosen_threads() or "1"
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, threads)
    prepare_mpi()


def prepare_mpi() -> None:
    """The part of `prepare` that concerns MPI."""
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    # The wheel's UCX fails on some hosts' virtual devices. A real fabric keeps its transports.
    from_wheel = (Path(sys.prefix) / "lib" / "mpich").is_dir()
    if from_wheel and not Path("/dev/infiniband").exists():
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")


def one_thread() -> AbstractContextManager[object]:
    """Hold the BLAS libraries that are loaded to one thread, unless the user set a number."""
    if _chosen_threads():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _chosen_threads() -> str | None:
    return next(filter(None, map(os.environ.get, _THREAD_VARIABLES)), None)
