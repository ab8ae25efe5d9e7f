"""Adding terms to the fields, and telling what those still left out would add to pf.

The terms act through their variance in g, and also shift its mean, since g is curved in them. So
they are drawn and solved, which shows both.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from app.inputs import RandomField
from app.problem import BuiltProblem, Problem
from app.reliability.run import Run
from app.studies.convergence import verdict
from app.studies.convergence.comparison import follow_lines, without
from app.studies.convergence.steps import (
    Recourse,
    Skipped,
    Solved,
    Solver,
    doubled_terms,
    leading,
    problem_of,
    with_cell_errors,
    with_terms,
)
from app.studies.convergence.trend import Rest, index_of

#: So many terms are expanded in about a second. A check takes no more.
_MOST_TERMS = 256
#: It first takes four times the terms, and at least this many, which cost a fifth of that.
_FIRST_TERMS = 64


@dataclass(frozen=True)
class _Need:
    """How much g depends on a field's short waves.

    Attributes:
        variance: A field that holds this share of its variance lacks about 1% of pf.
        slight: A check goes on to the most terms, unless the rest changes log pf by less than this.
        effects: For the same variance, the terms left out add between these two multiples of what
            the last ones did.
    """

    variance: float
    slight: float
    effects: tuple[float, float]


#: A single margin mostly smooths short waves. The highest of many rises with them.
_ONE_MARGIN = _Need(0.999, math.inf, (0.2, 1.5))
_MANY_MARGINS = _Need(0.9999, 0.05, (0.2, 2.5))


@dataclass(frozen=True)
class Truncation:
    """The model with the most terms, what it still lacks, and why it has no more if that is so."""

    problem: Problem
    solved: Solved
    rest: Rest
    stop: str | None = None


def lengthen(solver: Solver, recourse: Recourse, base: Solved, allowed: float | None) -> Truncation:
    """Add the terms that are cheap, and then double them until the rest is small enough.

    Args:
        solver: Pays for the solves.
        recourse: For terms that lines cannot be trusted with.
        base: The run's model, with its lines.
        allowed: The doubt in log pf at which to stop; None for a check, which does not double.
    """
    built, first = solver.run.built, problem_of(solver.run)
    fields = built.inputs.fields
    need = _MANY_MARGINS if built.margins and built.margins.structure.margins != 1 else _ONE_MARGIN

    def advance(done: Truncation, terms: Mapping[str, int]) -> Truncation:
        same = terms == done.solved.step.terms
        problem = done.problem if same else with_terms(first, terms)
        work = partial(_solve, previous=done.solved, recourse=recourse, need=need)
        try:
            return Truncation(problem, *solver.step(problem, work))
        except Skipped as reason:
            return replace(done, stop=str(reason))

    start = Truncation(first, base, Rest.unknown())
    done = advance(start, _cheap_terms(fields, need, _FIRST_TERMS))
    if done.stop:
        done = replace(advance(start, base.step.terms), stop=done.stop)
    elif abs(done.rest.best) + done.rest.doubt > need.slight:
        terms = _cheap_terms(fields, need, _MOST_TERMS)
        done = done if terms == done.solved.step.terms else advance(done, terms)
    while allowed and done.rest.doubt > allowed and not done.stop:
        step = done.solved.step
        terms = doubled_terms(step, fields, need.variance)
        longer = done if terms == step.terms else advance(done, terms)
        if not longer.stop and longer.solved.step.terms == step.terms:
            return replace(done, stop="the fields have all the terms that they can have")
        done = longer
        solver.run.announce(verdict.progress(done.solved.step))
    return done


def _cheap_terms(fields: Mapping[str, RandomField], need: _Need, least: int) -> dict[str, int]:
    def count(field: RandomField) -> int:
        more = min(max(4 * field.terms, least), _MOST_TERMS, field.most_terms)
        return max(more, field.terms) if field.variance_share < need.variance else field.terms

    return {name: count(field) for name, field in fields.items()}


def _solve(
    run: Run, built: BuiltProblem, *, previous: Solved, recourse: Recourse, need: _Need
) -> tuple[Solved, Rest]:
    """The model's pf with its cells' errors, and what it lacks."""
    same = built.inputs.slices == previous.slices
    solved = previous if same else recourse.compare(run, built, previous)
    return with_cell_errors(run, solved), _left_out(run, built, solved, need)


def _left_out(run: Run, built: BuiltProblem, solved: Solved, need: _Need) -> Rest:
    """What the last three quarters of the terms add to pf, scaled to the variance that is left.

    Leaving terms out needs no further eigenpairs and no other model.
    """
    fields = built.inputs.fields.items()
    short = {name: field for name, field in fields if field.variance_share < need.variance}
    if not short or solved.lines is None:
        return Rest()
    kept = {name: math.ceil(field.terms / 4) for name, field in short.items()}
    gained = np.array([field.eigenvalues[kept[name] :].sum() for name, field in short.items()])
    if not gained.all():
        return Rest.unknown()
    scales = np.array([1 - field.eigenvalues.sum() for field in short.values()]) / gained
    dropped = ~leading(built.inputs.slices, kept)
    whole = follow_lines(run, without(run, solved.lines, dropped), dropped)
    effect = float(np.diff(index_of(np.array([solved.probability, whole.probability])))[0])
    least, most = need.effects[0] * scales.min(), need.effects[1] * scales.max()
    scale = (least + most) / 2
    rest = Rest.of(solved.probability, scale * effect, (most - scale) * abs(effect))
    return replace(rest, cv=scale * float(np.linalg.norm(whole.errors)))
