"""The derivatives of a model's responses at one sample: the adjoint, and the tangent.

The residual F(u, m; v) = 0 and the responses J(u, m) are UFL, and `app.fem.terms` has UFL take
their derivatives by the unknown u and by each coefficient m. Then

    tangent:  dF/du du = -dF/dm dm,             dJ = dJ/du du + dJ/dm dm;
    adjoint:  (dF/du)^T multiplier = (dJ/du)^T w,   gradient = w^T dJ/dm - multiplier^T dF/dm.

Each is a block of right-hand sides on one matrix. A prescribed value is an entry of u that follows
its coefficients. With several equations, an earlier unknown is one more coefficient of the later
ones: the tangent goes through them in order, and the adjoint in reverse.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from app.fem.batches import LEAST_SAMPLES
from app.fem.bindings import Sample, Slope
from app.fem.domain import greatest, total
from app.fem.points import Coefficient, PointValues, entries
from app.fem.solving import Solver
from app.fem.stages import Stage
from app.fem.system import Equation
from app.mesh.spec import Array

#: Right-hand sides are taken in blocks whose columns, over all coefficients, have so many entries.
_BLOCK_ENTRIES = 2**24


class _Blocks(dict[Coefficient, Array]):
    """By coefficient, k changes of its entries or k sensitivities to them, (entries, k)."""

    def add(self, coefficient: Coefficient, block: Array) -> None:
        self[coefficient] = self[coefficient] + block if coefficient in self else block


class Linearisation:
    """A model at a solved sample, until the model's next call. All methods are collective.

    Attributes:
        values: The responses at all evaluation points, shape (P,).
    """

    def __init__(self, solver: Solver, sample: Sample, values: Array):
        self.values = values
        self._solver, self._comm, self._sample = solver, solver.comm, sample
        self._known: dict[tuple[int, Coefficient], Any] = {}

    def adjoint(self, weights: Any) -> dict[str, Array]:
        """The gradients of r weighted sums of the values, from dense or sparse `weights` (r, P).

        Returns:
            For each input, shape (r, ...): whole for a variable, and this rank's share for a
            field. They are NaN if the solve fails.
        """
        weights = weights.tocsr() if sparse.issparse(weights) else np.asarray(weights, dtype=float)
        count = weights.shape[0]
        found = {name: np.empty((count, *each.shape)) for name, each in self._sample.items()}
        for rows in self._chunks(count):
            block = weights[rows].toarray() if sparse.issparse(weights) else weights[rows]
            sensitivities = self._sources(block.T)
            self._sweep(sensitivities)
            for name, gradients in self._gradients(sensitivities).items():
                found[name][rows] = gradients
        return found

    def tangent(self, directions: Mapping[str, Array]) -> Array:
        """The values' derivatives (k, P) along `directions` (k, ...) of some of the inputs."""
        count = len(next(iter(directions.values())))
        found = np.zeros((count, len(self.values)))
        for rows in self._chunks(count):
            width, changes = len(found[rows]), _Blocks()
            for binding in self._solver.bindings.random:
                if not binding.expression.names.isdisjoint(directions):
                    coefficient = binding.coefficient
                    changes[coefficient] = np.zeros((len(entries(coefficient)), width))
            for slope in self._slopes:
                if slope.name in directions:
                    block = np.reshape(directions[slope.name][rows], (width, -1)).T
                    changes[slope.binding.coefficient][slope.binding.rows] += slope.push(block)
            for stage in self._solver.stages:
                changes[stage.equation.unknown] = self._change(stage, changes, width)
            for output, columns in self._solver.outputs:
                for coefficient, matrix in self._derivatives(output, changes):
                    found[rows, columns] += (matrix @ changes[coefficient]).T
            found[rows] = total(self._comm, found[rows])
        return found

    def multipliers(self, weights: Array) -> list[Array]:
        """Each equation's adjoint solution, at this rank's entries, for `weights` (P,)."""
        return [block[:, 0] for block in self._sweep(self._sources(weights[:, None]))]

    def _sources(self, weights: Array) -> _Blocks:
        """The responses' own sensitivities, for `weights` (P, k); all unknowns have them."""
        unknowns = [stage.equation.unknown for stage in self._solver.stages]
        found = _Blocks({u: np.zeros((len(entries(u)), weights.shape[1])) for u in unknowns})
        for output, columns in self._solver.outputs:
            if weights[columns].any():
                for coefficient, matrix in self._derivatives(output, self._solver.varying):
                    found.add(coefficient, matrix.T @ weights[columns])
        return found

    def _sweep(self, found: _Blocks, known: Array | None = None) -> list[Array]:
        """Add the sensitivities through each equation, and give its multipliers.

        Those of a single equation may be `known`.
        """
        multipliers, varying = [], self._solver.varying
        for stage in reversed(self._solver.stages):
            equation, unknown = stage.equation, stage.equation.unknown
            block = stage.solve_block(found[unknown], transposed=True) if known is None else known
            multipliers.append(found[unknown] * np.nan if block is None else block)
            moving = [each for each in equation.supports if _reads(each.value, varying)]
            wanted = varying if moving else varying - {unknown}
            for coefficient, block in self._through(equation, multipliers[-1], wanted):
                found.add(coefficient, -block)
            for support in moving:
                for coefficient, matrix in self._derivatives(support.value, varying):
                    found.add(coefficient, matrix.T @ found[unknown][support.dofs])
        return multipliers[::-1]

    def _through(
        self, equation: Equation, multipliers: Array, wanted: Collection[Coefficient]
    ) -> Iterator[tuple[Coefficient, Array]]:
        """(dF/dm)^T multipliers, term by term. For a single one, no matrix is needed."""
        if multipliers.shape[1] > 1:
            for term in equation.residual:
                for coefficient, matrix in self._derivatives(term, wanted):
                    yield coefficient, matrix.T @ multipliers
            return
        for term in equation.weighted(multipliers[:, 0]):
            for coefficient in term.coefficients:
                if coefficient in wanted and (row := term.derivative(coefficient)) is not None:
                    yield coefficient, row.T

    def _gradients(self, sensitivities: _Blocks) -> dict[str, Array]:
        """By the inputs, shape (k, ...), from the sensitivities to the coefficients."""
        count = next(iter(sensitivities.values())).shape[1]
        found = {name: np.zeros((count, each.size)) for name, each in self._sample.items()}
        for slope in self._slopes:
            if (block := sensitivities.get(slope.binding.coefficient)) is not None:
                found[slope.name] += slope.pull(block[slope.binding.rows]).T
        for name in self._solver.spec.variables:
            found[name] = total(self._comm, found[name])
        return {
            name: found[name].reshape(count, *each.shape) for name, each in self._sample.items()
        }

    def _change(self, stage: Stage, changes: _Blocks, width: int) -> Array:
        """Of an equation's unknown, from those of the coefficients."""
        equation, unknown = stage.equation, stage.equation.unknown
        prescribed, right = np.zeros((2, len(entries(unknown)), width))
        for support in equation.supports:
            for coefficient, matrix in self._derivatives(support.value, changes):
                prescribed[support.dofs] += matrix @ changes[coefficient]
        if any(_reads(support.value, changes) for support in equation.supports):
            changes = _Blocks({**changes, unknown: prescribed})
        for term in equation.residual:
            for coefficient, matrix in self._derivatives(term, changes):
                right -= matrix @ changes[coefficient]
        free = stage.solve_block(right)
        return prescribed + (np.nan if free is None else free)

    def _derivatives(
        self, part: Any, wanted: Collection[Coefficient]
    ) -> Iterator[tuple[Coefficient, Any]]:
        """Those of a term, a response or a prescribed value by the `wanted` coefficients."""
        for coefficient in part.coefficients:
            if coefficient in wanted:
                if (id(part), coefficient) not in self._known:
                    self._known[id(part), coefficient] = part.derivative(coefficient)
                if (matrix := self._known[id(part), coefficient]) is not None:
                    yield coefficient, matrix

    @cached_property
    def _slopes(self) -> list[Slope]:
        return list(self._solver.bindings.slopes(self._sample))

    def _chunks(self, count: int) -> list[slice]:
        height = len(self.values) + sum(len(entries(each)) for each in self._solver.varying)
        step = 1 + int(_BLOCK_ENTRIES / greatest(self._comm, np.array([height], dtype=float))[0])
        return [slice(start, start + step) for start in range(0, count, step)]


