"""The command that repeats a run."""

import json
import os
import shlex
from collections.abc import Mapping
from typing import Any

from app.reliability.errors import SettingError
from app.reliability.methods import choose_method
from app.reliability.result import Result, plain

_ALWAYS = ("method", "preset", "seed", "target_cv", "max_calls")
_OPTIONS = (*_ALWAYS, "samples", "mesh_tolerance")


def repeat_command(result: Result, runs: int = 1) -> str:
    """A shell command for a problem file, and else a Python call."""
    problem = result.problem or {}
    settings = _decisive({**result.settings, "method": result.method, "seed": result.seed}, problem)
    if not problem.get("file"):
        call = "icered.estimate(" if runs == 1 else "icered.estimate_repeatedly("
        call += "problem" if problem else "limit_state"
        arguments = [f"{key}={value!r}" for key, value in settings.items()]
        return ", ".join([call, *[str(runs)] * (runs > 1), *arguments]) + ")"
    file = str(problem["file"])
    words = ["icered", "run", f"./{file}" if file.startswith("-") else file]
    for override in problem.get("overrides") or ():
        words += ["--set", override]
    for key, value in settings.items():
        if key == "mesh_check":
            words += ["--no-mesh-check"] * (not value)
        elif key in _OPTIONS:
            words += [f"--{key.replace('_', '-')}", str(value)]
        else:
            words += ["--set", f"method.{key}={json.dumps(value)}"]
    if runs > 1:
        words += ["--repeat", str(runs)]
    return " ".join(map(_quoted, words))


def _decisive(settings: Mapping[str, Any], problem: Mapping[str, Any]) -> dict[str, Any]:
    """Without the method's own settings that would come out the same if they were left unsaid."""
    in_file = (problem.get("document") or {}).get("method") or {}
    own = {key: value for key, value in in_file.items() if key in settings}
    try:
        usual = plain(choose_method(own | {key: settings.get(key) for key in _ALWAYS}).options())
    except SettingError:
        usual = {}
    return {
        key: value
        for key, value in plain(dict(settings)).items()
        if value is not None and (key in _ALWAYS or value != usual.get(key))
    }


def _quoted(word: str) -> str:
    """For a POSIX shell. What cannot be shown on a page, and so not copied, is spelled in bytes."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'{}'".format(
        "".join(
            letter
            if letter.isprintable() and letter not in "\\'"
            else "".join(f"\\{byte:03o}" for byte in os.fsencode(letter))
            for letter in word
        )
    )
