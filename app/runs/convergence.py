"""A convergence study in a run's folder, where each of its models has a journal."""

from dataclasses import replace
from typing import Any

from app.problem import Problem
from app.report.files import CONVERGENCE
from app.runs.options import STOPPING_RULES
from app.runs.run import OpenRun, open_run
from app.studies.convergence import Convergence, study_convergence


def converge(problem: Problem, *, refinements: int, **options: Any) -> Convergence:
    """Make the study, or go on with a stored study or run. Collective.

    `options` are those of `estimate`. Its `announce` also gets a line after each step.
    """
    with open_run(problem, **options) as run:
        if study := _finished(run, refinements):
            run.announce(f"{run.folder} holds a finished study. This is its stored result.")
            return study
        study = study_convergence(run, refinements)
        study = replace(study, notes=run.notes + study.notes)
        run.store_convergence(study.to_dict())
        if study.status == "interrupted":
            run.tell_of_stop()
    return study


def _finished(run: OpenRun, refinements: int) -> Convergence | None:
    """The stored study, if it answers all that is asked now."""
    try:
        study = Convergence.from_dict(run.stored(CONVERGENCE) or {})
    except (KeyError, TypeError, ValueError):  # It is missing or damaged, and is made again.
        return None
    settings = run.earlier.settings if run.earlier else {}
    same = all(settings.get(key) == run.settings[key] for key in STOPPING_RULES)
    complete = len(study.meshes) in (0, refinements + 1) or study.status == "budget"
    return study if same and complete and study.status != "interrupted" else None
