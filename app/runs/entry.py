"""`estimate` and `estimate_repeatedly`: the part that every rank goes through."""

import os
import signal
from collections.abc import Callable
from contextlib import ExitStack
from numbers import Integral
from typing import TYPE_CHECKING, Any

from app.parallel import signals
from app.parallel.launcher import Comm
from app.parallel.layout import check_group_size
from app.parallel.pool import Pool
from app.parallel.ranks import limit_state_jobs, world
from app.parallel.worker import Jobs
from app.reliability.limit_state import LimitState
from app.reliability.result import Result
from app.reliability.run import Observer
from app.runs.request import Announcer, Request, make_request
from app.runs.runs import Built, make_runs
from app.runs.session import Session, open_session
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import BuiltProblem, Problem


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
        observer: Called on rank 0 with the progress after each batch.
        announce: Called on rank 0 with each line that should be seen before the sampling.
        **settings: The method's own settings.

    Returns:
        The result, the same on every rank.

    Raises:
        InputError: For a problem, an option or a folder that cannot be used.
        RunError: For a fault outside the input, such as a full disk.
    """
    request = make_request(
        target,
        None,
        None,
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
        observer=observer,
        announce=announce,
        **settings,
    )
    return _carry_out(request)[0]


def estimate_repeatedly(
    target: "Problem | LimitState",
    repeat: int,
    *,
    on_result: Callable[[Result], None] | None = None,
    **options: Any,
) -> list[Result]:
    """Make `repeat` runs with seeds N, N+1, ..., on a model that is built once.

    With `output`, each run is stored in its ``seed-N`` there, and only the first gets a report.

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
    return _carry_out(make_request(target, repeat, on_result, **options))


def _carry_out(request: Request) -> list[Result]:
    ranks = world()
    group_size = check_group_size(request.ranks_per_solve, ranks.size)
    sessions: list[Session] = []
    assemblies: list[BuiltProblem] = []

    def build(comm: Comm) -> Jobs:
        if isinstance(request.target, LimitState):
            return limit_state_jobs(request.target, value_shape=())
        assemblies.append(request.target.build(comm))
        return assembly_jobs(assemblies[0])

    def drive(pool: Pool) -> list[Result]:
        assembly = assemblies[0] if assemblies else None
        built = Built(pool, assembly, int((assembly or request.target).dimension))
        return make_runs(sessions[0], built)

    with ExitStack() as held:
        absorbed = held.enter_context(signals.catching()) if request.output else set()
        ranks.on_root(lambda: sessions.append(open_session(request, held)))
        results = ranks.serve(build, drive, ranks_per_solve=group_size if request.has_mesh else 1)
        for assembly in assemblies:
            assembly.close()
        if results[-1].status == "interrupted":  # The status tells the caller of these.
            absorbed |= {signal.SIGTERM, signal.SIGUSR1}
    return results


def assembly_jobs(assembly: "BuiltProblem") -> Jobs:
    """What the ranks can do with a built problem. A value comes with its responses."""
    jobs = limit_state_jobs(assembly.limit_state, value_shape=())
    return {**jobs, "value": assembly.outputs, "state": assembly.state}
