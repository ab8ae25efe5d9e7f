"""A problem that is ready to evaluate: the chain from standard normal points to g, and back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from app.inputs import RandomInputs
from app.inputs.kernels import row_chunks
from app.inputs.mode_table import ModeTable, tabulate
from app.mesh.spec import Array
from app.problem.formula import Formula
from app.reliability.limit_state import LimitState
from app.reliability.result import Doubt
from app.support.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

    from app.fem.model import Model
    from app.mesh import MeshData
    from app.problem.problem import Problem

# A batch is worked through in chunks of about this many input values.
_CHUNK_ENTRIES = 2**22


@dataclass(frozen=True, kw_only=True, eq=False)
class BuiltProblem:
    """What `Problem.build` gives. With a `comm`, each evaluation is collective over it.

    Attributes:
        warnings: Reasons to doubt any estimate, known before sampling.
        tables: Each field's modes at the points where this rank's model needs it.
    """

    problem: "Problem"
    inputs: RandomInputs
    g: Formula
    notes: list[str]
    warnings: list[Doubt] = field(default_factory=list)
    mesh: "MeshData | None" = None
    model: "Model | None" = None
    tables: Mapping[str, ModeTable] = field(default_factory=dict)
    comm: "MPI.Comm | None" = None

    @property
    def dimension(self) -> int:
        """The number of standard normal inputs."""
        return self.inputs.dimension

    @property
    def response_names(self) -> tuple[str, ...]:
        """In the order of `outputs`."""
        return self.model.response_names if self.model else ()

    @property
    def limit_state(self) -> LimitState:
        """g and its gradient in standard normal space."""
        if not self.dimension:
            raise InputError(
                "the problem has no random input, so it has no probability. Add a variable or a "
                "field; `solve` needs none.",
                "variables",
                self.problem.path,
            )
        return LimitState(self.dimension, lambda points: self.outputs(points)[:, 0], self.gradient)

    def outputs(self, points: Array) -> Array:
        """From points (n, d) to g and the responses, (n, 1 + m); NaN where a solve failed."""
        return self._in_chunks(self._outputs, points, 1 + len(self.response_names))

    def gradient(self, points: Array) -> Array:
        """From points (n, d) to the gradients of g, (n, d), by one adjoint solve each."""
        return self._in_chunks(self._gradient, points, self.dimension)

    def state(self, point: Array) -> dict[str, Array]:
        """The solution, its derived quantities and each field at the mesh's points; one solve."""
        if self.model is None or self.mesh is None:
            return {}
        points = np.asarray(point, dtype=float).reshape(1, self.dimension)
        tables = {
            name: tabulate(each, self.mesh.points) for name, each in self.inputs.fields.items()
        }
        at_nodes = self._field_values(self._gaussians(points, tables))
        nodal = {name: values[0] for name, values in at_nodes.items()}
        inputs = self._model_inputs(points, self._gaussians(points, self.tables))
        return nodal | self.model.state(inputs, nodal)

    def close(self) -> None:
        """Free the model's PETSc objects."""
        if self.model is not None:
            self.model.close()

    @cached_property
    def _row_width(self) -> int:
        """The values that one sample takes: the same on all ranks, so that their chunks match."""
        points = np.array([float(sum(table.points for table in self.tables.values()))])
        return self.dimension + int(self._summed(points)[0])

    def _in_chunks(self, function: Callable[[Array], Array], points: Array, width: int) -> Array:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(f"points must have shape (n, {self.dimension}), not {points.shape}")
        result = np.empty((len(points), width))
        for rows in row_chunks(len(points), self._row_width, _CHUNK_ENTRIES):
            result[rows] = function(points[rows])
        return result

    def _summed(self, local: Array) -> Array:
        if self.comm is None or self.comm.size == 1 or not self.tables:
            return local
        total = np.empty_like(local)
        self.comm.Allreduce(local, total)
        return total

    def _gaussians(self, points: Array, tables: Mapping[str, ModeTable]) -> dict[str, Array]:
        slices = self.inputs.slices
        return {name: table.gaussian(points[:, slices[name]]) for name, table in tables.items()}

    def _field_values(self, gaussians: Mapping[str, Array]) -> dict[str, Array]:
        fields = self.inputs.fields
        return {name: fields[name].marginal.from_normal(z) for name, z in gaussians.items()}

    def _model_inputs(self, points: Array, gaussians: Mapping[str, Array]) -> dict[str, Array]:
        return self.inputs.variable_values(points) | self._field_values(gaussians)

    def _named(self, responses: Array) -> dict[str, Array]:
        return dict(zip(self.response_names, responses.T, strict=True))

    def _outputs(self, points: Array) -> Array:
        inputs = self._model_inputs(points, self._gaussians(points, self.tables))
        responses = np.empty((len(points), len(self.response_names)))
        if self.model is not None:
            responses[:] = self.model.responses(inputs)
        g = self.g.numeric(inputs | self._named(responses))
        return np.column_stack([np.where(np.isnan(responses).any(axis=1), np.nan, g), responses])

    def _gradient(self, points: Array) -> Array:
        gaussians = self._gaussians(points, self.tables)
        inputs = self._model_inputs(points, gaussians)
        responses = np.empty((len(points), 0))
        derivatives: dict[str, Array] = {}
        # With one response in g, the chain rule can wait, and serve the whole batch at once.
        used = [name for name in self.response_names if name in self.g.names]
        unit = np.array([float(name in used) for name in self.response_names])
        if self.model is not None:
            weigh = (lambda *_: unit) if len(used) == 1 else partial(self._weigh, inputs)
            responses, derivatives = self.model.gradients(inputs, weigh)
        direct = self.g.partials(inputs | self._named(responses))
        if len(used) == 1:
            derivatives = {name: (part.T * direct[used[0]]).T for name, part in derivatives.items()}
        total = derivatives | {
            name: part + derivatives.get(name, 0.0) for name, part in direct.items()
        }
        gradient = self.inputs.pull_back(points, total)
        for name, table in self.tables.items():
            by_gaussian = total[name] * self.inputs.fields[name].marginal.derivative(
                gaussians[name]
            )
            gradient[:, self.inputs.slices[name]] = self._summed(table.pull_back(by_gaussian))
        gradient[np.isnan(responses).any(axis=1)] = np.nan
        return gradient

    def _weigh(self, inputs: Mapping[str, Array], sample: int, responses: Array) -> Array:
        """The derivative of g by each response, at one sample."""
        values = {name: value[sample : sample + 1] for name, value in inputs.items()}
        partials = self.g.partials(values | self._named(responses[None]))
        return np.array(
            [partials[name][0] if name in partials else 0.0 for name in self.response_names]
        )
