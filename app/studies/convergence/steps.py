"""Solving the base model, and each finer one beside it."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from app.problem import BuiltProblem
from app.reliability.errors import BudgetExhausted, Interrupted
from app.reliability.estimation import run_method
from app.reliability.limit_state import Array, LimitState
from app.reliability.methods import ChosenMethod
from app.reliability.result import Calls, Doubt, Result
from app.reliability.run import Run
from app.studies.convergence.embedding import Slices, draw_further_terms, embed
from app.studies.convergence.lines import Probes, follow_lines, lay_lines
from app.studies.convergence.outcome import Step

#: The default method's base estimate gets this share of the target cv. Its error is that of
#: every step, and its solves are the cheapest.
_BASE_CV = 0.4


class Models(Protocol):
    """Builds the problem with some values overridden, and gives all ranks what `drive` returns."""

    def __call__[T](
        self, overrides: dict[str, int], drive: Callable[[BuiltProblem, LimitState], T]
    ) -> T: ...


@dataclass(frozen=True)
class Solved:
    """One model's pf, if it was found, and what that took.

    Attributes:
        errors: The parts of its relative error against the base, by source: the lines, or a run.
        stop: Why there is no step, or why its run ended early.
    """

    step: Step | None
    calls: Calls
    errors: dict[str, Array] = field(default_factory=dict)
    warnings: list[Doubt] = field(default_factory=list)
    stop: str | None = None


@dataclass(frozen=True)
class Base:
    """The problem as it stands: its estimate, and the lines through it if there can be any."""

    result: Result
    probes: Probes | None
    solved: Solved
    slices: Slices
    follows_geometry: bool


@dataclass
class Solver:
    """Solves one model after another, within one cap on calls. Its methods are collective."""

    models: Models
    plan: ChosenMethod
    calls: Calls = field(default_factory=Calls)

    def solve_base(self) -> Base:
        """Estimate pf, and lay lines through its failure domain."""

        def drive(assembly: BuiltProblem, limit_state: LimitState) -> Base:
            result = _estimate_base(limit_state, self.plan)
            run = self._run(limit_state, result.calls)
            probes, stop = None, "interrupted" if result.status == "interrupted" else None
            usable = 0 < (result.failure_probability or 0) < 1
            try:
                if usable and result.evidence and assembly.mesh is not None and not stop:
                    probes = lay_lines(run, result.evidence)
            except (BudgetExhausted, Interrupted) as error:
                stop = _reason(error)
            probability = result.failure_probability or 0.0
            step = _describe(assembly, probability, run.calls.total) if usable else None
            solved = Solved(step, run.calls, {}, [*assembly.warnings, *result.warnings], stop)
            result = replace(result, evidence=None, notes=[*assembly.notes, *result.notes])
            on_geometry = bool(assembly.mesh and assembly.mesh.follows_geometry)
            return Base(result, probes, solved, assembly.inputs.slices, on_geometry)

        base = self.models({}, drive)
        self.calls = base.solved.calls
        return base

    def solve(self, overrides: dict[str, int], base: Base, name: str) -> Solved:
        """The pf of a finer model: along the base's lines, or else from a run of its own."""

        def drive(assembly: BuiltProblem, limit_state: LimitState) -> Solved:
            run = self._run(limit_state, self.calls)
            try:
                found = self._along_lines(run, assembly, base)
            except (BudgetExhausted, Interrupted) as error:
                return Solved(None, run.calls, stop=_reason(error))
            if found is None:
                return self._by_own_run(assembly, limit_state, run, base, name)
            probability = min(1.0, found[0] * (base.result.failure_probability or 0))
            step = _describe(assembly, probability, run.calls.total - self.calls.total)
            return Solved(step, run.calls, {"lines": found[1]})

        if self.calls.total >= self.plan.max_calls:
            return Solved(None, self.calls, stop="budget")
        solved = self.models(overrides, drive)
        self.calls = solved.calls
        return solved

    def _along_lines(
        self, run: Run, assembly: BuiltProblem, base: Base
    ) -> tuple[float, Array] | None:
        if base.probes is None:
            return None
        old, new = base.slices, assembly.inputs.slices
        further = draw_further_terms(old, new, len(base.probes.base_points), self.plan.seed)
        return follow_lines(run, base.probes, partial(embed, old, new), further)

    def _by_own_run(
        self, assembly: BuiltProblem, limit_state: LimitState, run: Run, base: Base, name: str
    ) -> Solved:
        result = run_method(limit_state, replace(self.plan, max_calls=run.remaining))
        calls = Calls(*map(sum, zip(astuple(run.calls), astuple(result.calls), strict=True)))
        if result.status != "converged" or not result.failure_probability:
            return Solved(None, calls, stop=result.status.replace("converged", "no-failure"))
        step = _describe(assembly, result.failure_probability, calls.total - self.calls.total)
        errors = {name: np.array([result.cv or 0]), "base": -np.array([base.result.cv or 0])}
        warnings = [Doubt(doubt.code, f"With {name}: {doubt.message}") for doubt in result.warnings]
        return Solved(step, calls, errors, warnings)

    def _run(self, limit_state: LimitState, calls: Calls) -> Run:
        run = Run(limit_state, seed=self.plan.seed, max_calls=self.plan.max_calls)
        run.calls = calls
        return run


def _estimate_base(limit_state: LimitState, plan: ChosenMethod) -> Result:
    """With at most half of all calls. Only missing the plan's own target is a shortfall."""
    tighter = _BASE_CV if plan.method == "icered" and plan.preset is None else 1.0
    result = run_method(
        limit_state,
        replace(plan, target_cv=tighter * plan.target_cv, max_calls=(plan.max_calls + 1) // 2),
    )
    others = [doubt for doubt in result.warnings if doubt.code != "budget"]
    if result.status != "budget":
        return result
    if result.cv is not None and result.cv <= plan.target_cv:
        return replace(result, status="converged", warnings=others)
    message = "The base estimate missed its target with half of the calls. Raise --max-calls."
    return replace(result, warnings=[*others, Doubt("budget", message)])


def _reason(error: Exception) -> str:
    return "budget" if isinstance(error, BudgetExhausted) else "interrupted"


def _describe(assembly: BuiltProblem, probability: float, calls: int) -> Step:
    spec, mesh, model = assembly.problem.model_spec, assembly.mesh, assembly.model
    fields = assembly.inputs.fields
    return Step(
        refine=spec.mesh.refine if spec else 0,
        cells=len(mesh.cells) if mesh else None,
        unknowns=model.unknowns if model else None,
        terms={name: field.terms for name, field in fields.items()},
        variance_share={name: field.variance_share for name, field in fields.items()},
        read_points={name: at.tolist() for name, at in model.read_points.items()} if model else {},
        failure_probability=probability,
        standard_error=0.0,
        calls=calls,
    )
