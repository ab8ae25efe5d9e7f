"""What a caller asked for, checked."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.reliability.limit_state import LimitState
from app.reliability.result import Result, plain
from app.reliability.run import Observer
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import Problem

type Announcer = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `estimate`. `options` are those for `choose_method` that were given."""

    target: "Problem | LimitState"
    options: dict[str, Any]
    output: Path | None
    resume: bool
    report: bool
    ranks_per_solve: int
    observer: Observer | None
    announce: Announcer
    repeat: int | None
    on_result: Callable[[Result], None] | None

    @property
    def problem(self) -> "Problem | None":
        """The target, unless that is a bare limit state."""
        return None if isinstance(self.target, LimitState) else self.target

    @property
    def has_mesh(self) -> bool:
        """Whether a call is a finite-element solve."""
        return self.problem is not None and self.problem.model_spec is not None

    @property
    def method_table(self) -> dict[str, Any]:
        """The options in the problem file."""
        return plain(self.problem.method) if self.problem else {}


def make_request(
    target: "Problem | LimitState",
    repeat: int | None,
    on_result: Callable[[Result], None] | None,
    /,
    *,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    report: bool = True,
    ranks_per_solve: int = 1,
    observer: Observer | None = None,
    announce: Announcer | None = None,
    **options: Any,
) -> Request:
    """Check all but the method's options, which depend on the run that may be stored."""
    if not isinstance(target, LimitState) and not hasattr(target, "fingerprint"):
        raise InputError(
            f"must be a LimitState or a Problem, not a {type(target).__name__}. Read a problem "
            "file with app.load_problem(path), or wrap a function in app.LimitState.",
            "target",
        )
    if output is not None and not isinstance(output, str | os.PathLike):
        raise InputError(f"must be the path of a folder, not {output!r}.", "output")
    if resume and output is None:
        raise InputError("needs the run's folder. Name it with --output.", "--resume")
    return Request(
        target=target,
        options={key: value for key, value in options.items() if value is not None},
        output=None if output is None else Path(output),
        resume=resume,
        report=report,
        ranks_per_solve=ranks_per_solve,
        observer=observer,
        announce=announce or (lambda line: None),
        repeat=repeat,
        on_result=on_result,
    )
