"""The study itself: which models to solve, and what they show together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from app.fem.spec import ModelSpec
from app.inputs.field import MAX_TERMS
from app.problem import Problem
from app.reliability.errors import Interrupted
from app.reliability.evidence import Status
from app.reliability.methods import ChosenMethod
from app.reliability.result import Doubt
from app.studies.convergence.outcome import Convergence, Series, Step, Trend
from app.studies.convergence.steps import Base, Models, Solved, Solver
from app.studies.convergence.trend import find_trend, shifted
from app.studies.convergence.verdict import judge_mesh, judge_terms, moving_points, open_limit
from app.support.errors import InputError

_DOUBLINGS = 2
#: A field that holds this share of its variance has no terms left to add.
_ALL_VARIANCE = 0.9999
_STOPS = {
    "budget": "it does not fit within --max-calls",
    "interrupted": "the study was stopped",
    "no-failure": "no failure was found with it",
    "stalled": "the method stalled on it",
}


def study_convergence(
    problem: Problem,
    plan: ChosenMethod,
    models: Models,
    *,
    refinements: int,
    on_step: Callable[[str], None] | None,
) -> Convergence:
    """Estimate pf, and then its change with finer meshes and with more field terms. Collective.

    Args:
        problem: Its own mesh and terms are the base of both series.
        plan: The base estimate's method. Its cap on calls holds for the whole study.
        models: What builds and solves the problem and its finer forms.
        refinements: How many times the mesh is refined.
        on_step: Called with a line of progress after each step.
    """
    solver = Solver(models, plan)
    study = _Study(solver, solver.solve_base(), on_step)
    first = study.base.solved.step
    if first is None:
        return study.outcome("There is no estimate between 0 and 1 to start from.")
    study.report("the problem as it stands", first)
    if problem.model_spec is None:
        return study.outcome("The problem has no mesh and no field: its only error is sampling's.")
    meshes = study.refine_mesh(first, refinements)
    terms = study.add_terms(first)
    return study.conclude(problem.model_spec, meshes, terms)


@dataclass
class _Study:
    solver: Solver
    base: Base
    on_step: Callable[[str], None] | None
    solved: list[Solved] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def report(self, name: str, step: Step) -> None:
        if self.on_step:
            self.on_step(f"pf {step.failure_probability:.4g} with {name} ({step.calls:,} calls)")

    def refine_mesh(self, first: Step, refinements: int) -> Series:
        found = [self.base.solved]
        for refine in range(first.refine + 1, first.refine + refinements + 1):
            solved = self._try({"mesh.refine": refine})
            if solved is None:
                break
            found.append(solved)
        if not self.base.follows_geometry:
            self.notes.append(
                "A finished mesh cannot be refined onto the true geometry, so the error of its "
                "curved boundaries is not in these figures. Give the .geo file to include it."
            )
        return _series(found)

    def add_terms(self, first: Step) -> Series | None:
        """None if there is no field with terms left to add."""
        if all(share >= _ALL_VARIANCE for share in first.variance_share.values()):
            return None
        found, last = [self.base.solved], first
        for _ in range(_DOUBLINGS):
            overrides = {
                f"fields.{name}.terms": min(terms * (2 if share < _ALL_VARIANCE else 1), MAX_TERMS)
                for (name, terms), share in zip(
                    last.terms.items(), last.variance_share.values(), strict=True
                )
            }
            if list(overrides.values()) == list(last.terms.values()):
                break
            solved = self._try(overrides)
            if solved is None or solved.step is None:
                break
            found.append(solved)
            last = solved.step
        return _series(found)

    def _try(self, overrides: dict[str, int]) -> Solved | None:
        """Solve one step; or say why it is skipped, and give None."""
        name = ", ".join(f"{key}={value}" for key, value in overrides.items())
        if self._status() == "interrupted":
            return None
        try:
            solved = self.solver.solve(overrides, self.base, name)
        except Interrupted:  # While the model was being built.
            solved = Solved(None, self.solver.calls, stop="interrupted")
        except (InputError, MemoryError) as error:
            reason = error.message if isinstance(error, InputError) else "the memory ran out."
            self.notes.append(f"The step {name} is skipped: {reason}")
            return None
        self.solved.append(solved)
        if solved.step is None:
            self.notes.append(f"The step {name} is skipped: {_STOPS[str(solved.stop)]}.")
            return None
        if "lines" not in solved.errors:
            self.notes.append(
                f"The step {name} is a whole run of its own, with a larger standard error: the "
                "failure domain does not suit a comparison along lines."
            )
        self.report(name, solved.step)
        return solved

    def _status(self) -> Status:
        stops = {solved.stop for solved in (self.base.solved, *self.solved)}
        if "interrupted" in stops:
            return "interrupted"
        return "budget" if "budget" in stops else self.base.result.status

    def conclude(self, spec: ModelSpec, meshes: Series, terms: Series | None) -> Convergence:
        """The best value is the mesh's limit, moved as the further terms move the base."""
        at_gauss_points = [item.name for item in spec.responses if item.sample == "gauss-point"]
        # A stress has the element's order; a point that moves with the cell size has order 1.
        mesh_trend = find_trend(meshes, 1 if at_gauss_points else spec.mesh.order)
        best, cv = mesh_trend.failure_probability, mesh_trend.cv
        verdict, doubts = judge_mesh(meshes, mesh_trend)
        terms_trend: Trend | None = None
        if terms is not None:
            terms_trend = find_trend(terms)
            text, more = judge_terms(terms, terms_trend)
            verdict, doubts = f"{verdict} {text}", doubts + more
            best = shifted(
                best, terms.steps[0].failure_probability, terms_trend.failure_probability
            )
            cv = math.hypot(cv, terms_trend.cv)
        elif meshes.steps[0].terms:
            verdict += " The field terms hold all of the variance."
        self.notes += moving_points(meshes, at_gauss_points) + open_limit(mesh_trend)
        outcome = self.outcome(verdict)
        return replace(
            outcome,
            failure_probability=best,
            cv=None if outcome.cv is None else math.hypot(outcome.cv, cv),
            mesh_trend=mesh_trend,
            terms_trend=terms_trend,
            meshes=meshes.steps,
            terms=terms.steps if terms else [],
            warnings=outcome.warnings + doubts,
        )

    def outcome(self, verdict: str) -> Convergence:
        """With the base estimate as the best value."""
        result, calls = self.base.result, self.solver.calls
        doubts = [doubt for solved in (self.base.solved, *self.solved) for doubt in solved.warnings]
        if calls.failed > result.calls.failed:
            count = calls.failed - result.calls.failed
            message = f"{count} solves of the study gave no value, and were counted as failures."
            doubts.append(Doubt("failed-solves", message))
        return Convergence(
            status=self._status(),
            failure_probability=result.failure_probability,
            cv=result.cv,
            verdict=verdict,
            method=result.method,
            seed=self.solver.plan.seed,
            calls=calls,
            warnings=doubts,
            notes=result.notes + self.notes,
        )


def _series(found: list[Solved]) -> Series:
    """Put all steps' errors on common axes, and give each step its standard error."""
    sources = {name: 0 * part for solved in found for name, part in solved.errors.items()}
    errors = [np.concatenate([[], *(sources | solved.errors).values()]) for solved in found]
    steps = [
        replace(step, standard_error=step.failure_probability * float(np.linalg.norm(error)))
        for solved, error in zip(found, errors, strict=True)
        if (step := solved.step)
    ]
    return Series(steps, errors)
