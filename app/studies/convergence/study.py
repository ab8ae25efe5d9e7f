"""The study of `converge`: uniform refinements and doubled terms, and what they show together."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from app.problem import BuiltProblem, Problem
from app.reliability.errors import BudgetExhausted, Interrupted
from app.reliability.evidence import Status
from app.reliability.methods import ChosenMethod
from app.reliability.result import Doubt, Result
from app.reliability.run import Run
from app.studies.convergence import verdict
from app.studies.convergence.outcome import Convergence, Series, Trend
from app.studies.convergence.steps import (
    MOST_CV,
    OpenRun,
    Recourse,
    Skipped,
    Solved,
    Solver,
    along_lines,
    doubled_terms,
    estimate_within,
    from_estimate,
    mesh_of,
    problem_of,
    reason_of,
    with_cell_errors,
    with_terms,
)
from app.studies.convergence.trend import find_trend, shifted
from app.support.errors import InputError

_LINES = 20
_DOUBLINGS = 2
#: A field that holds this share of its variance has no terms left to add.
_ALL_VARIANCE = 0.9999
#: The default method's base estimate gets this share of the target cv. Its error is that of
#: every step, and its solves are the cheapest.
_BASE_CV = 0.4


def study_convergence(run: OpenRun, refinements: int) -> Convergence:
    """Estimate pf, and then its change with finer meshes and with more field terms. Collective.

    Args:
        run: Its model is the base of both series, and its cap on calls holds for the whole study.
        refinements: How many times the mesh is refined.
    """
    solver, problem = Solver(run, run.method.max_calls), problem_of(run)
    result, base = solver.solve(problem, None, partial(_solve_base, method=run.method))
    study = _Study(solver, result, interrupted=result.status == "interrupted")
    if base is None:
        return study.outcome("There is no estimate between 0 and 1 to start from.")
    study.report("the problem as it stands", base)
    if problem.model_spec is None:
        return study.outcome("The problem has no mesh and no field: its only error is sampling's.")
    meshes = study.refine_mesh(base, refinements)
    return study.conclude(problem, meshes, study.add_terms(base))


def _solve_base(
    run: Run, built: BuiltProblem, method: ChosenMethod
) -> tuple[Result, Solved | None]:
    """With at most half of all calls. Only missing the method's own target is a shortfall."""
    tighter = _BASE_CV if method.method == "icered" and method.preset is None else 1.0
    half = (method.max_calls + 1) // 2
    result = estimate_within(
        run, replace(method, target_cv=tighter * method.target_cv, max_calls=half)
    )
    if result.status == "budget":
        others = [doubt for doubt in result.warnings if doubt.code != "budget"]
        message = "The base estimate missed its target with half of the calls. Raise --max-calls."
        result = replace(result, warnings=[*others, Doubt("budget", message)])
        if result.cv is not None and result.cv <= method.target_cv:
            result = replace(result, status="converged", warnings=others)
    evidence, result = result.evidence, replace(result, evidence=None)
    if evidence is None or not 0 < (result.failure_probability or 0) < 1:
        return result, None
    if result.status != "interrupted":
        try:
            return result, from_estimate(run, built, evidence, _LINES)
        except BudgetExhausted:
            result = replace(result, status="budget")
        except Interrupted:
            result = replace(result, status="interrupted")
    return result, from_estimate(run, built, evidence, 0)


