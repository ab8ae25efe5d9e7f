"""The environment that a run sets, and the launches that it refuses."""

import os

import pytest

from app.parallel.launcher import prepare, require_single_launch, spans_hosts, unused_tasks
from app.parallel.layout import check_group_size
from app.support.errors import InputError

BATCH_SHELL = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = BATCH_SHELL | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4"}


@pytest.mark.parametrize(("given", "threads"), [({}, "1"), ({"OMP_NUM_THREADS": "4"}, "4")])
def test_blas_gets_one_thread_unless_the_user_chose(monkeypatch, given, threads):
    monkeypatch.setattr(os, "environ", dict(given))
    prepare()
    assert os.environ["OPENBLAS_NUM_THREADS"] == os.environ["OMP_NUM_THREADS"] == threads


def test_what_the_command_line_needs_first_loads_no_numpy(python):
    code = "import sys, app.parallel.launcher, app.parallel.signals; print(*sys.modules)"
    loaded = python("-c", code).stdout.split()
    assert "app.parallel.signals" in loaded and "numpy" not in loaded


def test_plain_srun_is_caught():
    with pytest.raises(InputError, match="--mpi=pmi2"):
        require_single_launch(STEP)


def test_the_launcher_of_another_mpi_is_caught():
    with pytest.raises(InputError, match="another MPI"):
        require_single_launch({"OMPI_COMM_WORLD_SIZE": "4"})


@pytest.mark.parametrize(
    ("variables", "idle"),
    [
        ({}, 0),
        (BATCH_SHELL, 3),
        (STEP | {"SLURM_STEP_NUM_TASKS": "1"}, 0),
        (STEP | {"SLURM_PTY_PORT": "4000"}, 0),
        (STEP | {"PMI_SIZE": "1", "PMI_RANK": "0"}, 0),
    ],
)
def test_one_process_may_run_inside_an_allocation(variables, idle):
    require_single_launch(variables)
    assert unused_tasks(variables) == idle


def test_a_launch_on_several_hosts_is_told_from_one_on_a_single_host():
    assert spans_hosts({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "3"})
    assert spans_hosts(STEP | {"PMI_SIZE": "4", "SLURM_STEP_NUM_NODES": "2"})
    assert not spans_hosts({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "4"})
    assert not spans_hosts(STEP | {"PMI_SIZE": "4", "SLURM_STEP_NUM_NODES": "1"})


@pytest.mark.parametrize("size", [0, -2, 4, 7, 2.0, True, "2", None])
def test_a_group_size_must_divide_the_ranks(size):
    with pytest.raises(InputError, match="1 or 2 or 3 or 6"):
        check_group_size(size, 6)


def test_petsc_does_not_take_the_signals_when_it_loads(python):
    code = """
import signal
from app.parallel import signals
signals.catch()
from mpi4py import MPI
from petsc4py import PETSc
signal.raise_signal(signal.SIGTERM)
print(signals.received())
"""
    assert python("-c", code).stdout == "15\n"
