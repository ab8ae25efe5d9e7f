"""Putting a problem's mesh, fields and model together."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from app.fem.spec import ModelSpec
from app.mesh import load_mesh
from app.problem.admissibility import range_findings
from app.problem.advice import input_findings, usage_notes
from app.problem.axes import check_axes
from app.problem.built import BuiltProblem
from app.problem.fields import expand_inputs
from app.problem.names import check_names, read_g
from app.support.errors import RunError, blame

if TYPE_CHECKING:
    from mpi4py import MPI

    from app.problem.problem import Problem

_SOLVER_PACKAGES = ("basix", "dolfinx", "ffcx", "gmsh", "mpi4py", "petsc4py", "ufl")


def assemble_model(
    problem: "Problem", spec: ModelSpec, comm: "MPI.Comm | None", fields_spec: ModelSpec
) -> BuiltProblem:
    """Build a problem that has a mesh, with its fields expanded on that of `fields_spec`."""
    with _solver_required():
        # First: starting PETSc is collective, so a rank that failed before it would hang the rest.
        from app.fem.model import Model

        with blame(key="mesh.file"):
            mesh = load_mesh(spec.mesh)
        check_axes(mesh.dimension, spec, problem.fields, problem.formulas)
        model = Model(spec, mesh, comm)
    document = problem.document | {"responses": dict.fromkeys(model.response_names)}
    check_names(document)
    g = read_g(document)
    inputs = expand_inputs(problem, mesh if fields_spec is spec else load_mesh(fields_spec.mesh))
    warnings, notes = range_findings(spec, mesh, inputs)
    doubts, remarks = input_findings(problem, inputs, mesh)
    warnings, notes = warnings + doubts, notes + remarks
    usage = usage_notes(problem, model.response_names)
    return BuiltProblem(
        problem=problem,
        inputs=inputs,
        g=g,
        notes=[*problem.notes, *mesh.notes, *model.notes, *notes, *usage],
        warnings=warnings,
        mesh=mesh,
        model=model,
        input_map=inputs.at({name: model.field_points[name] for name in inputs.fields}),
        comm=comm,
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
