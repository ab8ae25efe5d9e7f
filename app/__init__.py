"""Small failure probabilities of structures whose material varies randomly in space.

The names below are the public API; ``docs/python.md`` describes them. Each is imported on first
use, so that the command line can set the number of threads before NumPy loads.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from app.problem import Problem, load_problem
    from app.reliability.limit_state import LimitState
    from app.runs.estimate import estimate, estimate_repeatedly
    from app.runs.result import Result
    from app.support.errors import InputError, RunError

__all__ = [
    "InputError",
    "LimitState",
    "Problem",
    "Result",
    "RunError",
    "estimate",
    "estimate_repeatedly",
    "load_problem",
]

_HOMES = {
    "InputError": "app.support.errors",
    "LimitState": "app.reliability.limit_state",
    "Problem": "app.problem",
    "Result": "app.runs.result",
    "RunError": "app.support.errors",
    "estimate": "app.runs.estimate",
    "estimate_repeatedly": "app.runs.estimate",
    "load_problem": "app.problem",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'app' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
