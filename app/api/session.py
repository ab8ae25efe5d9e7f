"""Rank 0's part of an estimate: from the plan and the run's folder to the stored results."""

import os
import time
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from app.api.evaluations import Evaluations
from app.api.failed_solves import FailedSolves
from app.api.planning import changes, choose_plan, refuse, require_same_problem
from app.api.provenance import describe_problem, versions
from app.api.repeats import summarise_runs
from app.api.reporting import add_report, describe_error
from app.api.request import Request
from app.execution.launcher import unused_tasks
from app.execution.pool import Pool
from app.output.folder import (
    FAILED_SOLVES,
    JOURNAL,
    Manifest,
    RunFolder,
    open_run_folder,
    seed_folder,
)
from app.reliability.driver import run_plan
from app.reliability.errors import SettingError
from app.reliability.methods import Plan
from app.reliability.result import Result, Seconds, plain
from app.studies.findings import add_findings
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import Assembly

_SAMPLING_ONLY = (
    "The interval covers sampling error only. For the error of the mesh and of the fields' "
    "truncation, run `python -m app converge`."
)
#: Above this share of their time without a sample, the ranks are too many for the batches.
_IDLE_SHARE = 0.2


@dataclass(frozen=True)
class Session:
    """What is settled before the model is built, so that bad input is refused at once."""

    request: Request
    plan: Plan
    folder: RunFolder | None
    problem: dict[str, Any] | None
    notes: list[str]
    started: float


@dataclass(frozen=True)
class Built:
    """The model, on all ranks."""

    pool: Pool
    assembly: "Assembly | None"
    dimension: int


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


def run_session(session: Session, built: Built) -> list[Result]:
    """Make the run, or the repeated ones."""
    request = session.request
    for doubt in built.assembly.warnings if built.assembly else ():
        request.announce(f"Warning: {doubt.message}")
    if request.repeat is None:
        return [_run(session, built, report=request.report)]
    _begin(session, built.dimension, repeated=True)
    results: list[Result] = []
    for index in range(request.repeat):
        result = _run_one_of_many(session, built, index)
        if request.on_result:
            request.on_result(result)
        results.append(replace(result, evidence=None))
        if result.status == "interrupted":
            break
    if session.folder:
        _store_repeats(session, session.folder, results)
    return results


def _run_one_of_many(session: Session, built: Built, index: int) -> Result:
    request, plan = session.request, replace(session.plan, seed=session.plan.seed + index)
    started = time.perf_counter() if index else session.started
    path = session.folder and seed_folder(session.folder.path, plan.seed)
    with open_run_folder(path, resume=request.resume) if path else nullcontext() as folder:
        if folder and folder.stored:
            single = replace(request, repeat=None, output=path)
            require_same_problem(single, folder.stored, _fingerprint(session))
        one = replace(session, plan=plan, folder=folder, started=started)
        return _run(one, built, report=request.report and index == 0)


def _store_repeats(session: Session, folder: RunFolder, results: list[Result]) -> None:
    folder.store(summarise_runs(results))
    if session.request.report and results[-1].status != "interrupted":
        try:
            from app.output.report import write_overview

            write_overview(folder.path, results)
        except Exception as error:
            session.request.announce(f"The overview could not be written: {describe_error(error)}.")


def _run(session: Session, built: Built, *, report: bool) -> Result:
    folder, assembly = session.folder, built.assembly
    _begin(session, built.dimension, repeated=False)
    failed = FailedSolves(
        folder and folder.path / FAILED_SOLVES, assembly and assembly.inputs.variable_values
    )
    evaluations = Evaluations(built.pool, folder and folder.path / JOURNAL, failed)
    if folder and evaluations.stored:
        session.request.announce(
            f"Resuming {folder.path}: {evaluations.stored:,} calls are stored."
        )
    setup = time.perf_counter() - session.started
    try:
        limit_state = evaluations.limit_state(built.dimension)
        result = run_plan(limit_state, session.plan, session.request.observer)
    except SettingError as error:
        raise InputError(error.message, error.key) from None
    has_mesh = session.request.has_mesh
    result = replace(
        result,
        warnings=[*(assembly.warnings if assembly else ()), *result.warnings],
        notes=[
            *(assembly.notes if assembly else ()),
            *result.notes,
            *failed.notes(),
            *session.notes,
            *_idle_notes(session.plan, evaluations, built.pool.groups, has_mesh),
            *([_SAMPLING_ONLY] if has_mesh and result.interval else ()),
        ],
        seconds=Seconds(setup, result.seconds.estimate),
        problem=session.problem,
        versions=versions(with_mesh=has_mesh),
    )
    result = _with_findings(result, assembly, evaluations)
    if folder is None:
        return result
    folder.store(result.to_dict())
    if report and result.status != "interrupted":
        return add_report(folder, result, assembly, built.pool)
    return result


def _begin(session: Session, dimension: int, *, repeated: bool) -> None:
    if session.folder is None:
        return
    request, stored = session.request, session.folder.stored
    if stored:
        refuse(request, changes({"the dimension": stored.dimension}, {"the dimension": dimension}))
    settings = plain(session.plan.options())
    session.folder.begin(
        Manifest(settings, request.method_table, _fingerprint(session), dimension, repeated)
    )


def _fingerprint(session: Session) -> dict[str, Any] | None:
    return session.problem["fingerprint"] if session.problem else None


def _with_findings(result: Result, assembly: "Assembly | None", evaluations: Evaluations) -> Result:
    try:
        return add_findings(result, assembly, evaluations.responses_by_g())
    except Exception as error:  # Hours of solves must not be lost to an extra.
        note = f"The importance and sensitivities could not be computed: {describe_error(error)}."
        return replace(result, notes=[*result.notes, note])


def _idle_notes(plan: Plan, evaluations: Evaluations, groups: int, has_mesh: bool) -> list[str]:
    samples = getattr(plan.settings, "samples", None) or groups
    if samples >= groups and evaluations.idle_slots <= _IDLE_SHARE * evaluations.slots:
        return []
    sized = [name for name in ("samples", "starts") if hasattr(plan.settings, name)]
    options = {"samples": "raise --samples", "starts": "raise method.starts"}
    remedies = [options[name] for name in sized[:1]]
    remedies += ["spread each solve with --ranks-per-solve"] if has_mesh else []
    return [
        f"There were more ranks than samples in some batches, so ranks stood idle: {groups} solves "
        f"can run at once. To use them, {', or '.join([*remedies, 'else start fewer ranks'])}."
    ]
