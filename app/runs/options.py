"""A run's options, and its settings: the caller's, then a stored run's, then the problem file's."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.reliability.errors import SettingError
from app.reliability.limit_state import LimitState
from app.reliability.methods import ChosenMethod, choose_method, setting_names
from app.reliability.result import plain
from app.reliability.run import Observer
from app.runs.folder import Manifest
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import Problem

type Announcer = Callable[[str], None]

#: These decide only where a run stops, so a resumed run may change them.
STOPPING_RULES = ("target_cv", "max_calls")
#: And these only what follows the estimate. The settings hold them where they are not the default.
MESH_SETTINGS = ("mesh_tolerance", "mesh_check")
_METHOD_KEYS = ("method", "preset")
_CHANGES_SHOWN = 8


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `estimate`, checked as far as they can be without the run's folder.

    Attributes:
        given: The method's options and the `MESH_SETTINGS`, where the caller gave them.
        repeated: Whether the folder is that of repeated runs.
    """

    target: "Problem | LimitState"
    given: dict[str, Any]
    output: Path | None
    resume: bool
    report: bool
    ranks_per_solve: int
    observer: Observer | None
    announce: Announcer
    repeated: bool = False

    @classmethod
    def of(
        cls,
        target: "Problem | LimitState",
        /,
        *,
        output: str | os.PathLike[str] | None = None,
        resume: bool = False,
        report: bool = True,
        ranks_per_solve: int = 1,
        observer: Observer | None = None,
        announce: Announcer | None = None,
        **given: Any,
    ) -> "Options":
        """From the arguments of `estimate`."""
        if not isinstance(target, LimitState) and not hasattr(target, "fingerprint"):
            raise InputError(
                f"must be a Problem or a LimitState, not a {type(target).__name__}. Read a problem "
                "file with load_problem(path), or wrap a function with Problem.from_function.",
                "target",
            )
        if output is not None and not isinstance(output, str | os.PathLike):
            raise InputError(f"must be the path of a folder, not {output!r}.", "output")
        if resume and output is None:
            raise InputError("needs the run's folder. Name it with --output.", "--resume")
        return cls(
            target=target,
            given={key: value for key, value in given.items() if value is not None},
            output=None if output is None else Path(output),
            resume=resume,
            report=report,
            ranks_per_solve=ranks_per_solve,
            observer=observer,
            announce=announce or (lambda line: None),
        )

    @property
    def problem(self) -> "Problem | None":
        """The target, unless that is a bare limit state."""
        return None if isinstance(self.target, LimitState) else self.target

    @property
    def has_mesh(self) -> bool:
        """Whether a call is a finite-element solve."""
        return self.problem is not None and self.problem.model_spec is not None

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        """The user's own Python functions that give g, if that is how it is given."""
        if not isinstance(self.target, LimitState):
            return self.target.functions
        return tuple(filter(None, (self.target.value, self.target.gradient, self.target.jacobian)))

    @property
    def runs_user_code(self) -> bool:
        """Whether g can change while the problem's fingerprint stays the same."""
        model = self.problem.document.get("model", {}) if self.problem else {}
        return bool(self.functions) or "python" in model or "umbridge" in model

    @property
    def method_table(self) -> dict[str, Any]:
        """The options in the problem file."""
        return plain(self.problem.method) if self.problem else {}


def settle_method(options: Options, stored: Manifest | None) -> tuple[ChosenMethod, list[str]]:
    """The method with its settings, and notes on what the file asks for and does not get."""
    table = options.method_table
    given = {key: value for key, value in options.given.items() if key not in MESH_SETTINGS}
    try:
        if stored:
            return _resumed_method(options, given, stored)
        kept, notes = _for_method(table, given)
        return choose_method(kept | given), notes
    except SettingError as error:
        if options.problem and error.key in table and error.key not in given:
            key = "name" if error.key == "method" else error.key
            raise InputError(error.message, f"method.{key}", options.problem.path) from None
        raise InputError(error.message, error.key) from None


