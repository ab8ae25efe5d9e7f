"""`estimate`: from the options to the method's answer, its findings, the files and the report."""

import math
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

from app.parallel import signals
from app.reliability import result as bare
from app.reliability.errors import Interrupted
from app.reliability.estimation import run_method
from app.reliability.limit_state import LimitState
from app.reliability.result import Doubt, Seconds
from app.reliability.run import Observer
from app.report.files import PAGE, RESULT, SCENE
from app.runs.journal import MODEL_REVISION
from app.runs.options import Announcer, Options
from app.runs.progress import notebook_progress
from app.runs.provenance import versions
from app.runs.result import Result, summarise_runs
from app.runs.resume import asks_for_more, edit_warnings
from app.runs.run import OpenRun
from app.studies.findings import add_findings
from app.support.errors import InputError, RunError

if TYPE_CHECKING:
    from app.problem import Problem

#: Above this share of their turns without a sample, the ranks are too many for the batches.
_IDLE_SHARE = 0.2
#: A replay that gives the stored pf to this share is the same run, but for rounding.
_SAME_RUN = 1e-6
_CHECK_FAILED = "The mesh and the fields' terms could not be checked"
_REPORT_FAILED = "The report could not be written"
_NOT_COMPARED = (
    "This is the result that an earlier version stored. It was not held against the model as it "
    "is now: if that has changed, start a new run in another folder."
)


def estimate(
    target: "Problem | LimitState",
    *,
    method: str | None = None,
    preset: str | None = None,
    samples: int | None = None,
    target_cv: float | None = None,
    max_calls: int | None = None,
    seed: int | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    report: bool = True,
    ranks_per_solve: int = 1,
    mesh_tolerance: float | None = None,
    mesh_check: bool | None = None,
    observer: Observer | None = None,
    announce: Announcer | None = None,
    **settings: Any,
) -> Result:
    """Estimate the failure probability. Under ``mpirun``, every rank must call this.

    An option that is None comes from the run being resumed, from the problem file's ``[method]``,
    or from the method's defaults. With `output`, TERM and USR1 end the run with the status
    "interrupted"; Ctrl-C stores that result too, and then raises KeyboardInterrupt.

    Args:
        target: A problem, or any model in standard normal space.
        method: icered (the default), ice, ce, subset, mc, is, form, sorm or line.
        preset: "paper", for iCEred with the paper's algorithms and settings alone.
        samples: The samples a level.
        target_cv: The coefficient of variation at which to stop.
        max_calls: A hard cap on limit-state plus gradient calls.
        seed: If there is none, a fresh one is drawn and reported.
        output: The folder in which to store the run. Without it, no file is written.
        resume: Go on with the run in `output`, or start it if there is none.
        report: Whether to write the report and the field files into `output`.
        ranks_per_solve: The number of ranks over which each solve of a mesh is spread.
        mesh_tolerance: Refine the mesh and add terms until their error in pf is below this share.
        mesh_check: False skips the check of the mesh and of the fields' terms.
        observer: Called on rank 0 with the progress after each batch. Without it, a notebook
            shows the progress of a long run.
        announce: Called on rank 0 with each line that should be seen before the sampling.
        **settings: The method's own settings.

    Returns:
        The result, the same on every rank.

    Raises:
        InputError: For a problem, an option or a folder that cannot be used.
        RunError: For a fault outside the input, such as a full disk.
    """
    options = Options.of(
        target,
        method=method,
        preset=preset,
        samples=samples,
        target_cv=target_cv,
        max_calls=max_calls,
        seed=seed,
        output=output,
        resume=resume,
        report=report,
        ranks_per_solve=ranks_per_solve,
        mesh_tolerance=mesh_tolerance,
        mesh_check=mesh_check,
        observer=observer,
        announce=announce,
        **settings,
    )
    with ExitStack() as held:
        watch = Stopwatch()
        return carry_out(OpenRun(_watched(options, held), held), watch)


def estimate_repeatedly(
    target: "Problem | LimitState",
    repeat: int,
    *,
    on_result: Callable[[Result], None] | None = None,
    **options: Any,
) -> list[Result]:
    """Make `repeat` runs with seeds N, N+1, ..., on a model that is built once.

    With `output`, each run is stored in its ``seed-N`` there. Only the first gets a report, and
    the check of the mesh.

    Args:
        target: As for `estimate`.
        repeat: The number of runs.
        on_result: Called on rank 0 with each result as it comes, with its `evidence`.
        **options: As for `estimate`.

    Returns:
        The results without their `evidence`. An interrupted one is the last.
    """
    if not isinstance(repeat, Integral) or isinstance(repeat, bool) or repeat < 1:
        raise InputError(f"must be a whole number of 1 or more, not {repeat!r}.", "repeat")
    asked = replace(Options.of(target, **options), repeated=True)
    with ExitStack() as held:
        watch = Stopwatch()
        return carry_out_repeatedly(OpenRun(_watched(asked, held), held), watch, repeat, on_result)


