"""Declaring a method's settings, and checking the values that a user gives."""

import difflib
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

from app.reliability.errors import SettingError


def whole(default: int | None, *, least: int = 1, most: int = 10**9) -> Any:
    """A dataclass field for a whole number from `least` to `most`."""
    return field(default=default, metadata={"whole": (least, most)})


def real(default: float, *, above: float = 0.0, below: float = math.inf) -> Any:
    """A dataclass field for a number strictly between `above` and `below`."""
    return field(default=default, metadata={"real": (above, below)})


def choice(*choices: str | bool) -> Any:
    """A dataclass field for one of `choices`, the first by default."""
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class Controls:
    """The settings that every method has. Without a seed, a fresh one is drawn."""

    target_cv: float = real(0.05)
    max_calls: int = whole(100_000, most=10**12)
    seed: int | None = whole(None, least=0, most=2**63 - 1)


def checked[T](kind: type[T], values: Mapping[str, Any]) -> T:
    """Build the settings dataclass `kind` from those of `values` that it has fields for."""
    rules = {entry.name: entry.metadata for entry in fields(kind)}  # type: ignore[arg-type]
    return kind(**{key: _check(key, values[key], rules[key]) for key in rules if key in values})


def unknown(name: object, valid: Iterable[str], what: str) -> str:
    """Say that `name` is not a `what`, and which is the nearest one."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.7)
    guess = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return f"{name!r} is not {what}.{guess} Valid: {', '.join(choices)}."


def _check(key: str, value: Any, rule: Mapping[str, Any]) -> Any:
    if "choices" in rule:
        for option in rule["choices"]:
            if type(value) is type(option) and str(value).lower() == str(option).lower():
                return option
        valid = (str(option).lower() for option in rule["choices"])
        raise SettingError(unknown(value, valid, "a valid value"), key)
    if "real" in rule and isinstance(value, str) and value.rstrip().endswith("%"):
        with suppress(ValueError):
            value = float(value.rstrip()[:-1]) / 100
    number = isinstance(value, Real) and not isinstance(value, bool)
    if "whole" in rule:
        least, most = rule["whole"]
        if number and least <= value <= most and (isinstance(value, Integral) or value % 1 == 0):
            return int(value)
        raise SettingError(
            f"must be a whole number from {least:,} to {most:,}, not {value!r}.", key
        )
    above, below = rule["real"]
    if number and above < value < below:
        return float(value)
    upper = f" and below {below:g}" if math.isfinite(below) else ""
    raise SettingError(f"must be a number above {above:g}{upper}, not {value!r}.", key)
