"""Measure how often `continuum.interval` holds the part's own pf, and what the check costs."""

import argparse
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import app
from benchmarks.continuum.cases import Case, draw
from benchmarks.tables import ROOT, Row, markdown, put_into

PAGE = ROOT / "docs" / "convergence.md"
EXAMPLES = (
    "diffusion_1d",
    "seepage",
    "advection_diffusion",
    "hyperelastic_plate",
    "plate_edge",
    "bracket",
)
AT_THE_EDGE = ['responses.stress={quantity="principal-stress-1", at=[0.16, 0.18]}']
_CODES = ("mesh-", "too-few-terms", "terms-")


@dataclass(frozen=True)
class Outcome:
    """One run of a case, against the part's own pf."""

    case: Case
    result: app.Result

    @property
    def off(self) -> float:
        """The factor by which the model's own pf is wrong."""
        return _factor(self.result.failure_probability, self.case.probability)

    @property
    def missed(self) -> float:
        """The factor by which the best value is."""
        return _factor(self._continuum("failure_probability"), self.case.probability)

    @property
    def holds(self) -> bool:
        """Whether the interval holds the answer."""
        low, high = self._continuum("interval") or (0, 0)
        return bool(low <= self.case.probability <= high)

    @property
    def width(self) -> float:
        """The factor between the interval's ends."""
        return _factor(*self._continuum("interval") or (None, None))

    @property
    def codes(self) -> list[str]:
        """Those of the check's warnings."""
        return [doubt.code for doubt in self.result.warnings if doubt.code.startswith(_CODES)]

    def _continuum(self, key: str) -> Any:
        return (self.result.continuum or {}).get(key)


def _factor(first: float | None, second: float | None) -> float:
    return max(first / second, second / first) if first and second else math.inf


def _measure(cases: Sequence[Case], tolerance: float | None = None) -> Iterator[Outcome]:
    with tempfile.TemporaryDirectory() as folder:
        for seed, case in enumerate(cases):
            problem = app.load_problem(case.write(Path(folder)))
            one = Outcome(case, app.estimate(problem, seed=seed, mesh_tolerance=tolerance))
            steps = [step["unknowns"] for step in (one.result.continuum or {}).get("steps", [])]
            print(
                f"{case.name:18} off {one.off:8.3g}  best off {one.missed:6.3g}  ends "
                f"{one.width:6.3g}  {'holds' if one.holds else 'MISSES'}  unknowns {steps}",
                *one.codes,
                flush=True,
            )
            yield one


def _coverage(name: str, outcomes: list[Outcome]) -> Row:
    def count(chosen: Iterator[bool]) -> str:
        return str(sum(chosen))

    return Row(
        "Problems with known answers",
        {
            "Meshes": name,
            "Problems": str(len(outcomes)),
            "The model's pf is off, median": f"{np.median([one.off for one in outcomes]):.2f}",
            "The best value is off, median": f"{np.median([one.missed for one in outcomes]):.2f}",
            "At worst": f"{max(one.missed for one in outcomes):.2f}",
            "Interval holds": count(one.holds for one in outcomes),
            "Narrow": count(one.width <= max(2, one.off**2) for one in outcomes),
            "Warned": count(bool(one.codes) for one in outcomes),
        },
    )


def _timed(problem: app.Problem, **options: Any) -> tuple[app.Result, float]:
    """A run and its processor time, with that of gmsh."""
    started = sum(os.times()[:4])
    result = app.estimate(problem, seed=1, **options)
    return result, sum(os.times()[:4]) - started


def _times() -> Iterator[Row]:
    for name in EXAMPLES:
        problem = app.load_problem(ROOT / "problems" / f"{name}.toml")
        app.estimate(problem, seed=1, mesh_check=False, max_calls=2)  # Fills the base's cache.
        alone = _timed(problem, mesh_check=False)[1]
        (_, first), (result, again) = _timed(problem), _timed(problem)
        steps = (result.continuum or {}).get("steps", [])
        yield Row(
            "The check's cost",
            {
                "Example": name,
                "Unknowns of its models": ", ".join(f"{step['unknowns']:,}" for step in steps),
                "The run without it": f"{alone:.1f}",
                "The check": f"{again - alone:.1f}",
                "The first time": f"{first - alone:.1f}",
            },
        )


def _plate() -> Iterator[Row]:
    problem = app.load_problem(ROOT / "problems" / "plate.toml", AT_THE_EDGE)
    problem.build().close()
    (_, first), (result, again) = (_timed(problem, mesh_tolerance=0.05) for _ in range(2))
    continuum = result.continuum or {}
    yield Row(
        "The plate at the hole's edge, with a tolerance of 0.05",
        {
            "The benchmark mesh's pf": f"{result.failure_probability:.2e}",
            "The part's": f"{continuum['failure_probability']:.2e}",
            "Unknowns": ", ".join(f"{step['unknowns']:,}" for step in continuum["steps"]),
            "The whole run": f"{again:.1f}",
            "The first time": f"{first:.1f}",
        },
    )


def _rows(groups: Sequence[str], seed: int) -> Iterator[Row]:
    coarse, good = zip(*draw(seed), strict=True)
    if "coarse" in groups:
        yield _coverage("Coarse", list(_measure(coarse)))
    if "good" in groups:
        yield _coverage("Good", list(_measure(good)))
    if "tolerance" in groups:
        yield _coverage("Coarse, with a tolerance of 0.05", list(_measure(coarse, 0.05)))
    if "plate" in groups:
        yield from _plate()
    if "times" in groups:
        yield from _times()


def main() -> None:
    """Print the tables, and put them into the manual if asked to."""
    groups = ["coarse", "good", "tolerance", "plate", "times"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.continuum", description=__doc__)
    parser.add_argument("groups", nargs="*", choices=groups, help="all, if none is named")
    parser.add_argument(
        "--seed", type=int, default=2, help="of the problems; 0 and 1 were tuned on"
    )
    parser.add_argument("--docs", action="store_true", help=f"put the tables into {PAGE.name}")
    arguments = parser.parse_args()
    rows = list(_rows(arguments.groups or groups, arguments.seed))
    print(markdown(rows))
    if arguments.docs:
        put_into(PAGE, rows)


if __name__ == "__main__":
    main()