@dataclass
class _Study:
    solver: Solver
    result: Result
    interrupted: bool
    notes: list[str] = field(default_factory=list)
    warnings: list[Doubt] = field(default_factory=list)

    def report(self, name: str, solved: Solved) -> None:
        self.solver.run.announce(
            f"pf {solved.probability:.4g} with {name} ({solved.step.calls:,} calls)"
        )

    def refine_mesh(self, base: Solved, refinements: int) -> list[Solved]:
        found = [base]
        for refine in range(base.step.refine + 1, base.step.refine + refinements + 1):
            change = partial(Problem.with_overrides, overrides={"mesh.refine": refine})
            if not self._try(found, change, f"mesh.refine={refine}", f"mesh-{refine}"):
                break
        self.notes += verdict.geometry_notes(base.mesh)
        self.warnings += verdict.faceted(base.mesh, found[-1].mesh)
        return found

    def add_terms(self, base: Solved) -> list[Solved]:
        """None at all if there is no field with terms left to add."""
        if all(share >= _ALL_VARIANCE for share in base.step.variance_share.values()):
            return []
        found, fields = [base], self.solver.run.built.inputs.fields
        for _ in range(_DOUBLINGS):
            last = found[-1].step
            terms = doubled_terms(last, fields, _ALL_VARIANCE)
            name = ", ".join(f"fields.{name}.terms={count}" for name, count in terms.items())
            # Named by numbers alone, since a field's name may not suit a file system.
            journal = "-".join(["terms", *map(str, terms.values())])
            if terms == last.terms or not self._try(
                found, partial(with_terms, terms=terms), name, journal
            ):
                break
        return found

    def _try(
        self, found: list[Solved], change: Callable[[Problem], Problem], name: str, journal: str
    ) -> bool:
        """Add one step to a series; or say why it is skipped."""
        if self.interrupted:
            return False
        try:
            problem = change(problem_of(self.solver.run))
            solved = self.solver.solve(problem, journal, partial(self._solve, found))
        except (Interrupted, Skipped, InputError) as error:
            self.interrupted = isinstance(error, Interrupted)
            reason = "the study was stopped" if self.interrupted else reason_of(error)
            self.notes.append(f"The step {name} is skipped: {reason}.")
            return False
        if solved.estimate:
            self.notes.append(
                f"The step {name} is a whole run of its own, with a larger standard error: the "
                "failure domain does not suit a comparison along lines."
            )
            doubts = solved.estimate.warnings
            self.warnings += [Doubt(one.code, f"With {name}: {one.message}") for one in doubts]
        self.report(name, solved)
        found.append(solved)
        return True

    def _solve(self, found: list[Solved], run: Run, built: BuiltProblem) -> Solved:
        """Along the last step's lines, or else by a run of its own."""
        last = found[-1]
        if last.lines and last.lines.is_exact:
            solved = along_lines(run, built, last)
            if solved.cv <= MOST_CV:
                if find_trend(_series([*found, solved])).finding == "not-converging":
                    with suppress(BudgetExhausted):  # This only names the place.
                        return with_cell_errors(run, solved)
                return solved
        return Recourse(self.solver.run.method, self.result).estimate(run, built)

    def conclude(self, problem: Problem, meshes: list[Solved], terms: list[Solved]) -> Convergence:
        """The best value is the mesh's limit, moved as the further terms move the base."""
        responses = problem.model_spec.responses if problem.model_spec else ()
        at_gauss_points = [item.name for item in responses if item.sample == "gauss-point"]
        by_mesh, by_terms = _series(meshes), _series(terms)
        # A stress has the element's order; a point that moves with the cell size has order 1.
        mesh_trend = find_trend(by_mesh, 1 if at_gauss_points else mesh_of(problem).order)
        best, cv = mesh_trend.failure_probability, mesh_trend.cv
        text, doubts = verdict.judge_mesh(by_mesh, mesh_trend, meshes[-1].worst_place(meshes[0]))
        terms_trend: Trend | None = None
        if terms:
            terms_trend = find_trend(by_terms)
            on_terms, more = verdict.judge_terms(by_terms, terms_trend)
            text, doubts = f"{text} {on_terms}", doubts + more
            best = shifted(best, terms[0].probability, terms_trend.failure_probability)
            cv = math.hypot(cv, terms_trend.cv)
        elif meshes[0].step.terms:
            text += " The field terms hold all of the variance."
        self.notes += verdict.moving_points(by_mesh, at_gauss_points)
        self.notes += verdict.open_limit(mesh_trend)
        outcome = self.outcome(text)
        return replace(
            outcome,
            failure_probability=best,
            cv=None if outcome.cv is None else math.hypot(outcome.cv, cv),
            mesh_trend=mesh_trend,
            terms_trend=terms_trend,
            meshes=by_mesh.steps,
            terms=by_terms.steps,
            warnings=outcome.warnings + doubts,
        )

    def outcome(self, text: str) -> Convergence:
        """With the base estimate as the best value."""
        result, solver, built = self.result, self.solver, self.solver.run.built
        doubts = [*built.warnings, *result.warnings, *self.warnings]
        if solver.calls.failed > result.calls.failed:
            doubts.append(verdict.failed_solves(solver.calls.failed - result.calls.failed))
        status: Status = "budget" if solver.out_of_calls else result.status
        return Convergence(
            status="interrupted" if self.interrupted else status,
            failure_probability=result.failure_probability,
            cv=result.cv,
            verdict=text,
            method=result.method,
            seed=solver.run.method.seed,
            calls=solver.calls,
            warnings=doubts,
            notes=[*built.notes, *result.notes, *self.notes],
        )


def _series(found: list[Solved]) -> Series:
    """Put all steps' errors on common axes, and give each step its standard error."""
    sources = {name: 0 * part for solved in found for name, part in solved.errors.items()}
    errors = [np.concatenate([[], *{**sources, **solved.errors}.values()]) for solved in found]
    steps = [replace(one.step, standard_error=one.probability * one.cv) for one in found]
    return Series(steps, errors)
