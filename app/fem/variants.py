"""The variables that need no new solve, and the responses for many values of them at once.

Let a linear model's matrix be a fixed one times a product of powers of some variables, and its
loads and prescribed values be sums of fixed shapes times other such products. Then the solution,
and all that is linear in it, is a sum of a few fixed fields times monomials of those variables.
`app.fem.monomials` finds the monomials in the forms and the formulas. As many load cases, each one
right-hand side on the same matrix, fix the fields.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import linalg

from app.fem.bindings import Binding, Sample, spread_of
from app.fem.domain import everywhere, total
from app.fem.monomials import Monomials, NotPolynomial, of_formula, of_ufl
from app.fem.points import Coefficient, entries
from app.fem.recent import Recent
from app.fem.solving import Solver
from app.fem.spec import ModelSpec
from app.fem.stages import Stage
from app.mesh.data import Indices
from app.mesh.spec import Array

#: The load cases are the most independent among so many draws for each monomial.
_DRAWS = 20
#: They reach so many standard deviations, and past zero, to meet each branch of a formula.
_REACH = 10
#: A monomial that differs by less than this from a sum of others needs no load case.
_DEPENDENT = 1e-10


@dataclass(frozen=True)
class Structure:
    """The monomials of each equation's matrix, and of each response, in the `free` variables.

    A monomial's numbers are a variable's name and entry, or the text of one of the `formulas`.
    """

    free: tuple[str, ...]
    stiffnesses: list[Monomials]
    responses: list[Monomials]
    formulas: Mapping[str, Any]

    def evaluate(self, monomials: Monomials, variables: Sample, count: int) -> Array:
        """Shape (count, monomials), from each free variable's values (count, ...)."""

        def value(number: Any) -> Array:
            if number in self.formulas:
                return self.formulas[number].numeric(variables)
            name, entry = number
            return variables[name].reshape(count, -1)[:, entry]

        with np.errstate(all="ignore"):
            return monomials.evaluate(value, count)


def find_structure(solver: Solver, used: Collection[str]) -> Structure | None:
    """That of as many variables as can be free together, taken in order; None if none can."""
    spec, stages = solver.spec, solver.stages
    if not all(stage.is_linear for stage in stages):
        return None
    bound: dict[Coefficient, list[Binding]] = {}
    for binding in solver.system.bindings:
        bound.setdefault(binding.coefficient, []).append(binding)
    with_data = {c for c, bindings in bound.items() if _has_other_data(c, bindings, solver.comm)}
    candidates = [name for name in spec.variables if name in used]

    def attempt(free: Sequence[str]) -> Structure | None:
        formulas: dict[str, Any] = {}
        try:
            known = {
                coefficient: Monomials.union(
                    [float(coefficient in with_data)]
                    + [_of_binding(spec, binding, free, formulas) for binding in bindings]
                )
                for coefficient, bindings in bound.items()
            }
            stiffnesses = [_follow(stage, known) for stage in stages]
            of = partial(of_ufl, known=known)
            responses = [output.monomials(of) for output, _ in solver.outputs]
            Monomials.union(responses)  # All together must be few.
        except NotPolynomial:
            return None
        return Structure(tuple(free), stiffnesses, responses, formulas)

    found = attempt(candidates) if candidates else None
    if found is None:
        # Loads first: they are the ones that matter most, and never rule each other out.
        in_matrix = [b for stage in stages for c in stage.jacobian.reads for b in bound.get(c, [])]
        stiffening = {name for binding in in_matrix for name in binding.expression.names}
        for name in sorted(candidates, key=stiffening.__contains__):
            found = attempt([*(found.free if found else ()), name]) or found
    return found


