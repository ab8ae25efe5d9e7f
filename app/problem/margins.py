"""A problem's margins: each term of a `min` in g, at each node of a response's `max` or `min`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from app.inputs.kernels import row_chunks
from app.mesh.spec import Array
from app.problem.chain import CHUNK_ENTRIES, Chain
from app.problem.formula import Formula
from app.problem.formula.evaluation import Step, as_columns
from app.problem.formula.series import EACH, series_terms
from app.reliability.evidence import Indices
from app.reliability.limit_state import Structure

if TYPE_CHECKING:
    from app.fem.model import Linearisation

#: Slopes are differences of formulas, with no solver's noise in them; in standard normal units.
_STEP = 1e-6
#: Right-hand sides are cheaper in a wide block, so those get more room than other chunks.
_BLOCK_ENTRIES = 4 * CHUNK_ENTRIES


@dataclass(frozen=True)
class Term:
    """The margins from `first` on: the entries of a vector, or the nodes of one `response`."""

    formula: Formula
    first: int
    size: int
    response: str | None


@dataclass(frozen=True, eq=False)
class ProblemMargins:
    """The `app.reliability.margins.Margins` of a `chain`."""

    chain: Chain

    @cached_property
    def terms(self) -> list[Term]:
        """In the order of the margins. This is not collective."""
        chain, median = self.chain, np.zeros((1, self.chain.inputs.dimension))
        values = chain.model.median_values[None] if chain.model else np.empty((1, 0))
        arguments = self.arguments(values, median)
        extremes = {name: each.extreme for name, each in chain.responses.items()}
        terms: list[Term] = []
        for each in series_terms(chain.g.program, as_columns(arguments, arguments), extremes):
            formula = Formula(chain.g.text, each.program)
            nodal = [name.removeprefix(EACH) for name in formula.names if name.startswith(EACH)]
            first = terms[-1].first + terms[-1].size if terms else 0
            terms.append(Term(formula, first, each.value.size, nodal[0] if nodal else None))
        return terms

    @cached_property
    def structure(self) -> Structure:
        """What a method may rely on. With no model, there is no solve to save."""
        inputs, model = self.chain.inputs, self.chain.model
        count = self.terms[-1].first + self.terms[-1].size
        if model is None:
            return Structure(count)
        solved = {int(i) for name in model.used - {*model.free} for i in inputs.coordinates(name)}
        every = range(inputs.dimension)
        return Structure(
            margins=count,
            free=tuple(index for index in every if index not in solved),
            fields=tuple(every[inputs.slices[name]] for name in inputs.fields),
            right_hand_sides=model.right_hand_sides,
        )

    def variants(self, points: Array, changes: Array) -> Array:
        """g, the lowest margin's index and the responses, shape (n, K, 2 + r).

        Each of `points` (n, d) is solved once, and has the free coordinates `changes` (n, K, f).
        """
        chain, free = self.chain, self.structure.free
        result = np.empty((*changes.shape[:2], 2 + len(chain.responses)))
        for rows in row_chunks(len(points), chain.width + self.width, CHUNK_ENTRIES):
            samples = chain.model_inputs.values(points[rows])
            if not free:
                result[rows, 0] = self._replies(chain.solve(samples), points[rows])
                continue
            for row, sample in zip(range(len(points))[rows], self._each(samples), strict=True):
                solve = self.solver(points[row], sample)
                for some in row_chunks(changes.shape[1], self.width, CHUNK_ENTRIES):
                    varied = np.tile(points[row], (len(changes[row, some]), 1))
                    varied[:, free] = changes[row, some]
                    result[row, some] = self._replies(solve(varied), varied)
        return result

    def _each(self, samples: Mapping[str, Array]) -> Iterator[Mapping[str, Array]]:
        """A batch's samples one by one. The model may solve them side by side beforehand."""
        if self.chain.model and self.chain.model.free:
            return self.chain.model.prepared(samples)
        return (dict(zip(samples, row, strict=True)) for row in zip(*samples.values(), strict=True))

    def _replies(self, values: Array, points: Array) -> Array:
        arguments = self.arguments(values, points)
        outputs = self.chain.tabulate(arguments, values)
        lowest = self.values(arguments, len(points)).argmin(axis=1)
        return np.column_stack([outputs[:, 0], lowest, outputs[:, 1:]])

    def linearise(self, point: Array) -> "_Near | None":
        """At a point (d,); None if its solve fails."""
        model, sample, near = self.chain.model, self.chain.sample(point), None
        solve = None
        if model is None or len(self.structure.free) == len(point):
            solve = self.solver(point, sample)
            (values,) = solve(point[None])
        elif near := model.linearise(sample):
            values = near.values
        else:
            return None
        (margins,) = self.values(self.arguments(values[None], point[None]), 1)
        return None if np.isnan(margins).all() else _Near(self, point, values, margins, near, solve)

    @cached_property
    def width(self) -> int:
        """The values that one variant takes."""
        nodes = sum(len(each.columns) * each.size for each in self.chain.responses.values())
        return self.chain.inputs.dimension + nodes + self.terms[-1].first + self.terms[-1].size

    def arguments(self, values: Array, points: Array) -> dict[str, Array]:
        """All that the terms can name, from the model's values (n, P) at `points` (n, d)."""
        at_points, reduced = self.chain.read(values, points)
        nodal = {EACH + name: each for name, each in at_points.items()}
        return self.chain.inputs.variable_values(points) | reduced | nodal

    def values(self, arguments: Mapping[str, Array], count: int) -> Array:
        """The margins of `count` samples, shape (count, m)."""
        found = ((term.formula.entries(arguments), term.size) for term in self.terms)
        return np.hstack([np.broadcast_to(each, (count, size)) for each, size in found])

    def solver(self, point: Array, sample: Mapping[str, Array]) -> Callable[[Array], Array]:
        """From points (K, d) that differ from `point` in free coordinates to the model's values."""
        model, inputs = self.chain.model, self.chain.model_inputs
        if model is None:
            return lambda points: np.empty((len(points), 0))
        if model.free:
            return lambda points: model.variants(sample, inputs.values(points, model.free))
        values = model.median_values[None]
        if np.delete(point, self.structure.free).any():
            values = model.values({name: each[None] for name, each in sample.items()})
        return lambda points: np.broadcast_to(values, (len(points), values.shape[1]))


