"""Every run's check of its mesh and its fields' terms: from the model's pf to the part's own."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from app.mesh import write_msh
from app.reliability.limit_state import Array
from app.reliability.methods import choose_method
from app.reliability.result import Doubt, Result, plain
from app.studies.convergence import verdict
from app.studies.convergence.refining import Refinement, refine
from app.studies.convergence.steps import (
    MOST_CV,
    OpenRun,
    Recourse,
    Skipped,
    Solved,
    Solver,
    from_estimate,
    mesh_of,
    problem_of,
)
from app.studies.convergence.truncation import Truncation, lengthen
from app.support.errors import RunError

ERROR_MAP, REFINED_MESH = "mesh-error.npz", "refined.msh"
_MAP_FORMAT = 1
#: A check lays a line for this many of the estimate's solves, so that it costs no more than that
#: did; and at least as many as fit in about a second, which is this many unknowns.
_SOLVES_A_LINE, _UNKNOWNS_A_SECOND = 25, 20_000
#: The fewest that show their own scatter; the number that does where they scatter little, with
#: which a tolerance begins; the most for a check; and the most for a tolerance.
_FEWEST_LINES, _USUAL_LINES, _CHECK_LINES, _MOST_LINES = 4, 10, 30, 120
#: A whole estimate of a finer model may take this many calls, or three times those of the run's.
_OWN_RUN_CALLS = 2000
#: In a check it may have twice the run's cv, for a quarter of the solves, but no more than this:
#: lines that scatter as much would have been used.
_OWN_RUN_CV = 0.1
#: The user is warned if the part's pf is further than this factor from the model's.
_WARNING_FACTOR = 1.25
#: Lines along their own normals miss the change of log pf by up to this share of it.
_FIRST_ORDER_ERROR = 0.2
#: The terms may take this share of a tolerance, since more of them cost more than finer cells.
_TERMS_SHARE = 0.85


@dataclass(frozen=True)
class _Findings:
    """The run's model, the same with more terms, and that on finer meshes."""

    base: Solved
    terms: Truncation
    mesh: Refinement

    @property
    def last(self) -> Solved:
        return self.mesh.models[-1]

    @property
    def terms_change(self) -> float:
        """Of log pf, from the run's terms to all."""
        return (
            math.log(self.terms.solved.probability / self.base.probability) + self.terms.rest.best
        )

    @property
    def mesh_change(self) -> float:
        """Of log pf, from the run's mesh to the limit."""
        return math.log(self.last.probability / self.terms.solved.probability) + self.mesh.rest.best

    @property
    def probability(self) -> float:
        return min(1.0, self.base.probability * math.exp(self.terms_change + self.mesh_change))

    @property
    def place(self) -> Array | None:
        """Where the response is singular, or else where the run's mesh errs most."""
        return (self.last if self.mesh.diverges else self.terms.solved).worst_place(self.base)

    @property
    def cv(self) -> float:
        """What the scatter of the lines adds to the estimate's own."""
        lines = self.last.errors.get("lines", np.zeros(1))
        return math.hypot(float(np.linalg.norm(lines)), self.terms.rest.cv)


def check_mesh(result: Result, run: OpenRun, tolerance: float | None = None) -> Result:
    """The result with its `continuum`, and with a warning if that differs. Collective.

    Args:
        result: An estimate on the run's own model, with its evidence.
        run: Builds and solves the finer models.
        tolerance: Refine until the relative error that mesh and terms leave in pf is below this.
    """
    wanted = tolerance or mesh_of(problem_of(run)).check
    if not (wanted and result.evidence and 0 < (result.failure_probability or 0) < 1):
        return result
    solver, lines = Solver(run), _line_count(result, run, tolerance)
    try:
        found = _examine(solver, result, lines, tolerance)
        if tolerance and found.cv > tolerance / 2 and not found.mesh.diverges:
            lines = min(math.ceil(lines * (2 * found.cv / tolerance) ** 2), _MOST_LINES)
            found = _examine(solver, result, lines, tolerance)
    except Skipped as reason:
        return replace(result, warnings=[*result.warnings, verdict.unchecked(str(reason))])
    if run.folder:
        run.on_root(partial(_store, run.folder, found, with_mesh=bool(tolerance)))
    continuum = _continuum(result, found, solver) | {
        "tolerance": tolerance,
        "mesh_file": REFINED_MESH if tolerance and run.folder else None,
    }
    doubts, notes = _remarks(found, tolerance)
    doubts += verdict.faceted(found.base.mesh, found.last.mesh)
    if solver.calls.failed:
        doubts.append(verdict.failed_solves(solver.calls.failed))
    return replace(
        result,
        continuum=plain(continuum),
        warnings=[*result.warnings, *doubts],
        notes=[*result.notes, *notes],
    )


def read_error_map(folder: Path) -> Array | None:
    """Each cell's share of the mesh's error in a stored run, in the order of the run's mesh."""
    if not (folder / ERROR_MAP).exists():
        return None
    with np.load(folder / ERROR_MAP) as stored:
        return np.asarray(stored["shares"]) if stored["format"] == _MAP_FORMAT else None


