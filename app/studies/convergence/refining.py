"""Refining a mesh where the adjoint says that it matters, until the rest of its error is known."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from app.mesh import load_mesh, split_cells
from app.mesh.spec import MeshSpec
from app.problem import BuiltProblem, Problem
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.studies.convergence import verdict
from app.studies.convergence.steps import (
    Recourse,
    Skipped,
    Solved,
    Solver,
    mesh_of,
    reason_of,
    with_cell_errors,
    with_mesh,
)
from app.studies.convergence.trend import Rest, index_of
from app.support.errors import InputError

#: The cells that are split hold this share of the estimated error, if there is room for them all:
#: nearly all of it while the model is small, and then only what comes at a good price.
_MARKED_IF_SMALL, _MARKED = 0.95, 0.75
#: A step that splits less than this share shows too little. Around a singular point, a few cells
#: always hold as much.
_LEAST_MARKED = 0.35
#: Closing the mesh around split cells takes about as many new cells again.
_CLOSURE = 2
#: A check's step may always reach this many unknowns, which take well under a second; by dimension.
_SMALL = {1: 20_000, 2: 12_000, 3: 6_000}
#: Finding this many modes of a field at a model's points takes as long as all the rest of a step.
_TERMS_AS_DEAR = 150
#: Beyond that, a step of a check multiplies the cells by at most the first of these, and a step
#: towards a tolerance by the second.
_CHECK_GROWTH, _TOLERANCE_GROWTH = 1.5, 2.2
#: A check raises first-order cells to second order only within this many unknowns.
_MOST_RAISED = 100_000
_CHECK_STEPS, _TOLERANCE_STEPS = 5, 12
#: A check also ends when splitting has multiplied the unknowns by this.
_CHECK_SIZE = 4
#: A check has done enough when the doubt in log pf is below this, or this share of the error found.
_CHECK_DOUBT, _CHECK_SHARE = 0.2, 0.3
#: One step is enough if it changes log pf by less than this; the wider bound holds where a second
#: step is dear.
_SLIGHT, _SLIGHT_IF_DEAR = 0.02, 0.05
#: Two meshes can agree by chance. Unless their reliability indices do so within the first of these,
#: one step leaves at least the second in doubt, which is about 15% of pf.
_EXACT, _CHANCE = 5e-4, 0.035
#: Changes that keep this share from one step to the next lead to no limit. A stress at a crack's
#: tip has 1.4, a logarithm 1, and the slowest converging response 0.5 to 0.7.
_LASTING = 0.77
#: Two steps at a singular point move the reliability index by more than this. Less is a peak that
#: moves on to cells which have not been split yet.
_RUNAWAY = 0.15
#: A larger share than this is more often noise than a trend, so it only widens the interval.
_SLOWEST_LIKELY = 0.5
#: The doubt is the whole of what remains, or this share of it once a third step keeps to the trend.
_DOUBT_OF_TREND = 0.6


@dataclass(frozen=True)
class Refinement:
    """Where refining has led.

    Attributes:
        problem: On the last mesh.
        models: The one on the first mesh, and then each finer one.
        shares: For each step that split cells, the share of the estimated error that those held.
        stop: Why the next model could not be solved, if that ended it.
    """

    problem: Problem
    models: tuple[Solved, ...]
    shares: tuple[float, ...] = ()
    stop: str | None = None

    @property
    def rest(self) -> Rest:
        """What the last mesh still lacks, from the last changes of the reliability index.

        Halving the cells leaves a quarter of a stress's error, or half with first-order cells,
        unless two steps show another ratio. The cells that were not split keep theirs. That is less
        than their share of the bound, since errors far from the response partly cancel: the root of
        the split cells' share fits what is seen.
        """
        indices = index_of(np.array([model.probability for model in self.models]))
        before, last = np.diff(indices, prepend=indices[0])[-2:]
        share = math.sqrt(self.shares[-1]) if self.shares else 1.0
        expected = 1 - share * (1 - 0.5 ** mesh_of(self.problem).order)
        has_trend = len(self.shares) > 1 and before != 0
        ratio = float(np.clip(last / before, 0, _LASTING)) if has_trend else expected
        rest = last * _sum_after(min(ratio, max(expected, _SLOWEST_LIKELY)))
        doubt = max(abs(last) * _sum_after(max(ratio, expected)), abs(before) * expected**2)
        if len(self.shares) > 2 and 0 < ratio < _SLOWEST_LIKELY:
            doubt *= _DOUBT_OF_TREND
        if len(self.shares) == 1 and abs(last) > _EXACT:
            doubt = max(doubt, _CHANCE)
        return Rest.of(self.models[-1].probability, rest, doubt)

    @property
    def diverges(self) -> bool:
        """Whether g has run away over four steps, with no sign of slowing."""
        drifts = self._drifts()[-4:]
        earlier, later = sum(drifts[:2]), sum(drifts[2:])
        one_way = len(drifts) == 4 and sum(drift * later > 0 for drift in drifts) >= 3
        return one_way and abs(later) > _RUNAWAY and _lasts(earlier, later, _LASTING**2)

    def is_settled(self, allowed: float | None) -> bool:
        """Whether the doubt in log pf is within what is `allowed`, or else enough for a check."""
        drifts, last = self._drifts(), self.models[-1]
        if not drifts:
            return False
        if len(drifts) == 1:
            moved = math.log(last.probability / self.models[-2].probability)
            slight = _SLIGHT if _room(last) > 2 else _SLIGHT_IF_DEAR
            steady = max(abs(moved), abs(drifts[0])) < slight
        else:
            steady = not _lasts(drifts[-2], drifts[-1], _LASTING)
        found = abs(math.log(last.probability / self.models[0].probability))
        return steady and self.rest.doubt <= (allowed or max(_CHECK_DOUBT, _CHECK_SHARE * found))

    @property
    def first_split(self) -> Solved:
        """The model whose cells were split first."""
        return self.models[-len(self.shares) - 1]

    def _drifts(self) -> list[float]:
        """The change of g over each step that split cells."""
        split = self.models[len(self.models) - len(self.shares) :]
        return [model.lines.drift for model in split if model.lines]


def refine(
    solver: Solver, recourse: Recourse, problem: Problem, first: Solved, allowed: float | None
) -> Refinement:
    """Raise the order, and split cells until pf has settled or is seen to have no limit.

    Args:
        solver: Pays for the solves.
        recourse: For meshes that lines cannot be trusted with.
        problem: Whose mesh is refined.
        first: That problem, with its lines and its cells' errors.
        allowed: The doubt in log pf at which to stop; None for the few cheap steps of a check.
    """

    def advance(done: Refinement, mesh: MeshSpec, *share: float) -> Refinement:
        finer = with_mesh(problem, mesh)

        def extended(solved: Solved) -> Refinement:
            return Refinement(finer, (*done.models, solved), done.shares + share)

        def work(run: Run, built: BuiltProblem) -> Solved:
            solved = recourse.compare(run, built, done.models[-1])
            return solved if extended(solved).is_settled(allowed) else with_cell_errors(run, solved)

        try:
            solved = solver.step(finer, work)
        except Skipped as reason:
            return replace(done, stop=str(reason))
        if allowed:
            solver.run.announce(verdict.progress(solved.step))
        return extended(solved)

    done, spec = Refinement(problem, (first,)), mesh_of(problem)
    assert first.mesh is not None
    raised = 2**first.mesh.dimension * (first.step.unknowns or 0)
    if spec.order == 1 and (allowed or raised <= _MOST_RAISED):
        done = advance(done, replace(spec, order=2))
    growth = _TOLERANCE_GROWTH if allowed else _CHECK_GROWTH
    for _ in range(_TOLERANCE_STEPS if allowed else _CHECK_STEPS):
        try:
            done = advance(done, *solver.run.on_root(partial(_split, done, growth)))
        except InputError as error:
            return replace(done, stop=reason_of(error))
        if done.stop or done.is_settled(allowed) or done.diverges:
            break
        size, start = (model.step.unknowns or 0 for model in (done.models[-1], done.first_split))
        if not allowed and size > max(_CHECK_SIZE * start, _SMALL[first.mesh.dimension]):
            break
    return done


def _split(done: Refinement, growth: float) -> tuple[MeshSpec, float]:
    """The next mesh, and the share of the error that its split cells held."""
    last = done.models[-1]
    assert last.mesh is not None
    cells, dimension = len(last.mesh.cells), last.mesh.dimension
    errors = np.full(cells, 1 / cells) if last.cell_errors is None else last.cell_errors
    room = cells * max(growth, _room(last))
    most = cells if room >= 2**dimension * cells else (room - cells) / (2**dimension - 1) / _CLOSURE
    fewest = _holding(errors, _LEAST_MARKED)
    count = min(_holding(errors, _MARKED_IF_SMALL if _room(last) > 2 else _MARKED), int(most))
    while True:
        # Cells that symmetry makes equal stay together, so rounding does not choose among them.
        marked = errors >= np.sort(errors)[-max(count, fewest)] * (1 - 1e-3)
        finer = split_cells(mesh_of(done.problem), last.mesh, marked)
        # Quadrilaterals and hexahedra are cut along whole rows, which may take far more.
        if count <= fewest or len(load_mesh(finer).cells) <= room:
            return finer, float(errors[marked].sum())
        count //= 2


def _room(solved: Solved) -> float:
    """By what factor a model can grow and still be small."""
    assert solved.mesh is not None
    cost = (solved.step.unknowns or 1) * (1 + sum(solved.step.terms.values()) / _TERMS_AS_DEAR)
    return _SMALL[solved.mesh.dimension] / cost


def _holding(errors: Array, share: float) -> int:
    """The fewest cells that hold this share of the error (Dörfler's rule)."""
    return min(int(np.searchsorted(np.cumsum(np.sort(errors)[::-1]), share)) + 1, len(errors))


def _sum_after(ratio: float) -> float:
    """Of all changes after a change of 1, if each keeps this share of the one before."""
    return ratio / (1 - ratio)


def _lasts(earlier: float, later: float, share: float) -> bool:
    """Whether a change that matters goes the way of the one before, and keeps that share of it."""
    return abs(later) > _SLIGHT / 2 and earlier * later > 0 and abs(later) >= share * abs(earlier)
