"""The user's own model as a `System`."""

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from app.fem.adjoint import Term, add_derivative, solve_adjoint
from app.fem.bindings import Sample, median_sample
from app.fem.compiling import compile_expression
from app.fem.custom.context import Context
from app.fem.custom.newton import Newton
from app.fem.custom.script import blame_script, run_script
from app.fem.custom.supports import Prescribed
from app.fem.domain import Domain, everywhere, shared_errors, total
from app.fem.sizing import require_factor_room
from app.fem.spec import ModelSpec
from app.mesh import MeshData
from app.mesh.reference import node_positions
from app.mesh.spec import Array
from app.support.errors import InputError

#: After a failure, the inputs move from the median to the sample in so many equal steps.
_CONTINUATION = (4, 32)


class CustomSystem:
    """A residual that may be nonlinear or unsymmetric. See `app.fem.model.System`."""

    def __init__(self, spec: ModelSpec, mesh: MeshData, comm: MPI.Comm):
        assert spec.python is not None
        if spec.materials or spec.supports or spec.loads or spec.responses or spec.thickness:
            raise InputError(
                "the Python function gives the materials, supports, loads and responses. Remove "
                "those tables, and the thickness.",
                "model.python",
            )
        self._comm = comm
        self._domain = Domain(mesh, comm)
        context = Context(spec, self._domain)
        self._inputs = dict(context.inputs)
        self.field_points = {
            name: self._domain.coordinates(self._inputs[name].function_space)
            for name in spec.fields
        }
        self._median = median_sample(spec, self.field_points)
        self._sample: Sample = self._median
        with blame_script(spec.python[0]):
            self._define(spec, context)
            self._solve_median()

    def assign(self, sample: Sample) -> bool:
        """Set the inputs, and tell whether they are finite."""
        self._sample = sample
        self._set(sample)
        return everywhere(self._comm, all(np.isfinite(values).all() for values in sample.values()))

    def solve(self) -> bool:
        """Newton's method from the solution at the median; failing that, by continuation."""
        self.unknown.x.array[:] = self._start
        return self._newton.solve(sturdy=False) or any(map(self._continue, _CONTINUATION))

    def responses(self) -> Array:
        """Their values at the present solution."""
        return total(
            self._comm, np.array([fem.assemble_scalar(t.compiled) for t in self._responses])
        )

    def gradient(self, sample: Sample, weights: Array) -> dict[str, Array] | None:
        """This rank's part of the gradient of ``weights @ responses()``."""
        for term, weight in zip(self._responses, weights, strict=True):
            term.multiplier.value = weight
        terms = [term for term, weight in zip(self._responses, weights, strict=True) if weight]
        by_unknown = np.zeros_like(self._start)
        add_derivative(by_unknown, terms, self.unknown)
        self._residual.multiplier.x.array[:] = 0
        solve = self._newton.solve_transposed
        if not solve_adjoint(
            [self._residual], self.unknown, self._supports.fixed, by_unknown, solve
        ):
            return None
        if self._supports.used:
            add_derivative(by_unknown, [self._residual], self.unknown)
        gradient = {}
        for name, function in self._inputs.items():
            values = np.zeros_like(function.x.array)
            add_derivative(values, [self._residual, *terms], function)
            self._supports.add_derivative(values, by_unknown, function)
            gradient[name] = values.reshape(np.shape(sample[name]))
        return gradient

    def state(self, sample: Sample, nodal_fields: Sample) -> dict[str, Array]:
        """The user's outputs at the mesh's nodes, as the mean over the cells that share each."""
        whole, cells = self._domain.whole, self._domain.cells
        positions = node_positions(whole.cell_type, whole.degree)
        counts = np.bincount(whole.cells.ravel())
        state = {}
        for name, output in self._outputs.items():
            values = compile_expression(output, positions).eval(
                self._domain.mesh, np.arange(len(cells))
            )
            sums = np.zeros((len(whole.points), *values.shape[2:]))
            np.add.at(sums, whole.cells[cells], values)
            means = total(self._comm, sums).reshape(len(sums), -1) / counts[:, None]
            state[name] = means if sums.ndim > 1 else means[:, 0]
        return state

    def set_tolerance(self, tolerance: float) -> None:
        """Set Newton's."""
        self._newton.set_tolerance(tolerance)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        self._newton.close()

    def _define(self, spec: ModelSpec, context: Context) -> None:
        """Run the user's function and compile all forms, so that their errors show at once."""
        assert spec.python is not None
        definition = run_script(*spec.python, context)
        self.unknown = unknown = definition.unknown
        dofmap = unknown.function_space.dofmap
        if not spec.solver.petsc:
            with shared_errors(self._comm):
                size = dofmap.index_map.size_global * dofmap.index_map_bs
                require_factor_room(size, self._domain.whole.dimension, self._comm.size)
        self.response_names = tuple(definition.responses)
        points = {name: context.point_of(form) for name, form in definition.responses.items()}
        self.read_points = {name: point for name, point in points.items() if point is not None}
        self._outputs = definition.outputs or {"solution": unknown}
        multiplier = fem.Function(unknown.function_space)
        self._residual = Term(context.with_places(definition.residual), multiplier)
        self._responses = [
            Term(context.with_places(form), fem.Constant(context.mesh, 0.0))
            for form in definition.responses.values()
        ]
        inputs = list(self._inputs.values())
        self._supports = Prescribed(definition.supports, unknown, inputs)
        self._newton = Newton(self._residual, unknown, self._supports, spec.solver)
        for output in definition.outputs.values():
            compile_expression(
                output, node_positions(self._domain.whole.cell_type, self._domain.whole.degree)
            )
        used = set(self._supports.used)
        for term in (self._residual, *self._responses):
            used |= {function for function in inputs if term.derivative(function) is not None}
        self.notes = [
            f"the residual, supports and responses of {spec.python[0].name} have no derivative by "
            f"{name}. If they should, use model.inputs['{name}'] in UFL: values that are taken "
            "from it while building stay at the median."
            for name, function in self._inputs.items()
            if function not in used
        ]

    def _solve_median(self) -> None:
        guess = self.unknown.x.array.copy()
        self._set(self._median)
        for sturdy in (False, True):
            self.unknown.x.array[:] = guess
            if solved := self._newton.solve(sturdy=sturdy):
                break
        self.notes += self._newton.notes()
        if not solved:
            self.unknown.x.array[:] = guess
        if self._newton.is_singular():
            raise InputError(
                "the residual's Jacobian is singular at the median inputs. Is the part free to "
                "move, or is nothing fixed? Add supports with model.fix."
            )
        if not solved:
            raise InputError(
                "Newton's method does not converge at the median inputs. Check the residual and "
                "the size of the loads, or put a better first guess into the unknown."
            )
        self._start = self.unknown.x.array.copy()
        for name, value in zip(self.response_names, self.responses(), strict=True):
            if not np.isfinite(value):
                raise InputError(f"the response {name!r} is {value} at the median inputs.")

    def _set(self, sample: Sample) -> None:
        for name, function in self._inputs.items():
            function.x.array[:] = sample[name]
        self._supports.update()
        self._newton.forget_jacobian()

    def _continue(self, steps: int) -> bool:
        self.unknown.x.array[:] = self._start
        for share in np.arange(1, steps + 1) / steps:
            self._set(
                {k: share * v + (1 - share) * self._median[k] for k, v in self._sample.items()}
            )
            if not self._newton.solve(sturdy=True):
                return False
        return True
