"""A finite-element model: from samples of its inputs to its responses and their derivatives."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial

from mpi4py import MPI  # isort: skip  It must be loaded before DOLFINx.

import numpy as np
import ufl

from app.fem.adjoint import Linearisation
from app.fem.bindings import Bindings, Sample, median_sample, spread_of
from app.fem.builtin.system import build_system
from app.fem.domain import Domain, everywhere, greatest, shared_errors, total
from app.fem.indicators import cell_errors
from app.fem.options import Options, chosen_options
from app.fem.own.script import blame_script, run_script
from app.fem.recent import Recent
from app.fem.responses import Reduction, at_nodes, node_sites
from app.fem.spec import ModelSpec
from app.fem.stages import Stage
from app.fem.variants import LoadCases, find_structure
from app.mesh import MeshData
from app.mesh.spec import Array
from app.support.errors import InputError

#: After Newton's method fails, the inputs move from the median to the sample in so many steps.
_CONTINUATION = (4, 32)
#: Two ways to the same responses may differ by this share, or by ten times the tolerance. Those
#: that are right differ by far less, and it moves a small probability by about 1% at the most.
_AGREEMENT = 1e-4
#: A response counts as at least this share of what the unknowns' largest values could make of it.
_FLOOR = 1e-3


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
        self._spec, self._comm = spec, MPI.COMM_SELF if comm is None else comm
        self.domain = Domain(mesh, self._comm)
        with blame_script(spec.python[0]) if spec.python else nullcontext():
            self.system = system = (run_script if spec.python else build_system)(spec, self.domain)
            with shared_errors(self._comm):
                self._bindings = Bindings(spec, system.bindings, mesh.dimension)
            self.field_points = self._bindings.field_points
            self.notes, self.warnings = list(system.notes), list(system.warnings)
            self._lay_out_responses()
            self._median = median_sample(spec, self.field_points)
            self._recent = Recent(self._comm, self._median)
            self._probe = self._other_sample()
            self._stages = self._build_stages()
            self.unknowns = sum(stage.unknowns for stage in self._stages)
            self._choose_solvers()

    def values(self, inputs: Mapping[str, Array]) -> Array:
        """All responses at all evaluation points, (n, P). A failed solve gives a row of NaN."""
        rows = [self._evaluate(sample) for sample in self._samples(inputs)]
        return np.array(rows).reshape(len(rows), self._width)

    def linearise(self, sample: Sample) -> Linearisation | None:
        """The values and their derivatives, by one solve or a recent one; None if that fails."""
        sample = self._complete(sample)
        values = self._evaluate(sample, recall=True)
        if np.isnan(values).any():
            return None
        return Linearisation(
            self._comm, self._stages, self._outputs, self._bindings, sample, values
        )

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
        samples = list(self._samples(inputs))
        values = np.full((len(samples), self._width), np.nan)
        gradients = {k: np.full((len(samples), *v.shape), np.nan) for k, v in self._median.items()}
        for index, sample in enumerate(samples):
            if linear := self.linearise(sample):
                values[index] = linear.values
                for name, found in linear.adjoint([weigh(index, linear.values)]).items():
                    gradients[name][index] = found[0]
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

    def state(self, inputs: Mapping[str, Array], nodal_fields: Sample) -> dict[str, Array]:
        """The solution and what derives from it at the mesh's points, whole on every rank.

        Args:
            inputs: A batch of one sample. If its solve fails, all values are NaN.
            nodal_fields: Each field's values at the mesh's points, shape (nodes,).
        """
        (sample,) = self._samples(inputs)
        solved = self._solve(sample, recall=True)
        if not solved:
            self._solve(self._median)
        state = self.system.state({**sample, **nodal_fields})
        return state if solved else {name: values * np.nan for name, values in state.items()}

    def error_indicators(self, sample: Sample, weights: Array) -> Array:
        """Each cell's share (cells,) of the mesh's error in ``weights @ values``, or NaN."""
        mesh, linear = self.domain.whole, self.linearise(sample)
        if linear is None:
            return np.full(len(mesh.cells), np.nan)
        sites, pairs = node_sites(self.domain), []
        for stage, multiplier in zip(self._stages, linear.multipliers(weights), strict=True):
            solution = stage.equation.unknown
            adjoint = solution.copy()
            if not everywhere(self._comm, not multiplier.any()):
                adjoint.x.array[:] = multiplier
            is_mixed = solution.ufl_element().is_mixed
            for fields in zip(
                *(ufl.split(f) if is_mixed else [f] for f in (solution, adjoint)), strict=True
            ):
                with suppress(InputError):  # A field that has no values at nodes says nothing.
                    found = at_nodes(self.domain, sites, {k: (fields[k], None) for k in (0, 1)})
                    pairs.append(tuple(found[k].reshape(len(mesh.points), -1) for k in (0, 1)))
        return cell_errors(mesh, pairs)

    def set_tolerance(self, tolerance: float) -> None:
        """Set the relative error at which the solvers' iterations stop."""
        for stage in self._stages:
            stage.set_tolerance(tolerance)
        self._recent.clear()
        vars(self).pop("_load_cases", None)

    def close(self) -> None:
        """Free the matrices, solvers and communicators now, and not when this is collected."""
        if hasattr(self, "system"):
            for made in (*self._stages, *self.system.responses.values()):
                made.close()
            del self.system, self.domain, self._stages, self._outputs, self._bindings, self._recent
            vars(self).pop("_load_cases", None)

    # One sample.

    def _samples(self, inputs: Mapping[str, Array]) -> Iterator[Sample]:
        for index in range(len(next(iter(inputs.values()), [None]))):
            yield self._complete({name: inputs[name][index] for name in inputs})

    def _complete(self, sample: Sample) -> Sample:
        """An input that is not `used` need not be given."""
        return {
            name: np.asarray(sample[name], float) if name in self.used or name in sample else median
            for name, median in self._median.items()
        }

    def _evaluate(self, sample: Sample, *, recall: bool = False) -> Array:
        if self._solve(sample, recall=recall):
            parts = [output.values() for output, _ in self._outputs]
            values = total(self._comm, np.concatenate([[], *parts]))
            if np.isfinite(values).all():
                return values
        return np.full(self._width, np.nan)

    def _solve(self, sample: Sample, *, recall: bool = False) -> bool:
        """Set the coefficients and the unknowns, and tell whether that worked."""
        if not self._assign(sample):
            return False
        unknowns = [stage.equation.unknown.x.array for stage in self._stages]
        if recall and (solutions := self._recent.find(sample)):
            for unknown, solution in zip(unknowns, solutions, strict=True):
                unknown[:] = solution
            return True
        for stage in self._stages:
            stage.restart()
        solved = all(stage.solve() for stage in self._stages)
        if not solved and not all(stage.is_linear for stage in self._stages):
            solved = any(self._continue(sample, steps) for steps in _CONTINUATION)
        if solved:
            self._recent.add(sample, [unknown.copy() for unknown in unknowns])
        return solved

    def _assign(self, sample: Sample) -> bool:
        return everywhere(self._comm, self._bindings.assign(sample))

    def _continue(self, sample: Sample, steps: int) -> bool:
        for stage in self._stages:
            stage.restart()
        for share in np.arange(1, steps + 1) / steps:
            self._assign({k: share * v + (1 - share) * self._median[k] for k, v in sample.items()})
            if not all(stage.solve(sturdy=True) for stage in self._stages):
                return False
        return True

    # Building, and the checks of all that is assumed.

    def _lay_out_responses(self) -> None:
        self.evaluation: dict[str, EvaluationPoints] = {}
        self._outputs, self._width = [], 0
        for name, output in self.system.responses.items():
            columns = slice(self._width, self._width + output.size)
            self.evaluation[name] = EvaluationPoints(
                output.points, output.weights, output.reduce, columns
            )
            self._outputs.append((output, columns))
            self._width = columns.stop
        self.response_names = tuple(self.evaluation)
        self.read_points = {
            name: each.points[0]
            for name, each in self.evaluation.items()
            if each.points is not None and each.reduce is None
        }
        read = self.system.coefficients()
        names = [b.expression.names for b in self._bindings.random if b.coefficient in read]
        self.used = frozenset().union(*names) & {*self._spec.variables, *self._spec.fields}

    def _other_sample(self) -> Sample:
        """One that makes sense, in which each input is off its median and each field is uneven."""
        rng, sample = np.random.default_rng(0), dict(self._median)
        whole = self.domain.whole
        for name, median in self._median.items():
            shift = rng.uniform(0.3, 1, median.shape if name in self._spec.variables else ())
            if name in self.field_points:
                waves = rng.uniform(3, 9, whole.dimension) / whole.extent
                shift = np.sin(self.field_points[name] @ waves + shift)
            for share in (1, -1, 0.01):
                moved = np.asarray(median + share * spread_of(self._spec, name) * shift)
                if self._assign(sample | {name: moved}):
                    sample[name] = moved
                    break
        return sample

    def _build_stages(self) -> list[Stage]:
        equations = self.system.equations
        varying = {binding.coefficient for binding in self._bindings.random}
        varying |= {equation.unknown for equation in equations}
        checks = [partial(self._assign, sample) for sample in (self._probe, self._median)]
        return [Stage(self.domain, equation, varying, checks) for equation in equations]

    def _choose_solvers(self) -> None:
        """Take the user's options only if they give the answers of the default solvers."""
        chosen = chosen_options(self._spec.solver.petsc)
        if chosen and any(stage.linear.needs_room for stage in self._stages):
            self._solve_median(chosen)
            self.notes.append(
                "solver.petsc: a direct solver does not fit in memory, so this one's answers "
                "could not be held against it. Compare the two on a coarser mesh."
            )
            return
        for stage in self._stages:
            stage.require_room()
        self._solve_median({})
        if not chosen:
            return
        trusted = self._trial()
        self._assign(self._median)
        for stage in self._stages:
            stage.configure(self._spec.solver.tolerance, chosen)
        found = self._trial()
        failed = any(stage.linear.failed for stage in self._stages)
        error = self._error(found, trusted)
        used = set().union(*(stage.used_options() for stage in self._stages))
        if unused := [name for name in chosen if name not in used]:
            self.notes.append(
                f"solver.petsc: PETSc did not use {', '.join(unused)}. Check the spelling, and "
                "that the option belongs to the chosen solver."
            )
        if failed or error > self._agreement:
            fault = "failed" if failed or np.isinf(error) else f"was off by {error:.2%}"
            self.notes.append(
                f"solver.petsc: in a trial against the default solver, this one {fault}, so the "
                "default solver is used. Remove the options (also from PETSC_OPTIONS), or choose "
                "a better preconditioner."
            )
            self._solve_median({})

    def _solve_median(self, chosen: Options) -> None:
        self._assign(self._median)
        for stage in self._stages:
            stage.restart()
            stage.configure(self._spec.solver.tolerance, chosen)
            solved = stage.solve()
            if stage.linear.multigrid and "shared" in stage.linear.failed and solved:
                stage.linear.multigrid = False
                stage.configure(self._spec.solver.tolerance, chosen)
                self.notes.append(
                    f"multigrid does not converge on this model of {stage.unknowns:,} unknowns, "
                    "as happens with thin parts and flat cells. A direct solver takes over, "
                    "which needs more memory."
                )
                solved = stage.solve()
            if not solved and not stage.is_linear:
                stage.restart()
                solved = stage.solve(sturdy=True)
            (stage.keep_start if solved else stage.restart)()
            self._require_solution(stage, solved)
        self._recent.add(self._median, [s.equation.unknown.x.array.copy() for s in self._stages])
        for name, output in self.system.responses.items():
            if not np.isfinite(values := total(self._comm, output.values())).all():
                worst = values[~np.isfinite(values)][0]
                raise InputError(f"the response {name!r} is {worst} at the median inputs.")
        self.median_values = self._evaluate(self._median, recall=True)

    def _require_solution(self, stage: Stage, solved: bool) -> None:
        if self._spec.python and stage.is_singular():
            raise InputError(
                "the residual's Jacobian is singular at the median inputs. Is the part free to "
                "move, or is nothing fixed? Add supports with model.fix."
            )
        if not solved and not stage.is_linear:
            raise InputError(
                "Newton's method does not converge at the median inputs. Check the residual and "
                "the size of the loads, or put a better first guess into the unknown."
            )
        if not solved:
            raise InputError(
                "the model cannot be solved at the median inputs. Look for stiffnesses or loads "
                "of extreme size, and for badly shaped cells.",
                "model",
            )

    def _trial(self) -> Array:
        """The values off the median, where no solve starts at its answer."""
        values = self._evaluate(self._probe)
        self._recent.clear()
        return values

    def _error(self, found: Array, true: Array) -> float:
        """The largest of any response, relative to its size; infinite if only one has values."""
        if np.isnan(found).any() or np.isnan(true).any():
            return 0.0 if np.isnan(true).any() and np.isnan(found).any() else np.inf
        errors = [
            np.abs(found - true)[columns].max() / max(np.abs(true[columns]).max(), floor)
            for (_, columns), floor in zip(self._outputs, self._floors, strict=True)
        ]
        return max(errors, default=0.0)

    @cached_property
    def _floors(self) -> list[float]:
        """The least size of each response, for one that is zero but for the solver's error."""
        self._evaluate(self._probe, recall=True)
        reach = np.zeros(self._width)
        for equation in self.system.equations:
            sizes = np.abs(equation.unknown.x.array)
            for dofs in equation.components:
                sizes[dofs] = greatest(self._comm, sizes[dofs].max(initial=0, keepdims=True))
            for output, columns in self._outputs:
                if (slopes := output.derivative(equation.unknown)) is not None:
                    reach[columns] += abs(slopes) @ sizes
        reach = np.nan_to_num(total(self._comm, reach)) * _FLOOR + np.finfo(float).tiny
        return [reach[columns].max() for _, columns in self._outputs]

    @property
    def _agreement(self) -> float:
        return max(_AGREEMENT, 10 * (self._spec.solver.tolerance or 0))

    @cached_property
    def _load_cases(self) -> LoadCases | None:
        """Those of the variables that the forms show to be free, if a true solve bears that out."""
        structure = find_structure(self._spec, self.system, self._stages, self.used, self._comm)
        if structure is None:
            return None
        outputs = [output for output, _ in self._outputs]
        cases = LoadCases(
            self._spec, structure, self._stages, outputs, self._bindings, self._median, self._comm
        )
        found, true = cases.variants(self._probe, {}, 1)[0], self._evaluate(self._probe)
        return cases if self._error(found, true) <= self._agreement else None
