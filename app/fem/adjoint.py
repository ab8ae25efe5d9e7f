"""The derivatives of a model's responses at one sample: the adjoint, and the tangent.

The residual F(u, m; v) = 0 and the responses J(u, m) are UFL, and `app.fem.terms` has UFL take
their derivatives by the unknown u and by each coefficient m. Then

    tangent:  dF/du du = -dF/dm dm,             dJ = dJ/du du + dJ/dm dm;
    adjoint:  (dF/du)^T multiplier = (dJ/du)^T w,   gradient = w^T dJ/dm - multiplier^T dF/dm.

Each is a block of right-hand sides on one matrix. A prescribed value is an entry of u that follows
its coefficients. With several equations, an earlier unknown is one more coefficient of the later
ones: the tangent goes through them in order, and the adjoint in reverse.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from app.fem.bindings import Bindings, Sample, Slope
from app.fem.domain import greatest, total
from app.fem.points import Coefficient, entries
from app.fem.responses import Output
from app.fem.stages import Stage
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

    def __init__(
        self,
        comm: MPI.Comm,
        stages: Sequence[Stage],
        outputs: Sequence[tuple[Output, slice]],
        bindings: Bindings,
        sample: Sample,
        values: Array,
    ):
        self.values = values
        self._comm, self._stages, self._outputs = comm, stages, outputs
        self._bindings, self._sample = bindings, sample
        random = [binding.coefficient for binding in bindings.random]
        self._varying = dict.fromkeys([*random, *(stage.equation.unknown for stage in stages)])
        self._known: dict[tuple[int, Coefficient], Any] = {}

    def adjoint(self, weights: Any) -> dict[str, Array]:
        """The gradients of r weighted sums of the values, from dense or sparse `weights` (r, P).

        Returns:
            For each input, shape (r, ...): whole for a variable, and this rank's share for a
            field. They are NaN if the solve fails.
        """
        weights = weights.tocsr() if sparse.issparse(weights) else np.asarray(weights, dtype=float)
        count = weights.shape[0]
        found = {name: np.zeros((count, np.size(each))) for name, each in self._sample.items()}
        for rows in self._chunks(count):
            block = weights[rows].toarray() if sparse.issparse(weights) else weights[rows]
            sensitivities = self._sensitivities(block.T)[0]
            for slope in self._slopes:
                if (block := sensitivities.get(slope.binding.coefficient)) is not None:
                    found[slope.name][rows] += slope.pull(block[slope.binding.rows]).T
        for name, each in self._sample.items():
            whole = name not in self._bindings.field_points
            found[name] = total(self._comm, found[name]) if whole else found[name]
            found[name] = found[name].reshape(count, *np.shape(each))
        return found

    def tangent(self, directions: Mapping[str, Array]) -> Array:
        """The values' derivatives (k, P) along `directions` (k, ...) of some of the inputs."""
        count = len(next(iter(directions.values())))
        found = np.zeros((count, len(self.values)))
        for rows in self._chunks(count):
            width, changes = len(found[rows]), _Blocks()
            for binding in self._bindings.random:
                if not binding.expression.names.isdisjoint(directions):
                    coefficient = binding.coefficient
                    changes[coefficient] = np.zeros((len(entries(coefficient)), width))
            for slope in self._slopes:
                if slope.name in directions:
                    block = np.reshape(directions[slope.name][rows], (width, -1)).T
                    changes[slope.binding.coefficient][slope.binding.rows] += slope.push(block)
            for stage in self._stages:
                changes[stage.equation.unknown] = self._change(stage, changes, width)
            for output, columns in self._outputs:
                for coefficient, matrix in self._derivatives(output, changes):
                    found[rows, columns] += (matrix @ changes[coefficient]).T
            found[rows] = total(self._comm, found[rows])
        return found

    def multipliers(self, weights: Array) -> list[Array]:
        """Each equation's adjoint solution, at this rank's entries, for `weights` (P,)."""
        return [block[:, 0] for block in self._sensitivities(weights[:, None])[1]]

    def _sensitivities(self, weights: Array) -> tuple[_Blocks, list[Array]]:
        """To the coefficients, for `weights` (P, k); and each equation's multipliers."""
        found, multipliers = _Blocks(), []
        for output, columns in self._outputs:
            if weights[columns].any():
                for coefficient, matrix in self._derivatives(output, self._varying):
                    found.add(coefficient, matrix.T @ weights[columns])
        for stage in reversed(self._stages):
            equation, unknown = stage.equation, stage.equation.unknown
            found.setdefault(unknown, np.zeros((len(entries(unknown)), weights.shape[1])))
            multiplier = stage.solve_block(found[unknown], transposed=True)
            multipliers.append(found[unknown] * np.nan if multiplier is None else multiplier)
            moving = [each for each in equation.supports if self._moves(each.value, self._varying)]
            wanted = [each for each in self._varying if moving or each is not unknown]
            for term in equation.residual:
                for coefficient, matrix in self._derivatives(term, wanted):
                    found.add(coefficient, -(matrix.T @ multipliers[-1]))
            for support in moving:
                for coefficient, matrix in self._derivatives(support.value, self._varying):
                    found.add(coefficient, matrix.T @ found[unknown][support.dofs])
        return found, multipliers[::-1]

    def _change(self, stage: Stage, changes: _Blocks, width: int) -> Array:
        """Of an equation's unknown, from those of the coefficients."""
        equation, unknown = stage.equation, stage.equation.unknown
        prescribed, right = np.zeros((2, len(entries(unknown)), width))
        for support in equation.supports:
            for coefficient, matrix in self._derivatives(support.value, changes):
                prescribed[support.dofs] += matrix @ changes[coefficient]
        if any(self._moves(support.value, changes) for support in equation.supports):
            changes = _Blocks({**changes, unknown: prescribed})
        for term in equation.residual:
            for coefficient, matrix in self._derivatives(term, changes):
                right -= matrix @ changes[coefficient]
        free = stage.solve_block(right)
        return prescribed + (np.nan if free is None else free)

    def _derivatives(self, part: Any, wanted: Any) -> Iterator[tuple[Coefficient, Any]]:
        """Those of a term, a response or a prescribed value by the `wanted` coefficients."""
        for coefficient in part.coefficients:
            if coefficient in wanted:
                if (id(part), coefficient) not in self._known:
                    self._known[id(part), coefficient] = part.derivative(coefficient)
                if (matrix := self._known[id(part), coefficient]) is not None:
                    yield coefficient, matrix

    @staticmethod
    def _moves(value: Any, varying: Any) -> bool:
        return any(coefficient in varying for coefficient in value.coefficients)

    @cached_property
    def _slopes(self) -> list[Slope]:
        return list(self._bindings.slopes(self._sample))

    def _chunks(self, count: int) -> list[slice]:
        height = len(self.values) + sum(len(entries(each)) for each in self._varying)
        step = 1 + int(_BLOCK_ENTRIES / greatest(self._comm, np.array([height], dtype=float))[0])
        return [slice(start, start + step) for start in range(0, count, step)]