def _watched(options: Options, held: ExitStack) -> Options:
    return replace(options, observer=options.observer or held.enter_context(notebook_progress()))


class Stopwatch:
    """Shares all the time since `started` among the keys of a result's ``seconds``."""

    def __init__(self, started: float | None = None):
        self._last = started or time.perf_counter()
        self._seconds = asdict(Seconds())

    def lap(self, stage: str) -> Seconds:
        """Put the time since the last lap down to `stage`, and give the totals."""
        last, self._last = self._last, time.perf_counter()
        self._seconds[stage] += self._last - last
        return Seconds(**self._seconds)


def carry_out(run: OpenRun, watch: Stopwatch, *, first: bool = True) -> Result:
    """Take a run from wherever it stands to its result. Collective.

    The result is stored before the report is begun, so that nothing in the report can lose it.
    Of repeated runs, only the `first` has its mesh checked.
    """

    def timed(result: Result, stage: str) -> Result:
        return replace(result, seconds=run.on_root(partial(watch.lap, stage)))

    result = _finished(run)
    if result is None:
        run.begin()
        watch.lap("setup")
        sample = partial(run_method, plan=run.method, observer=run.options.observer)
        result = timed(_with_context(run, run.drive(run.built_if_any, sample)), "estimate")
        result = timed(_with_findings(run, result), "findings")
        if run.options.has_mesh and first:
            result = timed(_check_mesh(run, result), "mesh_check")
        run.store(result.to_dict())
        if run.folder and run.options.report and result.status != "interrupted":
            result = timed(_with_report(run, result), "report")
            with suppress(RunError):
                run.store(result.to_dict())
    if result.status == "interrupted":
        run.tell_of_stop()
    return replace(result, folder=run.folder)


def carry_out_repeatedly(
    whole: OpenRun, watch: Stopwatch, repeat: int, on_result: Callable[[Result], None] | None
) -> list[Result]:
    """Make the runs of consecutive seeds, and store their summary. Collective."""
    if not whole.earlier or asks_for_more(whole.settings, whole.earlier.settings):
        whole.begin()
    results: list[Result] = []
    for index in range(repeat):
        with whole.with_seed(whole.method.seed + index, first=index == 0) as run:
            result = carry_out(run, Stopwatch() if index else watch, first=index == 0)
        if on_result:
            whole.on_root(partial(_tell, on_result, result))
        results.append(replace(result, evidence=None))
        if result.status == "interrupted":
            whole.tell_of_stop()
            break
    summary = summarise_runs(results)
    if summary["summary"] != (whole.stored(RESULT) or {}).get("summary") or whole.has_begun:
        whole.store(summary)
    if whole.folder and whole.options.report and results[-1].status != "interrupted":
        whole.on_root(partial(_write_overview, whole, results))
    return results


def _tell(on_result: Callable[[Result], None], result: Result) -> None:
    on_result(result)  # Whatever that returns stays on rank 0.


def _with_context(run: OpenRun, found: bare.Result) -> Result:
    """The method's result, with what only the run knows."""
    built, options = run.built_if_any, run.options
    idle_notes, libraries, edits = run.on_root(
        lambda: (
            _idle_notes(run),
            versions(with_mesh=options.has_mesh),
            edit_warnings(options, run.earlier),
        )
    )
    return replace(
        Result.of(found),
        warnings=[*(built.warnings if built else ()), *found.warnings, *edits],
        notes=[*(built.notes if built else ()), *found.notes, *run.notes, *idle_notes],
        settings=found.settings | run.mesh_settings,
        problem=run.problem,
        versions=libraries,
    )


def _idle_notes(run: OpenRun) -> list[str]:
    settings, groups = run.method.settings, run.groups.count
    samples = getattr(settings, "samples", None) or groups
    if samples >= groups and run.groups.idle_share <= _IDLE_SHARE:
        return []
    options = {"samples": "raise --samples", "starts": "raise method.starts"}
    remedies = [remedy for name, remedy in options.items() if hasattr(settings, name)][:1]
    if run.options.has_mesh:
        remedies.append("spread each solve over several with --ranks-per-solve")
    return [
        f"There were more ranks than samples in some batches: {groups} solves can run at once, and "
        f"ranks stood idle. To use them, {' or '.join(remedies) or 'choose a sampling --method'}."
    ]


def _with_findings(run: OpenRun, result: Result) -> Result:
    built = run.built_if_any
    try:
        found = run.on_first_group(lambda: add_findings(result, built))
    except Exception as error:  # Hours of solves must not be lost to an extra.
        return _noted(
            result, f"The importance and sensitivities could not be computed: {_phrase(error)}."
        )
    return Result.of(found)


