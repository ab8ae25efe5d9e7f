"""Rank 0's part of an estimate: from a session and a built model to the stored results."""

import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from app.parallel.pool import Pool
from app.reliability.errors import SettingError
from app.reliability.estimation import run_method
from app.reliability.result import Result, Seconds
from app.report.folder import FAILED_SOLVES, JOURNAL, seed_folder
from app.runs.evaluations import Evaluations
from app.runs.failed_solves import FailedSolves
from app.runs.provenance import versions
from app.runs.repeats import summarise_runs
from app.runs.reporting import add_overview, add_report, describe_error
from app.runs.session import Session, open_session
from app.runs.spot_check import SpotCheck
from app.studies.findings import add_findings
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import BuiltProblem

#: Above this share of their turns without a sample, the ranks are too many for the batches.
_IDLE_SHARE = 0.2


@dataclass(frozen=True)
class Built:
    """The model, on all ranks."""

    pool: Pool
    assembly: "BuiltProblem | None"
    dimension: int


def make_runs(session: Session, built: Built) -> list[Result]:
    """Make the run, or the repeated ones."""
    request = session.request
    for doubt in built.assembly.warnings if built.assembly else ():
        request.announce(f"Warning: {doubt.message}")
    if request.repeat is None:
        return [_run(session, built)]
    session.begin(built.dimension)
    results: list[Result] = []
    for index in range(request.repeat):
        result = _run_one_of_many(session, built, index)
        if request.on_result:
            request.on_result(result)
        results.append(replace(result, evidence=None))
        if result.status == "interrupted":
            break
    if session.folder:
        session.folder.store(summarise_runs(results))
        if request.report and results[-1].status != "interrupted":
            add_overview(session.folder, results, request.announce)
    return results


def _run_one_of_many(session: Session, built: Built, index: int) -> Result:
    seed = session.plan.seed + index
    request = replace(
        session.request,
        repeat=None,
        options=session.plan.options() | {"seed": seed},
        output=seed_folder(session.folder.path, seed) if session.folder else None,
        report=session.request.report and index == 0,
    )
    with ExitStack() as held:
        one = replace(open_session(request, held), notes=session.notes)
        return _run(one if index else replace(one, started=session.started), built)


def _run(session: Session, built: Built) -> Result:
    session.begin(built.dimension)
    result = _estimate(session, built)
    if session.folder is None:
        return result
    session.folder.store(result.to_dict())
    if session.request.report and result.status != "interrupted":
        return add_report(session.folder, result, built.assembly, built.pool)
    return result


def _estimate(session: Session, built: Built) -> Result:
    request, assembly, path = session.request, built.assembly, session.request.output
    to_variables = assembly.inputs.variable_values if assembly else None
    failed = FailedSolves(path / FAILED_SOLVES if path else None, to_variables)
    check = SpotCheck(request, built.pool) if request.has_mesh else None
    evaluations = Evaluations(built.pool, path / JOURNAL if path else None, failed, check)
    if evaluations.stored:
        request.announce(f"Resuming {path}: {evaluations.stored:,} calls are stored.")
    setup = time.perf_counter() - session.started
    try:
        result = run_method(
            evaluations.limit_state(built.dimension), session.plan, request.observer
        )
    except SettingError as error:
        raise InputError(error.message, error.key) from None
    if evaluations.slots and evaluations.unused:
        request.announce(
            f"{evaluations.unused:,} stored calls were not asked for again. Another version or "
            "processor, or another cap on calls, can take a run to other points. It is still valid."
        )
    result = replace(
        result,
        warnings=[*(assembly.warnings if assembly else ()), *result.warnings],
        notes=[
            *(assembly.notes if assembly else ()),
            *result.notes,
            *failed.notes(),
            *session.notes,
            *_idle_notes(session, evaluations, built.pool.groups),
            *(_mesh_notes(result) if request.has_mesh else ()),
        ],
        seconds=Seconds(setup, result.seconds.estimate),
        problem=session.problem,
        versions=versions(with_mesh=request.has_mesh),
    )
    try:
        return add_findings(result, assembly, evaluations.responses_by_g())
    except Exception as error:  # Hours of solves must not be lost to an extra.
        note = f"The importance and sensitivities could not be computed: {describe_error(error)}."
        return replace(result, notes=[*result.notes, note])


def _mesh_notes(result: Result) -> list[str]:
    if result.failure_probability is None:
        return []
    scope = "The interval covers sampling error only. " if result.interval else ""
    return [
        f"{scope}For the error of the mesh and of the fields' truncation, run "
        "`python -m app converge`."
    ]


def _idle_notes(session: Session, evaluations: Evaluations, groups: int) -> list[str]:
    settings = session.plan.settings
    samples = getattr(settings, "samples", None) or groups
    if samples >= groups and evaluations.idle_slots <= _IDLE_SHARE * evaluations.slots:
        return []
    options = {"samples": "raise --samples", "starts": "raise method.starts"}
    remedies = [remedy for name, remedy in options.items() if hasattr(settings, name)][:1]
    if session.request.has_mesh:
        remedies.append("spread each solve over several with --ranks-per-solve")
    return [
        f"There were more ranks than samples in some batches: {groups} solves can run at once, and "
        f"ranks stood idle. To use them, {' or '.join(remedies) or 'choose a sampling --method'}."
    ]
