"""The chain from standard normal points through the inputs and the model to g, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from app.inputs import InputMap, RandomInputs
from app.inputs.kernels import row_chunks
from app.mesh.spec import Array
from app.problem.formula import Formula
from app.problem.responses import BuiltResponse

if TYPE_CHECKING:
    from mpi4py import MPI

    from app.fem.model import Model

#: A batch is worked through in chunks of about this many values: 32 MB an array.
CHUNK_ENTRIES = 2**22


@dataclass(frozen=True, kw_only=True, eq=False)
class Chain:
    """g as a formula of variables and of a model's responses. With a `comm`, it is collective.

    Attributes:
        model_inputs: The variables, and the fields where this rank's model needs them.
    """

    inputs: RandomInputs
    model_inputs: InputMap
    g: Formula
    model: "Model | None" = None
    responses: Mapping[str, BuiltResponse] = field(default_factory=dict)
    comm: "MPI.Comm | None" = None

    def outputs(self, points: Array) -> Array:
        """From points (n, d) to g and the responses, (n, 1 + r); NaN where a solve failed."""
        result = np.empty((len(points), 1 + len(self.responses)))
        for rows in row_chunks(len(points), self.width, CHUNK_ENTRIES):
            samples = self.model_inputs.values(points[rows])
            values = self.solve(samples)
            result[rows] = self.tabulate(samples | self.read(values, points[rows])[1], values)
        return result

    def gradient(self, points: Array) -> Array:
        """From points (n, d) to the gradients of g, (n, d), by one adjoint solve each."""
        result = np.empty(points.shape)
        for rows in row_chunks(len(points), self.width, CHUNK_ENTRIES):
            result[rows] = self._gradient(points[rows])
        return result

    def cell_errors(self, points: Array) -> Array:
        """Each cell's part of the mesh's error in g, at points (n, d); shape (n, cells)."""
        assert self.model is not None
        rows = []
        for point in points:
            sample = self.sample(point)
            (values,) = self.model.values({name: each[None] for name, each in sample.items()})
            weights, _ = self._weights(point, values, self._partials(point, values))
            rows.append(self.model.error_indicators(sample, weights))
        return np.array(rows)

    @cached_property
    def width(self) -> int:
        """The values that one sample takes: the same on all ranks, so that their chunks match."""
        own = self._summed(np.array([float(self.model_inputs.width)]))
        return int(own[0]) + sum(2 * len(r.columns) * r.size for r in self.responses.values())

    def solve(self, samples: Mapping[str, Array]) -> Array:
        """From the model's inputs for n samples to its values, (n, P)."""
        if self.model:
            return self.model.values(samples)
        return np.empty((len(next(iter(samples.values()), [None])), 0))

    def sample(self, point: Array) -> dict[str, Array]:
        """The model's inputs at one point (d,)."""
        return {name: each[0, ...] for name, each in self.model_inputs.values(point[None]).items()}

    def read(self, values: Array, points: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """From the model's values (n, P) to each response at its points, (n, p), and reduced."""
        at_points = {name: each.at_points(values, points) for name, each in self.responses.items()}
        reduced = {name: each.reduced(at_points[name]) for name, each in self.responses.items()}
        return at_points, reduced

    def tabulate(self, arguments: Mapping[str, Array], values: Array) -> Array:
        """g and the responses, (n, 1 + r), from g's `arguments` and the model's `values`."""
        g = np.where(np.isnan(values).any(axis=1), np.nan, self.g.numeric(arguments))
        return np.column_stack([g, *(arguments[name] for name in self.responses)])

    def pull_back(self, points: Array, by_inputs: Mapping[str, Array], count: int) -> Array:
        """From `count` derivatives by the model's inputs to those by the coordinates."""
        fields = self.model_inputs.tables.keys() & by_inputs.keys()
        variables = self.inputs.variables.keys() & by_inputs.keys()
        total = np.zeros((count, self.inputs.dimension))
        if fields:
            total += self._summed(self.model_inputs.pull_back(points, by_inputs, fields))
        if variables:
            total += self.model_inputs.pull_back(points, by_inputs, variables)
        return total

    def _summed(self, local: Array) -> Array:
        if self.comm is None or self.comm.size == 1:
            return local
        total = np.empty_like(local)
        self.comm.Allreduce(local, total)
        return total

    def _gradient(self, points: Array) -> Array:
        samples, count = self.model_inputs.values(points), len(points)
        if self.model is None:
            return self.pull_back(points, self.g.partials(samples), count)
        used = [name for name in self.responses if name in self.g.names]
        through_model = np.zeros(points.shape)

        def weigh(index: int, values: Array) -> Array:
            # With one response in g, its factor can wait, and serve the whole batch at once.
            point = points[index]
            factors = dict.fromkeys(used, 1.0) if len(used) < 2 else self._partials(point, values)
            weights, through_model[index] = self._weights(point, values, factors)
            return weights

        values, by_inputs = self.model.gradients(samples, weigh)
        through_model += self.pull_back(points, by_inputs, count)
        partials = self.g.partials(samples | self.read(values, points)[1])
        if len(used) == 1:
            through_model *= partials[used[0]][:, None]
        gradient = through_model + self.pull_back(points, partials, count)
        gradient[np.isnan(values).any(axis=1)] = np.nan
        return gradient

    def _partials(self, point: Array, values: Array) -> dict[str, float]:
        """The derivative of g by each response that it uses, at one sample."""
        variables = self.inputs.variable_values(point[None])
        partials = self.g.partials(variables | self.read(values[None], point[None])[1])
        return {name: float(partials[name][0]) for name in self.responses if name in partials}

    def _weights(
        self, point: Array, values: Array, factors: Mapping[str, float]
    ) -> tuple[Array, Array]:
        """A weighted sum of responses' derivatives by the model's values and by the point."""
        by_values, by_point = np.zeros(len(values)), np.zeros(len(point))
        for name, factor in factors.items():
            response = self.responses[name]
            weights = factor * response.reduction(response.at_points(values[None], point[None])[0])
            by_columns, direct = response.pull_back(weights[None], values, point)
            for columns, part in by_columns:
                by_values[columns] += part[0]
            by_point += direct[0]
        return by_values, by_point
