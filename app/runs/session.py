"""What rank 0 settles before the model is built, so that bad input is refused at once."""

import os
import time
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from app.parallel.launcher import unused_tasks
from app.reliability.methods import ChosenMethod
from app.reliability.result import plain
from app.report.folder import Manifest, RunFolder, open_run_folder
from app.runs.planning import changes, choose_plan, refuse, require_same_problem
from app.runs.provenance import describe_problem
from app.runs.request import Request


@dataclass(frozen=True)
class Session:
    """A request with its plan, its folder, and the result's ``problem`` and first ``notes``."""

    request: Request
    plan: ChosenMethod
    folder: RunFolder | None
    problem: dict[str, Any] | None
    notes: list[str]
    started: float

    def begin(self, dimension: int) -> None:
        """Record the run in its folder, now that the model has been built."""
        if self.folder is None:
            return
        request, stored = self.request, self.folder.stored
        if stored:
            refuse(request, changes({"dimension": stored.dimension}, {"dimension": dimension}))
        self.folder.begin(
            Manifest(
                settings=plain(self.plan.options()),
                method_table=request.method_table,
                fingerprint=self.problem and self.problem["fingerprint"],
                dimension=dimension,
                repeated=request.repeat is not None,
            )
        )


def open_session(request: Request, held: ExitStack) -> Session:
    """Take the run's folder for as long as `held` lasts, and settle the plan."""
    started = time.perf_counter()
    folder = None
    if request.output is not None:
        folder = held.enter_context(open_run_folder(request.output, resume=request.resume))
    problem = describe_problem(request.problem) if request.problem else None
    stored = folder.stored if folder else None
    if stored:
        require_same_problem(request, stored, problem and problem["fingerprint"])
    plan, notes = choose_plan(request, stored)
    if folder and not folder.locked:
        notes.append("The folder's file system has no locks: do not start two runs in it at once.")
    if request.ranks_per_solve > 1 and not request.has_mesh:
        notes.append("--ranks-per-solve was not used: there is no mesh to spread over the ranks.")
    if idle := unused_tasks(os.environ):
        notes.append(
            f"This is one process in a Slurm job of {idle + 1} tasks. To use them all, start it "
            "with `srun --mpi=pmi2` or mpirun."
        )
    return Session(request, plan, folder, problem, notes, started)