@dataclass
class _Near:
    """The margins near a `point`, where the model has `model_values`.

    The model gives their `tangent`; or, if no input needs a solve, `solve` gives any others.
    """

    margins: ProblemMargins
    point: Array
    model_values: Array
    values: Array
    tangent: "Linearisation | None"
    solve: Callable[[Array], Array] | None
    right_hand_sides: int = 0

    def slopes(self, directions: Array) -> Array:
        """All margins' derivatives along directions (k, d), shape (k, m)."""
        return np.concatenate([self._slopes(directions[rows]) for rows in self._blocks(directions)])

    def gradients(self, margins: Indices) -> Array:
        """Those of some margins, (r, d): by adjoints or by tangents, whichever are fewer."""
        dimension = len(self.point)
        solved = dimension - len(self.margins.structure.free)
        if len(margins) <= solved:
            return np.concatenate([self._adjoints(margins[rows]) for rows in self._blocks(margins)])
        axes = np.eye(dimension)
        return np.hstack([self._slopes(axes[rows])[:, margins].T for rows in self._blocks(axes)])

    def _blocks(self, rows: Array | Indices) -> list[slice]:
        width = self.margins.width + (self.margins.chain.width if self.tangent else 0)
        return list(row_chunks(len(rows), width, _BLOCK_ENTRIES))

    def _slopes(self, directions: Array) -> Array:
        margins, chain = self.margins, self.margins.chain
        points = self.point + _STEP * directions
        if self.solve:
            values = self.solve(points)
        else:
            assert chain.model and self.tangent
            read = np.concatenate([chain.inputs.coordinates(name) for name in chain.model.used])
            moving = np.flatnonzero(directions[:, read].any(axis=1))
            values = np.tile(self.model_values, (len(points), 1))
            if len(moving):
                changes = chain.model_inputs.push_forward(self.point, directions[moving])
                values[moving] += _STEP * self.tangent.tangent(changes)
                self.right_hand_sides += len(moving)
        moved = margins.values(margins.arguments(values, points), len(points))
        with np.errstate(invalid="ignore"):
            return (moved - self.values) / _STEP

    def _adjoints(self, margins: Indices) -> Array:
        chain, count = self.margins.chain, len(margins)
        arguments = self.margins.arguments(self.model_values[None], self.point[None])
        by_variables = {
            n: np.zeros((count, *arguments[n].shape[1:])) for n in chain.inputs.variables
        }
        by_nodes = {name: np.zeros((count, each.size)) for name, each in chain.responses.items()}
        for term in self.margins.terms:
            rows = np.flatnonzero((margins >= term.first) & (margins < term.first + term.size))
            entries = margins[rows] - term.first
            for name, slopes in _partials(term, entries, arguments).items():
                if name in by_variables:
                    by_variables[name][rows] = slopes
                elif name in by_nodes:
                    reduction = chain.responses[name].reduction(arguments[EACH + name][0])
                    by_nodes[name][rows] += np.outer(slopes, reduction)
                else:
                    by_nodes[name.removeprefix(EACH)][rows, entries] += slopes
        gradients = chain.pull_back(self.point, by_variables, count)
        if self.tangent is None:
            return gradients
        by_values = np.zeros((count, len(self.model_values)))
        for name, weights in by_nodes.items():
            parts, direct = chain.responses[name].pull_back(weights, self.model_values, self.point)
            gradients += direct
            for columns, part in parts:
                by_values[:, columns] += part
        self.right_hand_sides += count
        by_inputs = self.tangent.adjoint(np.nan_to_num(by_values))
        return gradients + chain.pull_back(self.point, by_inputs, count)


def _partials(term: Term, entries: Indices, arguments: Mapping[str, Array]) -> dict[str, Array]:
    """The derivatives of some of a term's margins by each name, as if each were a sample."""
    if not len(entries):
        return {}
    formula = term.formula
    if term.size > 1 and term.response is None:
        formula = replace(formula, program=(*formula.program, Step("take", 1, (entries,))))
    return formula.partials(
        {
            name: arguments[name][0, entries]
            if name.startswith(EACH)
            else np.repeat(arguments[name], len(entries), axis=0)
            for name in formula.names
        }
    )
