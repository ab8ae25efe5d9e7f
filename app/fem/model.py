"""A finite-element model as a function from batches of inputs to responses and gradients."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

from mpi4py import MPI  # isort: skip  It must be loaded before DOLFINx.

import numpy as np
from dolfinx import fem

from app.fem.bindings import Sample, median_sample
from app.fem.domain import everywhere, total
from app.fem.recent import RecentSolutions
from app.fem.spec import ModelSpec
from app.mesh import MeshData
from app.mesh.spec import Array


class System(Protocol):
    """The equations of a model, for one sample at a time. All methods are collective."""

    unknown: fem.Function
    response_names: tuple[str, ...]
    field_points: dict[str, Array]
    read_points: dict[str, Array]
    notes: list[str]

    def assign(self, sample: Sample) -> bool:
        """Set the inputs, and tell whether they make physical sense."""

    def solve(self) -> bool:
        """Find the `unknown` from the inputs alone, and tell whether that worked."""

    def responses(self) -> Array:
        """Their values at the present `unknown`, shape (m,)."""

    def gradient(self, sample: Sample, weights: Array) -> dict[str, Array] | None:
        """This rank's part of the gradient of ``weights @ responses()``; None if that fails."""

    def state(self, sample: Sample, nodal_fields: Sample) -> dict[str, Array]:
        """Quantities to draw, at the mesh's points."""

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative error at which iterations stop."""

    def close(self) -> None:
        """Destroy the PETSc objects."""


class Model:
    """A built-in physics or the user's own, on a communicator. All methods are collective.

    Inputs are in the user's units: shape (n,) for a variable, (n, size) for a vector, and (n, p)
    for a field, at its `field_points`. Building a model solves it once, at the medians.

    Attributes:
        field_points: For each field, the points (p, dimension) where this rank needs its values.
        read_points: Where each response at a point is really read.
        unknowns: Their number on all ranks together.
        notes: Remarks for the user.

    Raises:
        InputError: If the description does not make a model that can be solved.
    """

    def __init__(self, spec: ModelSpec, mesh: MeshData, comm: MPI.Comm | None = None):
        self._comm = MPI.COMM_SELF if comm is None else comm
        self._variables = tuple(spec.variables)
        self._system = system = _build_system(spec, mesh, self._comm)
        self.response_names = system.response_names
        self.field_points = system.field_points
        self.read_points = system.read_points
        self.notes = system.notes
        dofmap = system.unknown.function_space.dofmap
        self.unknowns: int = dofmap.index_map.size_global * dofmap.index_map_bs
        self._median = median_sample(spec, self.field_points)
        self._recent = RecentSolutions(self._comm, self._median, len(system.unknown.x.array))

    def responses(self, inputs: Mapping[str, Array]) -> Array:
        """Shape (n, m), the same on all ranks. A failed solve gives a row of NaN."""
        rows = [self._evaluate(sample, recall=False) for sample in self._samples(inputs)]
        return np.array(rows).reshape(len(rows), len(self.response_names))

    def gradients(
        self, inputs: Mapping[str, Array], weigh: Callable[[int, Array], Array]
    ) -> tuple[Array, dict[str, Array]]:
        """The responses, and the gradient of a weighted sum of them, by one adjoint solve each.

        Args:
            inputs: A batch.
            weigh: From a sample's index and its responses to their weights, shape (m,).

        Returns:
            The responses, and the gradients in the shapes of the inputs: whole for variables, and
            this rank's share for fields. They are NaN where a solve failed.
        """
        gradients = {name: np.full(np.shape(inputs[name]), np.nan) for name in self._median}
        rows = []
        for index, sample in enumerate(self._samples(inputs)):
            rows.append(values := self._evaluate(sample, recall=True))
            if np.isnan(values).any():
                continue
            weights = np.asarray(weigh(index, values), dtype=float)
            found = self._system.gradient(sample, weights) if np.isfinite(weights).all() else None
            for name, gradient in (found or {}).items():
                gradients[name][index] = gradient
        for name in self._variables:
            gradients[name] = total(self._comm, gradients[name])
        return np.array(rows).reshape(len(rows), len(self.response_names)), gradients

    def state(self, inputs: Mapping[str, Array], nodal_fields: Sample) -> dict[str, Array]:
        """The solution and what derives from it at the mesh's points, whole on every rank.

        Args:
            inputs: A batch of one sample. If its solve fails, all values are NaN.
            nodal_fields: Each field's values at the mesh's points, shape (nodes,).
        """
        (sample,) = self._samples(inputs)
        solved = self._system.assign(sample) and self._system.solve()
        if not solved:
            self._system.assign(self._median)
            self._system.solve()
        state = self._system.state(sample, nodal_fields)
        return state if solved else {name: values * np.nan for name, values in state.items()}

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative error at which the solver's iterations stop."""
        self._system.set_tolerance(tolerance)
        self._recent.clear()

    def close(self) -> None:
        """Free the matrices, solvers and communicators now, and not when this is collected."""
        if hasattr(self, "_system"):
            self._system.close()
            del self._system, self._recent

    def _samples(self, inputs: Mapping[str, Array]) -> Iterator[Sample]:
        arrays = {name: np.asarray(inputs[name], dtype=float) for name in self._median}
        for index in range(len(next(iter(arrays.values()), [None]))):
            yield {name: values[index, ...] for name, values in arrays.items()}

    def _evaluate(self, sample: Sample, *, recall: bool) -> Array:
        system = self._system
        failed = np.full(len(self.response_names), np.nan)
        if not system.assign(sample):
            return failed
        solution = self._recent.find(sample) if recall else None
        if solution is not None:
            system.unknown.x.array[:] = solution
        elif system.solve():
            self._recent.add(sample, system.unknown.x.array)
        else:
            return failed
        values = system.responses()
        return values if everywhere(self._comm, np.isfinite(values).all()) else failed


def _build_system(spec: ModelSpec, mesh: MeshData, comm: MPI.Comm) -> System:
    if spec.python is not None:
        from app.fem.custom.system import CustomSystem

        return CustomSystem(spec, mesh, comm)
    from app.fem.builtin.system import BuiltinSystem

    return BuiltinSystem(spec, mesh, comm)
