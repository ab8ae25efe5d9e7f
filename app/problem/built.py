"""A problem that is ready to evaluate: the chain from standard normal points to g, and back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from app.inputs import InputMap, RandomInputs
from app.inputs.kernels import row_chunks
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
        input_map: To the fields at the points where this rank's model needs them.
    """

    problem: "Problem"
    inputs: RandomInputs
    g: Formula
    notes: list[str]
    warnings: list[Doubt] = field(default_factory=list)
    mesh: "MeshData | None" = None
    model: "Model | None" = None
    input_map: InputMap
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
        if not isinstance(self.g, Formula):
            return self.g.limit_state(self.inputs)
        return LimitState(self.dimension, lambda points: self.outputs(points)[:, 0], self.gradient)

    def outputs(self, points: Array) -> Array:
        """From points (n, d) to g and the responses, (n, 1 + m); NaN where a solve failed."""
        if not isinstance(self.g, Formula):
            return self.limit_state.value(points)
        return self._in_chunks(self._outputs, points, 1 + len(self.response_names))

    def gradient(self, points: Array) -> Array:
        """From points (n, d) to the gradients of g, (n, d), by one adjoint solve each."""
        return self._in_chunks(self._gradient, points, self.dimension)

    def state(self, point: Array) -> dict[str, Array]:
        """The solution, its derived quantities and each field at the mesh's points; one solve."""
        if self.model is None or self.mesh is None:
            return {}
        points = np.asarray(point, dtype=float).reshape(1, self.dimension)
        at_nodes = self.inputs.at(dict.fromkeys(self.inputs.fields, self.mesh.points))
        nodal = {
            name: each[0] for name, each in at_nodes.values(points, self.inputs.fields).items()
        }
        inputs = self.input_map.values(points)
        return nodal | self.model.state(inputs, nodal)

    def close(self) -> None:
        """Free the model's PETSc objects."""
        if self.model is not None:
            self.model.close()

    @cached_property
    def _row_width(self) -> int:
        """The values that one sample takes: the same on all ranks, so that their chunks match."""
        points = np.array([float(sum(table.points for table in self.input_map.tables.values()))])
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
        if self.comm is None or self.comm.size == 1 or not self.inputs.fields:
            return local
        total = np.empty_like(local)
        self.comm.Allreduce(local, total)
        return total

    def _named(self, responses: Array) -> dict[str, Array]:
        return dict(zip(self.response_names, responses.T, strict=True))

    def _outputs(self, points: Array) -> Array:
        inputs = self.input_map.values(points)
        responses = np.empty((len(points), len(self.response_names)))
        if self.model is not None:
            responses[:] = self.model.responses(inputs)
        g = self.g.numeric(inputs | self._named(responses))
        return np.column_stack([np.where(np.isnan(responses).any(axis=1), np.nan, g), responses])

    def _gradient(self, points: Array) -> Array:
        inputs = self.input_map.values(points)
        responses = np.empty((len(points), 0))
        derivatives: dict[str, Array] = {}
        # With one response in g, the chain rule can wait, and serve the whole batch at once.
        used = [name for name in self.response_names if name in self.g.names]
        unit = np.array([float(name in used) for name in self.response_names])
        if self.model is not None:
            weigh = (lambda *_: unit) if len(used) == 1 else partial(self._weigh, inputs)
            responses, derivatives = self.model.response_gradients(inputs, weigh)
        direct = self.g.partials(inputs | self._named(responses))
        if len(used) == 1:
            derivatives = {name: (part.T * direct[used[0]]).T for name, part in derivatives.items()}
        total = derivatives | {
            name: part + derivatives.get(name, 0.0) for name, part in direct.items()
        }
        gradient = self.input_map.pull_back(points, total, self.inputs.variables)
        gradient += self._summed(self.input_map.pull_back(points, total, self.inputs.fields))
        gradient[np.isnan(responses).any(axis=1)] = np.nan
        return gradient

    def _weigh(self, inputs: Mapping[str, Array], sample: int, responses: Array) -> Array:
        """The derivative of g by each response, at one sample."""
        values = {name: value[sample : sample + 1] for name, value in inputs.items()}
        partials = self.g.partials(values | self._named(responses[None]))
        return np.array(
            [partials[name][0] if name in partials else 0.0 for name in self.response_names]
        )
