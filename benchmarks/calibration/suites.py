"""The sets of problems, by name, so that each process can build the one that it is given."""

from collections.abc import Callable
from functools import partial

import app
from app.support.bundled import bundled_problems
from benchmarks.calibration import awkward, public
from benchmarks.calibration.cases import Case, rotated
from benchmarks.calibration.generated import generated


def _bundled(name: str, probability: float) -> Case:
    problem = app.load_problem(bundled_problems() / f"{name}.toml")
    return Case(name, problem.build().limit_state_with_responses, probability)


def _ready(cases: list[Case], change: Callable[[Case], Case] = lambda case: case) -> dict:
    return {case.name: partial(change, case) for case in cases}


SUITES: dict[str, dict[str, Callable[[], Case]]] = {
    "models": {
        "Plate": partial(_bundled, "plate", 3.575e-6),
        "Two-sided plate": partial(_bundled, "plate_two_sided", 6.85e-6),
        "1D diffusion": partial(_bundled, "diffusion_1d", 1.587e-4),
        "Linear, d = 1,000": partial(awkward.linear, 1000, 3.5),
        "Quadratic, d = 1,000, curvature 5": partial(awkward.quadratic, 1000, 5),
        "Quadratic, d = 1,000, curvature 10": partial(awkward.quadratic, 1000, 10),
    },
    "benchmark": _ready(public.BENCHMARK),
    "rotated": _ready(public.BENCHMARK, rotated),
    "others": _ready(public.OTHERS),
    "awkward": _ready(awkward.AWKWARD),
    "generated": {f"number {n}": partial(generated, n) for n in range(7000, 7060)},
}


def build(suite: str, name: str) -> Case:
    """One problem of one suite."""
    return SUITES[suite][name]()