def _check_mesh(run: OpenRun, result: Result) -> Result:
    if run.mesh_settings.get("mesh_check", True) and result.status != "interrupted":
        from app.studies.convergence import check_mesh

        try:
            result = Result.of(check_mesh(result, run, run.mesh_settings.get("mesh_tolerance")))
        except Interrupted:
            return _stopped_before(result, "the check of its mesh had ended")
        except Exception as error:  # As above, but the user must not take silence for a good mesh.
            message = f"{_CHECK_FAILED}: {_phrase(error)}. --resume tries that again."
            result = _warned(result, Doubt("mesh-unknown", message))
        result = _noted(result, *run.notes)
    if result.failure_probability is None or result.continuum or result.status == "interrupted":
        return result
    scope = "The interval covers sampling error only. " if result.interval else ""
    return _noted(
        result,
        f"{scope}For the error of the mesh and of the fields' truncation, run "
        "`python -m app converge`.",
    )


def _with_report(run: OpenRun, result: Result) -> Result:
    """Write the report of a result that is stored. If that fails, the result says so.

    A result without its evidence gets the page alone, with the pictures that the folder holds.
    """
    built, folder = run.built_if_any if result.evidence else None, run.folder
    assert folder

    def write() -> None:
        from app.report.scene import collect_scene

        scene = collect_scene(result, built) if result.evidence else None
        if run.is_root:
            with signals.abandoning():
                from app.report import report

                signals.stop_if_asked()
                if scene:
                    report.write_report(folder, result, scene)
                else:
                    report.rewrite_report(folder)

    try:
        run.on_root(signals.stop_if_asked)
        run.on_first_group(write)
    except Exception as error:
        if run.on_root(signals.received):
            return _stopped_before(result, "its report")
        return _noted(
            result,
            f"{_REPORT_FAILED} ({_phrase(error)}). The estimate is complete and "
            "stored. --resume writes the report, and repeats no solve.",
        )
    return result


def _write_overview(whole: OpenRun, results: list[Result]) -> None:
    assert whole.folder
    try:
        from app.report.report import write_overview

        write_overview(whole.folder, results)
    except Exception as error:
        whole.announce(f"The report of all runs could not be written: {_phrase(error)}.")


def _finished(run: OpenRun) -> Result | None:
    """The stored result, if it answers all that is asked now, with its report if that is missing.

    No sample is solved, whatever has changed in this program. The model is built only for missing
    pictures, or to spot-check the user's own code, whose changes the fingerprint does not show.
    """
    result, earlier, folder = _stored_answer(run), run.earlier, run.folder
    if not (result and earlier and folder):
        return None
    has_page, has_scene = run.on_root(lambda: [(folder / name).exists() for name in (PAGE, SCENE)])
    lacks_pictures = run.options.report and not has_scene
    same_draws = earlier.revision == run.method.revision
    check = run.options.runs_user_code and earlier.model_revision == MODEL_REVISION
    if check or (same_draws and lacks_pictures):
        try:
            again, holds = run.recall(partial(run_method, plan=run.method), check=check)
        except (InputError, RunError):
            if check:
                raise
            again, holds = (
                None,
                True,
            )  # The model can no longer be built, which costs only pictures.
        if not holds:
            return None
        if again and again.calls == result.calls and _same(again, result):
            evidence = _with_findings(run, Result.of(again)).evidence
            result = replace(result, evidence=evidence)
    run.announce(f"{folder} holds a finished run. This is its stored result.")
    if run.options.report and (not has_page or (lacks_pictures and result.evidence)):
        notes = [note for note in result.notes if not note.startswith(_REPORT_FAILED)]
        if notes != result.notes:
            result = replace(result, notes=notes)
            run.store(result.to_dict())
        result = _with_report(run, result)
    if run.options.runs_user_code and not check:
        result = _noted(result, _NOT_COMPARED)
    return _warned(result, *run.on_root(lambda: edit_warnings(run.options, earlier)))


def _stored_answer(run: OpenRun) -> Result | None:
    try:
        result = Result.from_dict(run.stored(RESULT) or {})
    except (KeyError, TypeError, ValueError):  # It is missing or damaged, and is made again.
        return None
    unchecked = any(doubt.message.startswith(_CHECK_FAILED) for doubt in result.warnings)
    if unchecked or result.status == "interrupted" or asks_for_more(run.settings, result.settings):
        return None
    return result


def _same(one: bare.Result, other: Result) -> bool:
    first, second = (result.failure_probability or 0.0 for result in (one, other))
    return math.isclose(first, second, rel_tol=_SAME_RUN)


def _stopped_before(result: Result, what: str) -> Result:
    message = (
        f"The run was stopped before {what}. The estimate is complete and stored. --resume goes "
        "on, and repeats no solve."
    )
    return replace(_warned(result, Doubt("interrupted", message)), status="interrupted")


def _noted(result: Result, *notes: str) -> Result:
    return replace(result, notes=list(dict.fromkeys([*result.notes, *notes])))


def _warned(result: Result, *doubts: Doubt) -> Result:
    return replace(result, warnings=list(dict.fromkeys([*result.warnings, *doubts])))


def _phrase(error: Exception) -> str:
    ours = isinstance(error, InputError | RunError)
    return (str(error) if ours else f"{type(error).__name__}: {error}").rstrip(".")
