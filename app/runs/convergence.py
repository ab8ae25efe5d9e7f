"""A convergence study in a run's folder, where each of its models has a journal."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from app.problem import BuiltProblem, Problem
from app.reliability.limit_state import LimitState
from app.runs.run import open_run
from app.studies.convergence import Convergence, study_convergence


def converge(problem: Problem, *, refinements: int, **options: Any) -> Convergence:
    """Make the study, or go on with a stored study or run. Collective.

    `options` are those of `estimate`. Its `announce` also gets a line after each step.
    """

    def models[T](overrides: dict[str, int], drive: Callable[[BuiltProblem, LimitState], T]) -> T:
        if not overrides:
            assert run.built
            return run.drive(run.built, partial(drive, run.built))
        on_mesh = "mesh.refine" in overrides
        build = partial(
            problem.with_overrides(overrides).build, fields_from=problem if on_mesh else None
        )
        # Named by numbers alone, since a field's name may not suit a file system.
        step = "-".join(["mesh" if on_mesh else "terms", *map(str, overrides.values())])
        with closing(run.build(build)) as built:
            return run.drive(built, partial(drive, built), step=step)

    with open_run(problem, **options) as run:
        study = study_convergence(
            problem, run.method, models, refinements=refinements, on_step=run.announce
        )
        study = replace(study, notes=run.notes + study.notes)
        run.store_convergence(study.to_dict())
        if study.status == "interrupted":
            run.tell_of_stop()
    return study
