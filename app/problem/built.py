"""A problem with its mesh read, its fields expanded and its model set up."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from app.fem.spec import ModelSpec
from app.inputs import RandomInputs
from app.mesh import MeshData
from app.mesh.spec import Array
from app.problem.admissibility import range_findings
from app.problem.advice import input_findings, model_findings, usage_notes
from app.problem.axes import check_axes
from app.problem.chain import Chain
from app.problem.fields import expand_inputs
from app.problem.formula import Formula
from app.problem.function import Function
from app.problem.margins import ProblemMargins
from app.problem.mesh_table import load_model_mesh
from app.problem.names import check_names, read_g
from app.problem.responses import build_responses
from app.problem.spec import ProblemSpec
from app.reliability.limit_state import LimitState
from app.reliability.margins import margin_jobs, with_margins
from app.reliability.result import Doubt
from app.support.errors import InputError, RunError

if TYPE_CHECKING:
    from mpi4py import MPI

    from app.fem.model import Model

_SOLVER_PACKAGES = ("basix", "dolfinx", "ffcx", "gmsh", "mpi4py", "petsc4py", "ufl")


@dataclass(frozen=True, kw_only=True, eq=False)
class BuiltProblem:
    """What `Problem.build` gives. With a communicator, each evaluation is collective over it.

    Attributes:
        chain: What evaluates g; None where g is the user's Python function.
        warnings: Reasons to doubt any estimate, known before sampling.
    """

    problem: ProblemSpec
    inputs: RandomInputs
    chain: Chain | None
    notes: list[str]
    warnings: list[Doubt] = field(default_factory=list)
    mesh: MeshData | None = None

    @property
    def dimension(self) -> int:
        """The number of standard normal inputs."""
        return self.inputs.dimension

    @property
    def g(self) -> Formula | Function:
        """With the names of a Python model's responses settled."""
        return self.chain.g if self.chain else self.problem.g

    @property
    def model(self) -> "Model | None":
        """If there is a mesh."""
        return self.chain.model if self.chain else None

    @property
    def response_names(self) -> tuple[str, ...]:
        """In the order of `outputs`."""
        return tuple(self.chain.responses) if self.chain else ()

    @cached_property
    def margins(self) -> ProblemMargins | None:
        """Those of a formula g."""
        return ProblemMargins(self.chain) if self.chain else None

    @property
    def limit_state(self) -> LimitState:
        """g and its gradient in standard normal space, as a black box."""
        if not self.dimension:
            raise InputError(
                "the problem has no random input, so it has no probability. Add a variable or a "
                "field; `solve` needs none.",
                "variables",
                self.problem.path,
            )
        if isinstance(self.g, Function):
            return self.g.limit_state(self.inputs)
        return LimitState(self.dimension, lambda points: self.outputs(points)[:, 0], self.gradient)

    @property
    def limit_state_with_responses(self) -> LimitState:
        """What a run samples: with all that is known of the margins, and with the responses."""
        plain = self.limit_state
        if self.chain is None or self.margins is None:
            return with_margins(plain)
        return LimitState(
            self.dimension,
            self.chain.outputs,
            self.chain.gradient,
            responses=len(self.response_names),
            extras=margin_jobs(self.margins, self.dimension, self.margins.structure.free),
            structure=self.margins.structure,
        )

    def outputs(self, points: Array) -> Array:
        """From points (n, d) to g and the responses, (n, 1 + r); NaN where a solve failed."""
        points = self._checked(points)
        if self.chain is None:
            return self.limit_state.value(points).reshape(len(points), -1).min(1, keepdims=True)
        return self.chain.outputs(points)

    def gradient(self, points: Array) -> Array:
        """From points (n, d) to the gradients of a formula g, (n, d), by one adjoint solve each."""
        assert self.chain is not None
        return self.chain.gradient(self._checked(points))

    def state(self, point: Array) -> dict[str, Array]:
        """The solution, its derived quantities and each field at the mesh's points; one solve."""
        if self.chain is None or self.model is None or self.mesh is None:
            return {}
        points = np.asarray(point, dtype=float).reshape(1, self.dimension)
        at_nodes = self.inputs.at(dict.fromkeys(self.inputs.fields, self.mesh.points))
        nodal = {name: each[0] for name, each in at_nodes.values(points, at_nodes.tables).items()}
        return nodal | self.model.state(self.chain.model_inputs.values(points), nodal)

    def close(self) -> None:
        """Free the model's PETSc objects."""
        if self.model is not None:
            self.model.close()

    def _checked(self, points: Array) -> Array:
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(f"points must have shape (n, {self.dimension}), not {points.shape}")
        return points


def build_problem(
    problem: ProblemSpec, comm: "MPI.Comm | None" = None, fields_from: ProblemSpec | None = None
) -> BuiltProblem:
    """As `Problem.build` describes."""
    if problem.model_spec is not None:
        fields_spec = (fields_from or problem).model_spec or problem.model_spec
        return _with_model(problem, problem.model_spec, comm, fields_spec)
    inputs, chain = problem.variables, None
    if isinstance(problem.g, Formula):
        chain = Chain(inputs=inputs, model_inputs=inputs.at({}), g=problem.g)
    warnings, notes = input_findings(problem, inputs, None)
    notes = [*problem.notes, *notes, *usage_notes(problem, ())]
    return BuiltProblem(problem=problem, inputs=inputs, chain=chain, notes=notes, warnings=warnings)


def _with_model(
    problem: ProblemSpec, spec: ModelSpec, comm: "MPI.Comm | None", fields_spec: ModelSpec
) -> BuiltProblem:
    with _solver_required():
        # First: starting PETSc is collective, so a rank that failed before it would hang the rest.
        from app.fem.model import Model

        mesh = load_model_mesh(spec)
        check_axes(mesh.dimension, spec, problem.fields, problem.formulas)
        model = Model(spec, mesh, comm)
    inputs = expand_inputs(problem, mesh if fields_spec is spec else load_model_mesh(fields_spec))
    responses = build_responses(model, spec.responses, problem.formulas, inputs)
    document = problem.document | {"responses": dict.fromkeys(responses)}
    check_names(document)
    chain = Chain(
        inputs=inputs,
        model_inputs=inputs.at(model.field_points),
        g=read_g(document),
        model=model,
        responses=responses,
        comm=comm,
    )
    warnings = [Doubt(*each) for each in model.warnings]
    notes = [*problem.notes, *mesh.notes, *model.notes]
    for doubts, remarks in (
        range_findings(spec, mesh, inputs),
        input_findings(problem, inputs, mesh),
        model_findings(problem, model),
    ):
        warnings += doubts
        notes += remarks
    notes += usage_notes(problem, tuple(responses))
    return BuiltProblem(
        problem=problem, inputs=inputs, chain=chain, notes=notes, warnings=warnings, mesh=mesh
    )


@contextmanager
def _solver_required() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] not in _SOLVER_PACKAGES:
            raise
        raise RunError(
            f"A problem with a mesh needs DOLFINx and gmsh, and {error.name} is not installed. "
            "Install the extra `solver`: pip install 'icered[solver]'. With a DOLFINx of your "
            "own, the extra is `fenics`."
        ) from None