def batch_gradients(
    solver: Solver, samples: Sequence[Sample], weigh: Callable[[int, Array], Array]
) -> Iterator[tuple[int, Array, dict[str, Array]]]:
    """For each sample that can be solved, in any order: its index, values and gradient (1, ...).

    The adjoint solves run side by side where that gains.
    """
    stage = solver.stages[0]
    for group in solver.groups(len(samples)):
        batch, waiting = solver.batch if len(group) >= LEAST_SAMPLES else None, []
        solving = solver.solve_each([samples[index] for index in group], recall=True)
        for index, solved in zip(group, solving, strict=True):
            if not solved or np.isnan(values := solver.values()).any():
                continue
            linear = Linearisation(solver, samples[index], values)
            found = linear._sources(np.asarray(weigh(index, values), dtype=float)[:, None])
            source = found[stage.equation.unknown]
            if batch and batch.add(stage.right_side(source)[:, 0], transposed=True):
                waiting.append((index, solver.solutions(), linear, found))
            else:
                linear._sweep(found)
                yield index, values, linear._gradients(found)
        multipliers = batch.solve(guess=False) if batch else []
        for (index, solutions, linear, found), owned in zip(waiting, multipliers, strict=True):
            solver.solve(samples[index], solutions)
            linear._sweep(
                found, None if owned is None else stage.equation.to_ghosts(owned[:, None])
            )
            yield index, linear.values, linear._gradients(found)


def _reads(value: PointValues, coefficients: Collection[Coefficient]) -> bool:
    return any(coefficient in coefficients for coefficient in value.coefficients)
