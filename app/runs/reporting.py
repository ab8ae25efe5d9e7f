"""Store a result and then its report, so that nothing in the report can lose the result."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from app.parallel import signals
from app.parallel.pool import Pool
from app.reliability.limit_state import Array
from app.reliability.result import Doubt, Result
from app.report.folder import RunFolder
from app.runs.request import Announcer
from app.support.errors import RunError

if TYPE_CHECKING:
    from app.problem import BuiltProblem


def add_report(
    folder: RunFolder, result: Result, assembly: "BuiltProblem | None", pool: Pool
) -> Result:
    """Write the report of a result that is stored. If that fails, the result says so."""
    try:
        pool.stop_if_asked()
        from app.report.scene import collect_scene

        shared = assembly and cast("BuiltProblem", _OnGroup(assembly, pool))
        scene = collect_scene(result, shared)
        with signals.abandoning():
            from app.report.report import write_report

            pool.stop_if_asked()
            write_report(folder.path, result, scene)
        return result
    except Exception as error:
        result = _without_report(result, error)
    with suppress(RunError):
        folder.store(result.to_dict())
    return result


def add_overview(folder: RunFolder, results: list[Result], announce: Announcer) -> None:
    """Write the page of repeated runs that are stored. If that fails, say so."""
    try:
        from app.report.report import write_overview

        write_overview(folder.path, results)
    except Exception as error:
        announce(f"The report of all runs could not be written: {describe_error(error)}.")


def _without_report(result: Result, error: Exception) -> Result:
    remedy = (
        "The estimate is complete and stored. --resume writes the report, and repeats no solve."
    )
    if signals.received():
        doubt = Doubt("interrupted", f"The run was stopped before its report. {remedy}")
        return replace(result, status="interrupted", warnings=[*result.warnings, doubt])
    note = f"The report could not be written ({describe_error(error)}). {remedy}"
    return replace(result, notes=[*result.notes, note])


def describe_error(error: Exception) -> str:
    """An exception in one phrase."""
    text = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
    return text.rstrip(".")


class _OnGroup:
    """Rank 0's assembly, with a `state` that the rest of its solve group joins in."""

    def __init__(self, assembly: "BuiltProblem", pool: Pool):
        self._assembly = assembly
        self._pool = pool

    def state(self, point: Array) -> dict[str, Array]:
        return self._pool.call("state", point)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._assembly, name)