def settle_mesh_check(options: Options, stored: Manifest | None) -> dict[str, Any]:
    """Those of the `MESH_SETTINGS` that are not the default: the caller's, or else the stored."""
    asked = options.given
    if stored and not any(key in asked for key in MESH_SETTINGS):
        asked = stored.settings
    tolerance, check = asked.get("mesh_tolerance"), asked.get("mesh_check", True)
    if not isinstance(check, bool):
        raise InputError(f"must be True or False, not {check!r}.", "mesh_check")
    if tolerance is None:
        return {"mesh_check": False} if options.has_mesh and not check else {}
    if (
        isinstance(tolerance, bool)
        or not isinstance(tolerance, Real)
        or not 0 < float(tolerance) < 1
    ):
        fault = f"must be a share of pf between 0 and 1, such as 0.05 for 5%, not {tolerance!r}."
    elif not check:
        fault = "needs the mesh check, which is switched off. Drop one of the two options."
    elif not options.has_mesh:
        fault = "has no use here, since the problem has no mesh. Drop it."
    else:
        return {"mesh_tolerance": float(tolerance)}
    raise InputError(fault, "mesh_tolerance")


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """One phrase for each key whose value differs."""

    def phrase(key: str) -> str:
        values = old.get(key), new.get(key)
        if all(str(value).startswith("sha256 ") for value in values):
            return f"the contents of {key} have changed"
        before, after = ("not set" if value is None else repr(value) for value in values)
        return f"{key} was {before}, and is now {after}"

    return [phrase(key) for key in {**old, **new} if old.get(key) != new.get(key)]


def refuse(options: Options, reasons: list[str]) -> None:
    """Refuse to resume, if there is any reason to."""
    if reasons:
        more = len(reasons) - _CHANGES_SHOWN
        listed = "; ".join(reasons[:_CHANGES_SHOWN]) + (f"; and {more} more" if more > 0 else "")
        raise InputError(
            f"holds another run than this one: {listed}. To resume it, undo that; to start a new "
            "run, give another --output.",
            file=options.output,
        ) from None


def _resumed_method(
    options: Options, given: dict[str, Any], stored: Manifest
) -> tuple[ChosenMethod, list[str]]:
    table = options.method_table
    edited = {key: value for key, value in table.items() if value != stored.method_table.get(key)}
    was = {key: stored.settings.get(key) for key in _METHOD_KEYS}
    wanted = edited | given
    asked = {key: str(wanted[key]).lower() for key in was if wanted.get(key) is not None}
    refuse(options, changes(was, was | asked))
    kept, notes = _for_method(table, was)
    old = {key: value for key, value in stored.settings.items() if key not in MESH_SETTINGS}
    method = choose_method(old | {key: kept[key] for key in edited if key in kept} | given)
    now = plain(method.options())
    fixed = [key for key in old if key not in STOPPING_RULES]
    refuse(options, changes(*({key: side.get(key) for key in fixed} for side in (old, now))))
    return method, notes


def _for_method(
    table: dict[str, Any], given: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The file's options, less those of its own method if the caller chose another."""
    own_method, own_preset = _method_of(table)
    implied = {"method": "icered"} if given.get("preset") else {}
    table_now = table | implied
    if _method_of({**table_now, **given})[0] != "icered":
        table_now.pop("preset", None)
    method, preset = _method_of({**table_now, **given})
    if (method, preset) == (own_method, own_preset):
        return table, []
    valid = setting_names(method, preset)
    own = setting_names(own_method, own_preset)
    dropped = [key for key in table if key not in table_now or (key in own and key not in valid)]
    notes = [
        f"The problem file's method.{key} belongs to its method, {own_method}, and was not used."
        for key in dropped
    ]
    return {key: value for key, value in table_now.items() if key not in dropped}, notes


def _method_of(options: Mapping[str, Any]) -> tuple[str, str | None]:
    preset = options.get("preset")
    return str(options.get("method", "icered")).lower(), preset and str(preset).lower()
