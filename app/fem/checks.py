"""Holding a shortcut, or the user's choice of solver, against a trusted solve."""

import numpy as np

from app.fem.domain import greatest, total
from app.fem.options import chosen_options
from app.fem.solving import Solver
from app.mesh.spec import Array

#: Two ways to the same responses may differ by this share, or by ten times the tolerance. Those
#: that are right differ by far less, and it moves a small probability by about 1% at the most.
_AGREEMENT = 1e-4
#: A response counts as at least this share of what the unknowns' largest values could make of it,
#: since one that is truly zero is nothing but the solver's error.
_FLOOR = 1e-3


class Reference:
    """The responses at the solver's probe, where no solve starts at its answer."""

    def __init__(self, solver: Solver):
        self._values = solver.evaluate(solver.probe)
        self._allowed = max(_AGREEMENT, 10 * (solver.spec.solver.tolerance or 0))
        self._sizes = np.abs(self._values) + np.finfo(float).tiny
        if not np.isnan(self._values).any():
            self._sizes = np.maximum(self._sizes, _FLOOR * _reach(solver))
        for _, columns in solver.outputs:
            self._sizes[columns] = self._sizes[columns].max()

    def fault(self, values: Array) -> str | None:
        """How other `values` of the probe differ, in words; None if they agree."""
        if np.isnan(self._values).any():
            return "could not be compared"
        if np.isnan(values).any():
            return "failed"
        error = (np.abs(values - self._values) / self._sizes).max(initial=0)
        return f"was off by {error:.2%}" if error > self._allowed else None


def start_solver(solver: Solver) -> list[str]:
    """Start it, with the user's options if they give the default's answers, and give notes."""
    chosen = chosen_options(solver.spec.solver.petsc)
    if chosen and any(stage.linear.needs_room for stage in solver.stages):
        solver.start(chosen)
        return [
            "solver.petsc: a direct solver does not fit in memory, so this one's answers could "
            "not be held against it. Compare the two on a coarser mesh."
        ]
    for stage in solver.stages:
        stage.require_room()
    solver.start({})
    if not chosen:
        return []
    reference, notes = Reference(solver), []
    solver.configure(chosen)
    fault = reference.fault(solver.evaluate(solver.probe))
    if any("chosen" in stage.linear.failed for stage in solver.stages):
        fault = "failed"
    used = set().union(*(stage.used_options() for stage in solver.stages))
    if unused := [name for name in chosen if name not in used]:
        notes.append(
            f"solver.petsc: PETSc did not use {', '.join(unused)}. Check the spelling, and that "
            "the option belongs to the chosen solver."
        )
    if fault:
        notes.append(
            f"solver.petsc: in a trial against the default solver, this one {fault}, so the "
            "default solver is used. Remove the options (also from PETSC_OPTIONS), or choose a "
            "better preconditioner."
        )
        solver.configure({})
    return notes


def _reach(solver: Solver) -> Array:
    """For each value, the sum of what each entry would add at its component's largest value."""
    reach = np.zeros(solver.width)
    for equation in solver.system.equations:
        sizes = np.abs(equation.unknown.x.array)
        for dofs in equation.components:
            sizes[dofs] = greatest(solver.comm, sizes[dofs].max(initial=0, keepdims=True))
        for output, columns in solver.outputs:
            if (slopes := output.derivative(equation.unknown)) is not None:
                reach[columns] += abs(slopes.copy()) @ sizes
    return np.nan_to_num(total(solver.comm, reach))
