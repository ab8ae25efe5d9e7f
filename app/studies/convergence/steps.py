"""Solving a problem's finer models beside it, for the check of a run and for `converge` alike."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from app.inputs import RandomField
from app.mesh import MeshData
from app.mesh.spec import MeshSpec
from app.problem import BuiltProblem, Problem
from app.reliability.errors import BudgetExhausted, Interrupted
from app.reliability.estimation import run_method
from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array, BatchFunction, LimitState
from app.reliability.margins import structure_of
from app.reliability.methods import ChosenMethod
from app.reliability.result import Calls, Result, Solves
from app.reliability.run import Run
from app.studies.convergence.comparison import CommonLines, Mask, embed, follow_lines, lay_lines
from app.studies.convergence.outcome import Step
from app.support.cache import digest
from app.support.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

#: The cells' errors are summed over at most this many places of failure.
_MOST_PLACES = 64
#: A model is of no use if this share of its solves fails. Where failed solves are themselves the
#: way to fail, about half do.
_BROKEN_SHARE = 0.9
#: Lines that scatter more than this cv say less than a whole estimate does.
MOST_CV = 0.25
#: With many margins, this much scatter, or terms that turn a line beyond this cosine, show that
#: the places of failure have moved. Above the third, as pf, it is plain that the model is no good.
_MOVED_CV, _MOVED_COSINE, _RARE = 0.12, 0.92, 0.1
_STOPS = {
    "budget": "it does not fit within --max-calls",
    "no-failure": "no failure was found with it",
    "stalled": "the method stalled on it",
    "failed": "its solves fail",
}


class OpenRun(Protocol):
    """What a study needs of a run. All of it is collective, and gives every rank the same."""

    @property
    def built(self) -> BuiltProblem:
        """The problem as it stands."""

    @property
    def method(self) -> ChosenMethod:
        """The estimate's method, seed and cap on calls."""

    @property
    def folder(self) -> Path | None:
        """Where the run is stored."""

    def announce(self, line: str, /) -> None:
        """Show a line of progress."""

    def build(self, make: "Callable[[MPI.Comm], BuiltProblem]", /) -> BuiltProblem:
        """Build a further model on each group of ranks."""

    def drive[T](
        self,
        built: BuiltProblem,
        work: Callable[[LimitState], T],
        /,
        *,
        step: str | None,
        extras: Mapping[str, BatchFunction],
    ) -> T:
        """Do `work` on rank 0, with its solves spread over the ranks and journalled as `step`."""

    def on_root[T](self, work: Callable[[], T], /) -> T:
        """Do `work` on rank 0 alone."""


class Skipped(Exception):
    """A model could not be solved. The argument says why, as a clause."""


@dataclass(frozen=True, kw_only=True)
class Solved:
    """One model's pf.

    Attributes:
        lines: With this model's roots; None if its failure domain takes no lines.
        errors: The parts of pf's relative error against the base, by their independent source.
        cell_errors: Each cell's share of the mesh's error, shape (c,), if that was asked for.
        estimate: The whole estimate that pf rests on, unless that is the base's.
    """

    step: Step
    mesh: MeshData | None
    slices: Mapping[str, slice]
    lines: CommonLines | None
    errors: Mapping[str, Array] = field(default_factory=dict)
    cell_errors: Array | None = None
    estimate: Result | None = None

    @property
    def probability(self) -> float:
        """The model's pf."""
        return self.step.failure_probability

    @property
    def cv(self) -> float:
        """Of pf over the base's."""
        return float(np.linalg.norm(np.concatenate([[], *self.errors.values()])))

    def worst_place(self, first: "Solved | None" = None) -> Array | None:
        """That vertex of the worst cell around which the errors are largest, if they are known.

        A singular point is mostly a vertex of the `first` mesh, so one that is near is preferred.
        """
        if self.mesh is None or self.cell_errors is None:
            return None
        vertices, points = self.mesh.vertices, self.mesh.points
        totals = np.bincount(vertices.ravel(), np.repeat(self.cell_errors, vertices.shape[1]))
        worst = vertices[self.cell_errors.round(6).argmax()]
        means = totals[worst] / np.bincount(vertices.ravel())[worst]
        place = points[worst[means.round(6).argmax()]]
        if first and first.mesh:
            corners = first.mesh.points[np.unique(first.mesh.vertices)]
            distances = np.linalg.norm(corners - place, axis=1)
            if distances.min() <= np.linalg.norm(np.ptp(points[worst], axis=0)):
                place = corners[distances.argmin()]
        return np.where(np.abs(place) < 1e-9 * self.mesh.extent, 0.0, place)


