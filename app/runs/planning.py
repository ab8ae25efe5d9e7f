"""Settle a run's settings: the caller's options, then a stored run's, then the problem file's."""

from collections.abc import Mapping
from typing import Any

from app.reliability.errors import SettingError
from app.reliability.methods import ChosenMethod, choose_method, setting_names
from app.reliability.result import plain
from app.report.folder import Manifest
from app.runs.request import Request
from app.support.errors import InputError

#: These decide only where a run stops, so a resumed run may change them.
_STOPPING_RULES = ("target_cv", "max_calls")
_METHOD_KEYS = ("method", "preset")
_CHANGES_SHOWN = 8


def choose_plan(request: Request, stored: Manifest | None) -> tuple[ChosenMethod, list[str]]:
    """The plan, and notes on what the file asks for and does not get."""
    given, table = request.options, request.method_table
    try:
        if stored is None:
            kept, notes = _for_method(table, given)
            return choose_method(kept | given), notes
        return _resumed_plan(request, stored)
    except SettingError as error:
        if request.problem and error.key in table and error.key not in given:
            key = "name" if error.key == "method" else error.key
            raise InputError(error.message, f"method.{key}", request.problem.path) from None
        raise InputError(error.message, error.key) from None


def require_same_problem(
    request: Request, stored: Manifest, fingerprint: dict[str, Any] | None
) -> None:
    """Refuse to resume a run that was made for something else."""
    if stored.repeated != (request.repeat is not None):
        refuse(request, [f"it was started {'with' if stored.repeated else 'without'} --repeat"])
    if (stored.fingerprint is None) != (fingerprint is None):
        was = "a LimitState" if stored.fingerprint is None else "a problem file"
        refuse(request, [f"it was made for {was}"])
    refuse(request, changes(stored.fingerprint or {}, fingerprint or {}))


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """One phrase for each key whose value differs."""

    def phrase(key: str) -> str:
        values = old.get(key), new.get(key)
        if all(str(value).startswith("sha256 ") for value in values):
            return f"the contents of {key} have changed"
        before, after = ("not set" if value is None else repr(value) for value in values)
        return f"{key} was {before}, and is now {after}"

    return [phrase(key) for key in {**old, **new} if old.get(key) != new.get(key)]


def refuse(request: Request, reasons: list[str]) -> None:
    """Refuse to resume, if there is any reason to."""
    if reasons:
        more = len(reasons) - _CHANGES_SHOWN
        listed = "; ".join(reasons[:_CHANGES_SHOWN]) + (f"; and {more} more" if more > 0 else "")
        raise InputError(
            f"holds another run than this one: {listed}. To resume it, undo that; to start a new "
            "run, give another --output.",
            file=request.output,
        )


def _resumed_plan(request: Request, stored: Manifest) -> tuple[ChosenMethod, list[str]]:
    table, given = request.method_table, request.options
    edited = {key: value for key, value in table.items() if value != stored.method_table.get(key)}
    was = {key: stored.settings.get(key) for key in _METHOD_KEYS}
    wanted = edited | given
    asked = {key: str(wanted[key]).lower() for key in was if wanted.get(key) is not None}
    refuse(request, changes(was, was | asked))
    kept, notes = _for_method(table, was)
    plan = choose_method(
        stored.settings | {key: kept[key] for key in edited if key in kept} | given
    )
    now = plain(plan.options())
    fixed = [key for key in stored.settings if key not in _STOPPING_RULES]
    refuse(
        request, changes(*({key: side[key] for key in fixed} for side in (stored.settings, now)))
    )
    return plan, notes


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