class LoadCases:
    """A few values of the free variables, from whose solutions all others follow.

    Attributes:
        count: How many they are.
    """

    def __init__(self, solver: Solver, structure: Structure):
        self.structure, self._solver = structure, solver
        spec, median = solver.spec, solver.median
        self._every = Monomials.union(structure.responses)
        count = _DRAWS * (1 + len(self._every.terms))
        rng, draws = np.random.default_rng(0), {}
        for name in structure.free:
            reach = max(2 * abs(spec.medians[name]), _REACH * spread_of(spec, name))
            shifts = rng.uniform(-1, 1, (count, *median[name].shape)) ** 3
            shifts[0] = 0  # So that one at least makes sense.
            draws[name] = median[name] + reach * shifts
        solver.assign(median)
        table = structure.evaluate(self._every, draws, count)
        valid = np.flatnonzero(self._admits(median, draws, count) & np.isfinite(table).all(axis=1))
        chosen = valid[_independent_rows(table[valid])]
        self.count = len(chosen)
        self._cases = {name: values[chosen] for name, values in draws.items()}
        self._table, self._fit = table[chosen], _inverse(table[chosen])
        tables = [structure.evaluate(each, self._cases, self.count) for each in structure.responses]
        self._fits = [_inverse(table) for table in tables]
        self._stiffer = [
            structure.evaluate(each, self._cases, self.count)[:, 0]
            for each in structure.stiffnesses
        ]
        self._recent = Recent(solver.comm, median.keys() - structure.free)

    def variants(self, sample: Sample, changed: Sample, count: int) -> Array:
        """The values (count, P) with some free variables `changed`; NaN where there are none."""
        variables = {
            name: changed[name] if name in changed else np.repeat(sample[name][None], count, axis=0)
            for name in self.structure.free
        }
        if (shapes := self._recent.find(sample)) is None:
            (shapes,) = self._solve([sample])
        if not shapes:
            return np.full((count, self._solver.width), np.nan)
        parts = [
            output.combine(self.structure.evaluate(monomials, variables, count), shape)
            for (output, _), monomials, shape in zip(
                self._solver.outputs, self.structure.responses, shapes, strict=True
            )
        ]
        values = total(self._solver.comm, parts[0] if len(parts) == 1 else np.hstack(parts))
        valid = self._admits(sample, variables, count) & np.isfinite(values.sum(axis=1))
        values[~valid] = np.nan
        for row in np.flatnonzero(valid & self._is_new(variables, count)):
            variant = {name: variables[name][row, ...] for name in variables}
            values[row] = self._solver.evaluate({**sample, **variant})
        return values

    def prepare(self, samples: Sequence[Sample]) -> None:
        """Make the solves of those `samples` that need one."""
        self._solve([sample for sample in samples if self._recent.find(sample) is None])

    def _solve(self, samples: Sequence[Sample]) -> list[list[Array]]:
        """For each sample and response, its monomials' condensed factors; none if a solve fails."""
        found = []
        solving = self._solver.solve_each([self._case(sample, 0) for sample in samples])
        for sample, solved in zip(samples, solving, strict=True):
            raws = self._raws(sample) if solved else []
            parts = zip(self._solver.outputs, self._fits, zip(*raws, strict=True), strict=False)
            found.append([out.condense(np.tensordot(fit, raw, 1)) for (out, _), fit, raw in parts])
            self._recent.add(sample, found[-1])
        return found

    def _raws(self, sample: Sample) -> list[list[Array]]:
        """Those of each response in each load case. The first has just been solved."""
        solver = self._solver
        raws = [[output.raw() for output, _ in solver.outputs]]
        for stage in solver.stages if self.count > 1 else ():
            stage.jacobian.update()
        for index in range(1, self.count):
            steps = (
                stage.step(stiffer[index] / stiffer[0], self.count - 1)
                for stage, stiffer in zip(solver.stages, self._stiffer, strict=True)
            )
            if not (solver.assign(self._case(sample, index)) and all(steps)):
                return []
            raws.append([output.raw() for output, _ in solver.outputs])
        return raws

    def _case(self, sample: Sample, index: int) -> Sample:
        return {**sample, **{name: values[index, ...] for name, values in self._cases.items()}}

    def _is_new(self, variables: Sample, count: int) -> np.ndarray:
        """Which variants are no sum of the load cases, as where a load sets in far in a tail."""
        if self.count == len(self._every.terms):
            return np.zeros(count, dtype=bool)
        rows = self.structure.evaluate(self._every, variables, count)
        sizes = np.abs(rows) + np.abs(self._table).max(axis=0)
        return (np.abs(rows - rows @ self._fit @ self._table) > 100 * _DEPENDENT * sizes).any(
            axis=1
        )

    def _admits(self, sample: Sample, variables: Sample, count: int) -> np.ndarray:
        refused = ~self._solver.bindings.admits(sample, variables, count)
        return total(self._solver.comm, refused.astype(float)) == 0


def _independent_rows(table: Array) -> Indices:
    """Rows that span all others and are far from parallel; at least one."""
    # A draw close to a pole, such as that of 1 / E, must not outweigh all others.
    sizes = np.maximum(np.median(np.abs(table), axis=0), 1e-3 * np.abs(table).max(axis=0))
    table = table / np.where(sizes > 0, sizes, 1)
    table /= np.abs(table).max(axis=1, keepdims=True, initial=1)
    triangle, order = linalg.qr(table.T, mode="r", pivoting=True)
    return order[: max(1, (np.abs(np.diag(triangle)) > _DEPENDENT).sum())]


def _inverse(table: Array) -> Array:
    """From values at the load cases to the factors of the monomials that `table` has there."""
    sizes = np.abs(table).max(axis=0)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(table / sizes, _DEPENDENT) / sizes[:, None]


def _has_other_data(coefficient: Coefficient, bindings: list[Binding], comm: MPI.Comm) -> bool:
    rows = np.concatenate([binding.rows for binding in bindings])
    return not everywhere(comm, not np.delete(entries(coefficient), rows).any())


def _of_binding(
    spec: ModelSpec, binding: Binding, free: Sequence[str], formulas: dict[str, Any]
) -> Monomials:
    """A formula that is the same at all points may be any function: it is a number of its own."""
    formula, values = binding.expression, {}
    for name in formula.names:
        size = spec.variables.get(name)
        numbers = [
            Monomials.of((name, entry)) if name in free else Monomials.constant()
            for entry in range(size or 1)
        ]
        values[name] = numbers if size else numbers[0]
    if formula.text in values:
        return Monomials.union(numbers)
    uniform = formula.names <= set(free)
    try:
        found = of_formula(formula, values)
        if len(found.terms) <= 1 or not uniform:
            return found
    except NotPolynomial:
        if not uniform:
            raise
    formulas[formula.text] = formula
    return Monomials.of(formula.text)


def _follow(stage: Stage, known: dict[Coefficient, Monomials]) -> Monomials:
    """Add the monomials of the stage's solution to those `known`, and give that of its matrix."""
    equation, unknown = stage.equation, Monomials.of("unknown")
    integrands = [integrand for term in equation.residual for integrand in term.integrands]
    residual = Monomials.union(
        of_ufl(each, known | {equation.unknown: unknown}) for each in integrands
    )
    parts = [Monomials(frozenset([term])) for term in residual.terms]
    stiffness = Monomials.union(part / unknown for part in parts if part.powers("unknown") == {1})
    if len(stiffness.terms) != 1:
        raise NotPolynomial
    loads = Monomials.union(part for part in parts if part.powers("unknown") == {0})
    prescribed = [of_ufl(support.value.expression, known) for support in equation.supports]
    known[equation.unknown] = Monomials.union([loads / stiffness, *prescribed])
    return stiffness
