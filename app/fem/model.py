"""A finite-element model: from samples of its inputs to its responses and their derivatives."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI  # isort: skip  It must be loaded before DOLFINx.

import numpy as np
import ufl

from app.fem.adjoint import Linearisation, batch_gradients
from app.fem.bindings import Sample
from app.fem.builtin.system import build_system
from app.fem.checks import Reference, start_solver
from app.fem.domain import Domain, everywhere, total
from app.fem.indicators import cell_errors
from app.fem.own.script import blame_script, run_script
from app.fem.points import Expr, Function
from app.fem.responses import Reduction, at_nodes, node_sites
from app.fem.solving import Solver
from app.fem.spec import ModelSpec
from app.fem.variants import LoadCases, find_structure
from app.mesh import MeshData
from app.mesh.spec import Array
from app.support.errors import InputError


@dataclass(frozen=True)
class EvaluationPoints:
    """Where a response is read, and what makes one number of its p values.

    Attributes:
        points: Shape (p, dimension); None for a total.
        weights: Those of a ``sum``, shape (p,).
        reduce: None if p is 1.
        columns: Its place among the P values of all responses.
    """

    points: Array | None
    weights: Array | None
    reduce: Reduction
    columns: slice


class Model:
    """A built-in physics or the user's own, on a communicator. All methods are collective.

    A sample has each input in the user's units: shape () for a variable, (size,) for a vector, and
    (p,) for a field, at its `field_points`. A batch has n of each. Results are whole and the same
    on all ranks, but for gradients by a field. Building a model solves it at the medians.

    Attributes:
        evaluation: Each response's points. The model gives all their values, and takes no maximum.
        field_points: For each field, the points (p, dimension) where this rank needs its values.
        read_points: Where each response at a point is really read.
        used: The inputs on which the responses depend.
        median_values: Shape (P,).
        unknowns: Their number on all ranks together.
        notes: Remarks for the user.
        warnings: Reasons to doubt any estimate, as codes and messages.

    Raises:
        InputError: If the description does not make a model that can be solved.
    """

    def __init__(self, spec: ModelSpec, mesh: MeshData, comm: MPI.Comm | None = None):
        domain = Domain(mesh, MPI.COMM_SELF if comm is None else comm)
        with blame_script(spec.python[0]) if spec.python else nullcontext():
            self.system = system = (run_script if spec.python else build_system)(spec, domain)
            self._solver = solver = Solver(spec, domain, system)
            notes = start_solver(solver)
            self.median_values = solver.evaluate(solver.median)
            if np.isnan(self.median_values).any():
                self._refuse_responses()
        self.notes = [*system.notes, *solver.notes, *notes]
        self.warnings = list(system.warnings)
        self.unknowns = sum(stage.unknowns for stage in solver.stages)
        self.field_points = solver.bindings.field_points
        self.evaluation = {
            name: EvaluationPoints(output.points, output.weights, output.reduce, columns)
            for name, (output, columns) in zip(system.responses, solver.outputs, strict=True)
        }
        self.response_names = tuple(self.evaluation)
        self.read_points = {
            name: each.points[0]
            for name, each in self.evaluation.items()
            if each.points is not None and each.reduce is None
        }
        read = system.coefficients()
        names = [each.expression.names for each in system.bindings if each.coefficient in read]
        self.used = frozenset(solver.median).intersection(frozenset().union(*names))

    def values(self, inputs: Mapping[str, Array]) -> Array:
        """All responses at all evaluation points, (n, P). A failed solve gives a row of NaN."""
        samples = self._samples(inputs)
        values = np.full((len(samples), self._solver.width), np.nan)
        for index, solved in enumerate(self._solver.solve_each(samples)):
            if solved:
                values[index] = self._solver.values()
        return values

    def linearise(self, sample: Sample) -> Linearisation | None:
        """The values and their derivatives, by one solve or a recent one; None if that fails."""
        sample = self._complete(sample)
        values = self._solver.evaluate(sample)
        return None if np.isnan(values).any() else Linearisation(self._solver, sample, values)

    def gradients(
        self, inputs: Mapping[str, Array], weigh: Callable[[int, Array], Array]
    ) -> tuple[Array, dict[str, Array]]:
        """The values, and the gradient of a weighted sum of them, by one adjoint solve each.

        Args:
            inputs: A batch.
            weigh: From a sample's index and its values to their weights, shape (P,).

        Returns:
            The values, and the gradients in the shapes of the inputs; NaN where a solve failed.
        """
        samples, median = self._samples(inputs), self._solver.median
        values = np.full((len(samples), self._solver.width), np.nan)
        gradients = {name: np.full((len(samples), *median[name].shape), np.nan) for name in median}
        for index, found, gradient in batch_gradients(self._solver, samples, weigh):
            values[index] = found
            for name in gradients:
                gradients[name][index] = gradient[name][0]
        return values, gradients

    @property
    def free(self) -> tuple[str, ...]:
        """The variables that `variants` can change. The first use finds and verifies them."""
        return self._load_cases.structure.free if self._load_cases else ()

    @property
    def right_hand_sides(self) -> int:
        """How many of them `variants` takes beyond its one solve."""
        return self._load_cases.count - 1 if self._load_cases else 0

    def variants(self, sample: Sample, changed: Mapping[str, Array]) -> Array:
        """The values (K, P) of a sample with K other values of some `free` variables.

        That takes one solve, or none if a recent call differed only in the free variables.
        """
        if not changed or not changed.keys() <= set(self.free):
            raise ValueError(f"only {self.free} can be changed, and not {tuple(changed)}")
        assert self._load_cases is not None
        arrays = {name: np.asarray(values, dtype=float) for name, values in changed.items()}
        count = len(next(iter(arrays.values())))
        return self._load_cases.variants(self._complete(sample), arrays, count)

    def prepared(self, inputs: Mapping[str, Array]) -> Iterator[Sample]:
        """The samples of a batch, each with the solve for its `variants` made, side by side."""
        samples = self._samples(inputs)
        for group in self._solver.groups(len(samples)):
            if self._load_cases:
                self._load_cases.prepare([samples[index] for index in group])
            yield from (samples[index] for index in group)

    def state(self, inputs: Mapping[str, Array], nodal_fields: Sample) -> dict[str, Array]:
        """The solution and what derives from it at the mesh's points, whole on every rank.

        Args:
            inputs: A batch of one sample. If its solve fails, all values are NaN.
            nodal_fields: Each field's values at the mesh's points, shape (nodes,).
        """
        (sample,) = self._samples(inputs)
        (solved,) = self._solver.solve_each([sample], recall=True)
        if not solved:
            self._solver.solve(self._solver.median)
        state = self.system.state({**sample, **nodal_fields})
        return state if solved else {name: values * np.nan for name, values in state.items()}

    def error_indicators(self, sample: Sample, weights: Array) -> Array:
        """Each cell's share (cells,) of the mesh's error in ``weights @ values``, or NaN."""
        domain, linear = self._solver.domain, self.linearise(sample)
        if linear is None:
            return np.full(len(domain.whole.cells), np.nan)
        sites, pairs = node_sites(domain), []
        multipliers = linear.multipliers(weights)
        for equation, multiplier in zip(self.system.equations, multipliers, strict=True):
            adjoint = equation.unknown.copy()  # It stays so for a response such as a frequency.
            if not everywhere(domain.comm, not multiplier.any()):
                adjoint.x.array[:] = multiplier
            for solution, dual in zip(_fields(equation.unknown), _fields(adjoint), strict=True):
                with suppress(InputError):  # A field that has no values at nodes says nothing.
                    found = at_nodes(domain, sites, {"u": (solution, None), "z": (dual, None)})
                    own, other = (each.reshape(len(each), -1) for each in found.values())
                    pairs.append((own, other))
        return cell_errors(domain.whole, pairs)

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative error at which the solvers' iterations stop."""
        for stage in self._solver.stages:
            stage.set_tolerance(tolerance)
        self._solver.recent.clear()
        vars(self).pop("_load_cases", None)

    def close(self) -> None:
        """Free the matrices, solvers and communicators now, and not when this is collected."""
        if hasattr(self, "_solver"):
            self._solver.close()
            del self._solver, self.system
            vars(self).pop("_load_cases", None)

    def _samples(self, inputs: Mapping[str, Array]) -> list[Sample]:
        count = len(next(iter(inputs.values()), [None]))
        return [self._complete({name: inputs[name][k] for name in inputs}) for k in range(count)]

    def _complete(self, sample: Sample) -> Sample:
        """An input that is not `used` need not be given."""
        return {
            name: np.asarray(sample[name], float) if name in self.used or name in sample else median
            for name, median in self._solver.median.items()
        }

    def _refuse_responses(self) -> None:
        for name, output in self.system.responses.items():
            values = total(self._solver.comm, output.values())
            for value in values[~np.isfinite(values)]:
                raise InputError(f"the response {name!r} is {value} at the median inputs.")

    @cached_property
    def _load_cases(self) -> LoadCases | None:
        """Those of the variables that the forms show to be free, if a true solve bears that out."""
        if (structure := find_structure(self._solver, self.used)) is None:
            return None
        cases = LoadCases(self._solver, structure)
        (found,) = cases.variants(self._solver.probe, {}, 1)
        return None if Reference(self._solver).fault(found) else cases


def _fields(unknown: Function) -> list[Expr]:
    return list(ufl.split(unknown)) if unknown.ufl_element().is_mixed else [unknown]