def _line_count(result: Result, run: OpenRun, tolerance: float | None) -> int:
    assert run.built.model is not None
    solves = result.solves.forward + result.solves.adjoint if result.solves else 0
    cheap = _USUAL_LINES if tolerance else _UNKNOWNS_A_SECOND // run.built.model.unknowns
    return max(min(solves // _SOLVES_A_LINE, _CHECK_LINES), min(cheap, _USUAL_LINES), _FEWEST_LINES)


def _examine(solver: Solver, result: Result, lines: int, tolerance: float | None) -> _Findings:
    """The terms come first, so that the finer meshes are asked to resolve them too."""
    problem, evidence = problem_of(solver.run), result.evidence
    assert evidence is not None
    base = solver.step(problem, lambda run, built: from_estimate(run, built, evidence, lines))
    if base.lines is None:
        raise Skipped("g has no slope where the part fails")
    calls = max(_OWN_RUN_CALLS, 3 * result.calls.total)
    cv = solver.run.method.target_cv
    if not tolerance and result.calls.total > 1:  # Else one solve serves any cv.
        cv = max(cv, min(2 * cv, _OWN_RUN_CV))
    options = {"seed": result.seed + 1, "target_cv": cv, "max_calls": calls}
    # More lines could not bring a larger scatter down to half of a tolerance.
    most_cv = min(MOST_CV, tolerance / 2 * math.sqrt(_MOST_LINES / lines)) if tolerance else MOST_CV
    recourse = Recourse(choose_method(options), result, lines, most_cv)
    allowed = tolerance and math.log1p(tolerance)
    terms = lengthen(solver, recourse, base, allowed and _TERMS_SHARE * allowed)
    if allowed:
        allowed = math.sqrt(allowed**2 - min(terms.rest.doubt, _TERMS_SHARE * allowed) ** 2)
    mesh = refine(solver, recourse, terms.problem, terms.solved, allowed)
    if len(mesh.models) == 1:
        raise Skipped(str(mesh.stop))
    return _Findings(base, terms, mesh)


def _continuum(result: Result, found: _Findings, solver: Solver) -> dict[str, Any]:
    has_limit = not found.mesh.diverges
    models = [found.base] * (found.terms.solved.step != found.base.step) + [*found.mesh.models]
    keys = ("cells", "unknowns", "terms", "failure_probability")
    return {
        "failure_probability": found.probability if has_limit else None,
        "interval": _interval(result, found) if has_limit else None,
        "solves": solver.solves,
        "mesh_factor": math.exp(found.mesh_change) if has_limit else None,
        "terms_factor": math.exp(found.terms_change),
        "place": found.place,
        "steps": [{key: getattr(model.step, key) for key in keys} for model in models],
    }


def _interval(result: Result, found: _Findings) -> tuple[float, float]:
    """The independent errors of log pf add as squares, on either side."""
    estimate = found.last.estimate or result
    probability = estimate.failure_probability or 1.0
    ends = np.maximum(estimate.interval or (probability, probability), 1e-300)
    lines = found.last.lines
    assert lines is not None
    scatter = found.cv * stdtrit(max(len(lines.roots) - 1, 2), 0.975)
    if not lines.is_exact:
        scatter += _FIRST_ORDER_ERROR * abs(math.log(found.probability / probability))
    sides = np.array([np.log(ends / probability), found.mesh.rest.sides, found.terms.rest.sides])
    below, above = np.hypot(np.linalg.norm(sides, axis=0), scatter)
    best = math.log(found.probability)
    return math.exp(best - below), math.exp(min(0, best + above))


def _remarks(found: _Findings, tolerance: float | None) -> tuple[list[Doubt], list[str]]:
    """The warnings and the notes."""
    notes = verdict.geometry_notes(found.base.mesh)
    if found.mesh.diverges:
        return [verdict.no_limit(found.place)], notes
    if tolerance is None:
        return _doubts_of_check(found), notes
    notes.append(verdict.corrected(found.base.probability, found.probability, found.last.step))
    mesh, terms, allowed = found.mesh, found.terms, math.log1p(tolerance)
    doubts = []
    if not mesh.is_settled(allowed):
        doubts.append(verdict.left_open("mesh", mesh.rest.doubt, mesh.stop, tolerance))
    if terms.rest.doubt > allowed:
        doubts.append(verdict.left_open("terms", terms.rest.doubt, terms.stop, tolerance))
    return doubts, notes


def _doubts_of_check(found: _Findings) -> list[Doubt]:
    """At most one for the mesh, and one for the terms."""
    mesh, terms, allowed = found.mesh, found.terms, math.log(_WARNING_FACTOR)
    by_mesh, by_terms = found.mesh_change, found.terms_change
    least = math.inf
    if abs(by_mesh + by_terms) > allowed:  # Then name each that holds a third of it, or as much.
        least = min(allowed, (abs(by_mesh) + abs(by_terms)) / 3)
    doubts = []
    if abs(by_mesh) >= least:
        doubts.append(verdict.too_coarse(by_mesh, found.probability, found.place))
    elif mesh.rest.doubt > allowed:
        doubts.append(verdict.left_open("mesh", mesh.rest.doubt, mesh.stop, None))
    if abs(by_terms) >= least:
        doubts.append(verdict.too_few(by_terms, found.probability, found.base.step))
    elif terms.rest.doubt > allowed:
        doubts.append(verdict.left_open("terms", terms.rest.doubt, terms.stop, None))
    return doubts


def _store(folder: Path, found: _Findings, *, with_mesh: bool) -> None:
    shares = found.terms.solved.cell_errors
    try:
        if shares is not None:
            np.savez_compressed(folder / ERROR_MAP, format=_MAP_FORMAT, shares=shares)
        if with_mesh and found.last.mesh:
            write_msh(found.last.mesh, folder / REFINED_MESH)
    except OSError as error:
        raise RunError(f"{folder} cannot be written to: {error.strerror}.") from None
