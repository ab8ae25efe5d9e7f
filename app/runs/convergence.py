"""A convergence study in a run's folder, where each of its models has a journal."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from app.parallel import signals
from app.parallel.journal import cannot_store
from app.parallel.launcher import Comm
from app.parallel.layout import check_group_size
from app.parallel.pool import Pool
from app.parallel.ranks import world
from app.parallel.worker import Jobs
from app.problem import BuiltProblem, Problem
from app.reliability.limit_state import LimitState
from app.reliability.methods import ChosenMethod
from app.report.folder import FAILED_SOLVES, JOURNAL
from app.runs.entry import assembly_jobs
from app.runs.evaluations import Evaluations
from app.runs.failed_solves import FailedSolves
from app.runs.request import Request, make_request
from app.runs.session import Session, open_session
from app.runs.spot_check import SpotCheck
from app.studies.convergence import Convergence, study_convergence

#: The folder that holds the journals of the finer models. The base has the run's own.
STEPS = "steps"


def converge(problem: Problem, *, refinements: int, **options: Any) -> Convergence:
    """Make the study, or go on with a stored study or run. Collective.

    `options` are those of `estimate`. Its `announce` also gets a line after each step.
    """
    request = make_request(problem, None, None, **options)
    ranks = world()
    group_size = check_group_size(request.ranks_per_solve, ranks.size)
    sessions: list[Session] = []

    def begin() -> tuple[ChosenMethod, list[str]]:
        sessions.append(open_session(request, held))
        return sessions[0].plan, sessions[0].notes

    with ExitStack() as held:
        absorbed = held.enter_context(signals.catching()) if request.output else set()
        plan, notes = ranks.on_root(begin)
        models = _Models(problem, request, sessions, group_size if request.has_mesh else 1)
        on_step = request.announce if ranks.is_root else None
        study = study_convergence(problem, plan, models, refinements=refinements, on_step=on_step)
        if study.status == "interrupted":
            absorbed |= {signal.SIGTERM, signal.SIGUSR1}
    return replace(study, notes=notes + study.notes)


@dataclass(frozen=True)
class _Models:
    """Builds each model on all ranks, drives it from rank 0, and closes it."""

    base: Problem
    request: Request
    sessions: list[Session]
    group_size: int

    def __call__[T](
        self, overrides: dict[str, int], drive: Callable[[BuiltProblem, LimitState], T]
    ) -> T:
        problem = self.base.with_overrides(overrides) if overrides else self.base
        fields_from = self.base if "mesh.refine" in overrides else None
        built: list[BuiltProblem] = []

        def build(comm: Comm) -> Jobs:
            built.append(problem.build(comm, fields_from=fields_from))
            return assembly_jobs(built[0])

        def lead(pool: Pool) -> T:
            return drive(built[0], self._journalled(overrides, built[0], pool))

        found = world().serve(build, lead, ranks_per_solve=self.group_size)
        built[0].close()
        return found

    def _journalled(
        self, overrides: dict[str, int], assembly: BuiltProblem, pool: Pool
    ) -> LimitState:
        folder = self.request.output
        if not overrides:
            self.sessions[0].begin(assembly.dimension)
        elif folder:
            # Named by numbers alone, since a field's name may not suit a file system.
            kind = "mesh" if "mesh.refine" in overrides else "terms"
            folder = folder / STEPS / "-".join([kind, *map(str, overrides.values())])
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise cannot_store(folder, error) from None
        failed = FailedSolves(
            folder / FAILED_SOLVES if folder else None, assembly.inputs.variable_values
        )
        check = SpotCheck(self.request, pool) if self.request.has_mesh and not overrides else None
        evaluations = Evaluations(pool, folder / JOURNAL if folder else None, failed, check)
        if evaluations.stored:
            self.request.announce(f"Resuming {folder}: {evaluations.stored:,} calls are stored.")
        return evaluations.limit_state(assembly.dimension)
