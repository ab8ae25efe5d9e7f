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
from app.reliability.margins import structure_of
from app.reliability.methods import choose_method
from app.reliability.result import Result
from app.reliability.run import Run
from app.studies.convergence import verdict
from app.studies.convergence.comparison import follow_lines, without
from app.studies.convergence.steps import (
    Skipped,
    Solved,
    Solver,
    along_lines,
    by_own_run,
    doubled_terms,
    leading,
    with_cell_errors,
    with_terms,
)
from app.studies.convergence.trend import Rest, index_of

#: A field that holds this share of its variance lacks under 1% of pf.
_ENOUGH_VARIANCE = 0.999
#: A check takes four times the terms, within these bounds: so many are expanded in about a second.
_FEWEST_TERMS, _MOST_TERMS = 64, 256
#: For the same variance, the terms left out add from this little to this much of what the last
#: ones did: less where the model smooths them, and more where a peak rises with them.
_LEAST_EFFECT, _MOST_EFFECT = 0.2, 1.5
#: If the further terms turn a line beyond this cosine, or scatter the lines beyond this cv, they
#: bring places of failure of their own, which only a whole estimate finds.
_OWN_RUN_COSINE, _OWN_RUN_CV = 0.92, 0.15
#: That estimate may take this many calls, or three times as many as the run's own.
_OWN_RUN_CALLS = 2000


@dataclass(frozen=True)
class Truncation:
    """The model with the most terms, what it still lacks, and why it has no more if that is so."""

    problem: Problem
    solved: Solved
    rest: Rest
    stop: str | None = None


def lengthen(
    solver: Solver, result: Result, base: Solved, lines: int, allowed: float | None
) -> Truncation:
    """Add the terms that are cheap, and then double them until the rest is small enough.

    Args:
        solver: Pays for the solves.
        result: The run's estimate.
        base: The run's model, with its lines.
        lines: How many to lay, if a longer model needs its own.
        allowed: The doubt in log pf at which to stop; None for a check, which does not double.
    """
    built = solver.run.built
    fields = built.inputs.fields

    def advance(done: Truncation, terms: Mapping[str, int]) -> Truncation:
        same = terms == done.solved.step.terms
        problem = done.problem if same else with_terms(built.problem, terms)
        work = partial(_solve, previous=done.solved, result=result, lines=lines)
        try:
            return Truncation(problem, *solver.step(problem, work))
        except Skipped as reason:
            return replace(done, stop=str(reason))

    start = Truncation(built.problem, base, Rest.unknown())
    done = advance(start, {name: _cheap_terms(field) for name, field in fields.items()})
    if done.stop:
        done = replace(advance(start, base.step.terms), stop=done.stop)
    while allowed and done.rest.doubt > allowed and not done.stop:
        step = done.solved.step
        terms = doubled_terms(step, fields, _ENOUGH_VARIANCE)
        longer = done if terms == step.terms else advance(done, terms)
        if not longer.stop and longer.solved.step.terms == step.terms:
            return replace(done, stop="the fields have all the terms that they can have")
        done = longer
        solver.run.announce(verdict.progress(done.solved.step))
    return done


def _cheap_terms(field: RandomField) -> int:
    more = min(max(4 * field.terms, _FEWEST_TERMS), _MOST_TERMS, field.most_terms)
    return more if field.variance_share < _ENOUGH_VARIANCE and more > field.terms else field.terms


def _solve(
    run: Run, built: BuiltProblem, *, previous: Solved, result: Result, lines: int
) -> tuple[Solved, Rest]:
    """The model's pf with its cells' errors, and what it lacks."""
    solved = previous
    if built.inputs.slices != previous.slices:
        solved = along_lines(run, built, previous)
        assert solved.lines is not None
        has_places = (structure_of(run).margins or 1) > 1
        if (has_places and solved.lines.cosine < _OWN_RUN_COSINE) or solved.cv > _OWN_RUN_CV:
            calls = max(_OWN_RUN_CALLS, 3 * result.calls.total)
            method = choose_method({"seed": result.seed + 1, "max_calls": calls})
            try:
                own = by_own_run(run, built, method, result, lines)
                solved = own if own.lines else solved
            except Skipped:  # The lines' own scatter still goes into the interval.
                pass
    return with_cell_errors(run, solved), _left_out(run, built, solved)


def _left_out(run: Run, built: BuiltProblem, solved: Solved) -> Rest:
    """What the last three quarters of the terms add to pf, scaled to the variance that is left.

    Leaving terms out needs no further eigenpairs and no other model.
    """
    fields = built.inputs.fields.items()
    short = {name: field for name, field in fields if field.variance_share < _ENOUGH_VARIANCE}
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
    least, most = _LEAST_EFFECT * scales.min(), _MOST_EFFECT * scales.max()
    scale = (least + most) / 2
    rest = Rest.of(solved.probability, scale * effect, (most - scale) * abs(effect))
    return replace(rest, cv=scale * float(np.linalg.norm(whole.errors)))