@dataclass
class Solver:
    """Solves one model after another within one cap, and counts what that takes. Collective."""

    run: OpenRun
    max_calls: int = sys.maxsize
    calls: Calls = field(default_factory=Calls)
    solves: Solves = field(default_factory=Solves)
    out_of_calls: bool = False
    steps: int = 0

    def step[T](self, problem: Problem, work: Callable[[Run, BuiltProblem], T]) -> T:
        """As `solve`, in a journal that is named for this step's place and its model."""
        mesh, self.steps = mesh_of(problem), self.steps + 1
        model = digest(mesh.order, mesh.splits, [one.truncation for one in problem.fields.values()])
        return self.solve(problem, f"check-{self.steps}-{model[:12]}", work)

    def solve[T](
        self, problem: Problem, name: str | None, work: Callable[[Run, BuiltProblem], T]
    ) -> T:
        """Do `work` on rank 0 with a form of the run's problem, in the journal of that name.

        Raises:
            Skipped: If the model cannot be built or solved, or the calls run out.
        """
        base = problem_of(self.run)
        if self.calls.total >= self.max_calls:
            self.out_of_calls = True
            raise Skipped(_STOPS["budget"])
        if problem is base:
            return self._drive(self.run.built, name, work)
        try:
            built = self.run.build(lambda comm: problem.build(comm, fields_from=base))
        except (InputError, MemoryError) as error:
            raise Skipped(reason_of(error)) from None
        try:
            return self._drive(built, name, work)
        finally:
            built.close()

    def _drive[T](
        self, built: BuiltProblem, name: str | None, work: Callable[[Run, BuiltProblem], T]
    ) -> T:
        def lead(limit_state: LimitState) -> tuple[T | Skipped, Calls, Solves]:
            structure = limit_state.structure
            one_solve = built.model and structure and len(structure.free) == built.dimension
            run = Run(
                _from_one_solve(limit_state) if one_solve else limit_state,
                seed=self.run.method.seed + built.dimension,  # Further terms get new draws.
                max_calls=self.max_calls - self.calls.total,
            )
            found: T | Skipped
            try:
                found = work(run, built)
            except BudgetExhausted:
                found = Skipped(_STOPS["budget"])
            except Skipped as reason:
                found = reason
            return found, run.calls, replace(run.solves, forward=1) if one_solve else run.solves

        extras = {"cell_errors": built.chain.cell_errors} if built.chain and built.model else {}
        found, calls, solves = self.run.drive(built, lead, step=name, extras=extras)
        self.calls, self.solves = _added(self.calls, calls), self.solves + solves
        if isinstance(found, Skipped):
            self.out_of_calls |= str(found) == _STOPS["budget"]
            raise found
        return found


def reason_of(error: BaseException) -> str:
    """Why a model could not be had, as a clause."""
    if isinstance(error, MemoryError):
        return "the memory ran out"
    return (error.message if isinstance(error, InputError) else str(error)).rstrip(".")


def problem_of(run: OpenRun) -> Problem:
    """The problem that the run's own model was built from."""
    return cast(Problem, run.built.problem)


def mesh_of(problem: Problem) -> MeshSpec:
    """How a problem that has a mesh describes it."""
    assert problem.model_spec is not None
    return problem.model_spec.mesh


def with_mesh(problem: Problem, mesh: MeshSpec) -> Problem:
    """The same problem on another mesh."""
    assert problem.model_spec is not None
    return replace(problem, model_spec=replace(problem.model_spec, mesh=mesh))


def with_terms(problem: Problem, terms: Mapping[str, int]) -> Problem:
    """The same problem, with this many terms in each field."""
    return problem.with_overrides({f"fields.{name}.terms": n for name, n in terms.items()})


def doubled_terms(step: Step, fields: Mapping[str, RandomField], enough: float) -> dict[str, int]:
    """Twice the step's terms, for each field that holds less than `enough` of its variance."""
    return {
        name: min(2 * n, fields[name].most_terms) if step.variance_share[name] < enough else n
        for name, n in step.terms.items()
    }


def from_estimate(run: Run, built: BuiltProblem, estimate: Estimate, lines: int) -> Solved:
    """A model whose pf has been estimated, with about that many lines through its failures."""
    probability = estimate.probability or 0.0
    laid = lay_lines(run, estimate, lines) if lines and built.mesh and probability < 1 else None
    step = _describe(run, built, probability)
    return Solved(step=step, mesh=built.mesh, slices=built.inputs.slices, lines=laid)


def along_lines(run: Run, built: BuiltProblem, previous: Solved) -> Solved:
    """A model's pf along the lines of a `previous` one, which has no more terms than it."""
    assert previous.lines is not None
    kept = leading(built.inputs.slices, {name: _width(s) for name, s in previous.slices.items()})
    lines = follow_lines(run, embed(previous.lines, kept), None if kept.all() else ~kept)
    if run.calls.failed >= _BROKEN_SHARE * run.calls.total:
        raise Skipped(_STOPS["failed"])
    return Solved(
        step=_describe(run, built, lines.probability),
        mesh=built.mesh,
        slices=built.inputs.slices,
        lines=lines,
        errors={**previous.errors, "lines": lines.errors},
        estimate=previous.estimate,
    )


@dataclass(frozen=True)
class Recourse:
    """Gives a model's pf by a whole estimate, where lines cannot be trusted with it.

    Attributes:
        method: Of that estimate.
        base: The estimate of the run's own model.
        lines: How many to lay through the new failures.
        most_cv: Lines that scatter more than this are not used.
    """

    method: ChosenMethod
    base: Result
    lines: int = 0
    most_cv: float = MOST_CV

    def estimate(self, run: Run, built: BuiltProblem) -> Solved:
        """The model's pf. Raises `Skipped` if the estimate does not converge."""
        result = estimate_within(run, self.method)
        if result.status == "interrupted":
            raise Interrupted
        if result.status != "converged" or not result.failure_probability or not result.evidence:
            raise Skipped(_STOPS.get(result.status, _STOPS["no-failure"]))
        solved = from_estimate(run, built, result.evidence, self.lines)
        source = f"{solved.step.cells} cells, {built.dimension} inputs"
        errors = {source: np.array([result.cv or 0]), "base": -np.array([self.base.cv or 0])}
        return replace(solved, errors=errors, estimate=replace(result, evidence=None))

    def compare(self, run: Run, built: BuiltProblem, previous: Solved) -> Solved:
        """Along the lines of a `previous` model, unless this one fails in other places than it.

        Lines would meet those too seldom, and so give too low a pf.
        """
        solved = along_lines(run, built, previous)
        lines = solved.lines
        assert lines is not None
        scatter, has_places = np.linalg.norm(lines.errors), structure_of(run).margins != 1
        turned = solved.slices != previous.slices and lines.cosine < _MOVED_COSINE
        moved = has_places and (scatter > _MOVED_CV or turned)
        if (moved or scatter > self.most_cv) and solved.probability < _RARE:
            with suppress(Skipped):  # The lines' scatter still goes into the interval.
                own = self.estimate(run, built)
                if own.lines:
                    return replace(own, lines=replace(own.lines, drift=lines.drift))
        return solved


def estimate_within(run: Run, method: ChosenMethod) -> Result:
    """A whole estimate, whose calls count as those of `run`."""
    method = replace(method, max_calls=min(method.max_calls, run.remaining))
    result = run_method(run.limit_state, method)
    run.calls = _added(run.calls, result.calls)
    run.solves += result.solves or Solves()
    return result


def with_cell_errors(run: Run, solved: Solved) -> Solved:
    """With each cell's share of the error in pf: one adjoint solve for each place of failure."""
    if solved.lines is None:
        return solved
    points, shares = solved.lines.typical_crossings(_MOST_PLACES)
    count = len(points)
    errors = run.ask("cell_errors", points, Calls(gradient=count), Solves(count, count))
    total = shares @ np.nan_to_num(errors)
    return replace(solved, cell_errors=total / total.sum()) if total.any() else solved


def leading(slices: Mapping[str, slice], counts: Mapping[str, int]) -> Mask:
    """Which coordinates are among the first `counts` of their input; all, if it is not named."""
    return np.concatenate(
        [np.arange(_width(part)) < counts.get(name, part.stop) for name, part in slices.items()]
    )


def _from_one_solve(limit_state: LimitState) -> LimitState:
    """A limit state whose inputs are all loads and strengths, with no new solve for a value."""

    def value(points: Array) -> Array:
        row = np.append(np.zeros(limit_state.dimension), points)
        return np.delete(limit_state.extras["variants"](row[None]).reshape(len(points), -1), 1, 1)

    return replace(limit_state, value=value)


def _width(part: slice) -> int:
    return int(part.stop - part.start)


def _added(first: Calls, second: Calls) -> Calls:
    return Calls(*map(sum, zip(astuple(first), astuple(second), strict=True)))


def _describe(run: Run, built: BuiltProblem, probability: float) -> Step:
    spec, mesh, model = built.problem.model_spec, built.mesh, built.model
    fields = built.inputs.fields
    return Step(
        refine=spec.mesh.refine if spec else 0,
        cells=len(mesh.cells) if mesh else None,
        unknowns=model.unknowns if model else None,
        terms={name: field.terms for name, field in fields.items()},
        variance_share={name: field.variance_share for name, field in fields.items()},
        read_points={name: at.tolist() for name, at in model.read_points.items()} if model else {},
        failure_probability=probability,
        standard_error=0.0,
        calls=run.calls.total,
    )
