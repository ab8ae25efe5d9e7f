"""The plain script: what a competent FEniCS user would write for the plate or the bracket.

It shares only the mesh and the field's modes with icered. Forms are compiled once, with
optimisation. The field is evaluated one sample at a time, and two reused `LinearProblem`s with LU
by MUMPS do the forward and the adjoint solve.
"""

from mpi4py import MPI  # isort: skip  It must be loaded before DOLFINx.

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import app
from app.fem.domain import Domain
from app.fem.sites import adjacent
from app.mesh import nearest_gauss_point, select
from app.problem import BuiltProblem

JIT = {"cffi_extra_compile_args": ["-O3", "-g0"]}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def _facets(domain, place):
    """Those at a place, as rows of a cell and the facet's number in it."""
    dimension = domain.whole.dimension - 1
    cells, numbers, _ = adjacent(domain.whole, dimension, select(domain.whole, place, dimension))
    return np.column_stack([domain.local[cells], numbers])


class PlainScript:
    """g = strength - the first principal stress at a Gauss point, of a normal load and a field."""

    def __init__(self, built: BuiltProblem):
        spec, data = built.problem.model_spec, built.mesh
        domain = Domain(data, MPI.COMM_SELF)
        mesh, dimension = domain.mesh, data.dimension
        degree = 4 if dimension == 2 else 2
        family = "serendipity" if spec.mesh.element == "serendipity" else "Lagrange"
        space = fem.functionspace(mesh, (family, 2, (dimension,)))
        points = fem.functionspace(
            mesh, basix.ufl.quadrature_element(data.cell_type, degree=degree)
        )
        self.young, self.load = fem.Function(points), fem.Constant(mesh, 0.0)
        self.direction = fem.Constant(mesh, np.zeros((dimension, dimension)))
        poisson = float(spec.materials[0].properties["poisson"].numeric({}))

        def unit_stress(u):
            strain = ufl.sym(ufl.grad(u))
            lateral = poisson / (1 - (dimension - 1) * poisson) * ufl.tr(strain)
            return (strain + lateral * ufl.Identity(dimension)) / (1 + poisson)

        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        stiffness = self.young * ufl.inner(unit_stress(u), ufl.grad(v)) * ufl.dx(degree=degree)
        pull = [
            float(np.ravel(value.numeric({"q": np.ones(1)}))[0]) for value in spec.loads[0].values
        ]
        loaded = [(1, _facets(domain, spec.loads[0].place).astype(np.int32).ravel())]
        work = ufl.dot(ufl.as_vector(pull), v) * ufl.ds(1, subdomain_data=loaded, degree=4)
        clamped = domain.entities(dimension - 1, *_facets(domain, spec.supports[0].place).T)
        dofs = fem.locate_dofs_topological(space, dimension - 1, clamped)
        clamp = fem.dirichletbc(fem.Function(space), dofs)

        cell, position, point = nearest_gauss_point(data, spec.responses[0].at, 2, "")
        self.cell = domain.local[[cell]]
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": position[None],
            "quadrature_weights": np.ones(1),
        }
        there = ufl.dx(1, subdomain_data=[(1, self.cell)], metadata=rule)
        probe = ufl.inner(unit_stress(v), self.direction) / abs(ufl.JacobianDeterminant(mesh))

        options = {"bcs": [clamp], "petsc_options": LU, "jit_options": JIT}
        self.forward = LinearProblem(
            stiffness, self.load * work, petsc_options_prefix="forward", **options
        )
        self.adjoint = LinearProblem(
            ufl.adjoint(stiffness), probe * there, petsc_options_prefix="adjoint", **options
        )
        self.stress = fem.Expression(unit_stress(self.forward.u), position[None], jit_options=JIT)
        energy = ufl.replace(stiffness, {u: self.forward.u, v: self.adjoint.u})
        self.by_young = fem.form(ufl.derivative(energy, self.young), jit_options=JIT)
        self.mesh: dolfinx.mesh.Mesh = mesh

        field, self.load_law = built.inputs.fields["E"], built.inputs.variables["q"]
        self.modes = field.modes(np.vstack([domain.coordinates(points), point]))
        self.log_std = np.sqrt(np.log1p((field.marginal.std / field.marginal.mean) ** 2))
        self.log_mean = np.log(field.marginal.mean) - self.log_std**2 / 2
        self.strength = float(built.g.numeric({"stress": np.zeros(1)})[0])
        self.dimension = built.dimension

    def value(self, point):
        """g at one point."""
        self.field = np.exp(self.log_mean + self.log_std * (self.modes @ point[1:]))
        self.young.x.array[:] = self.field[:-1]
        self.load.value = self.load_law.mean + self.load_law.std * point[0]
        self.forward.solve()
        tensor = self.field[-1] * self.stress.eval(self.mesh, self.cell)[0, 0]
        stresses, self.axes = np.linalg.eigh(tensor)
        self.last = point.copy(), self.strength - stresses[-1]
        return self.last[1]

    def gradient(self, point):
        """The gradient of g at one point. The forward solve is not repeated if it was the last."""
        if not (hasattr(self, "last") and np.array_equal(point, self.last[0])):
            self.value(point)
        stress = self.strength - self.last[1]
        self.direction.value = self.field[-1] * np.outer(self.axes[:, -1], self.axes[:, -1])
        self.adjoint.solve()
        by_logarithm = np.append(
            -fem.assemble_vector(self.by_young).array * self.field[:-1], stress
        )
        by_load = stress / self.load.value * self.load_law.std
        return -np.append(by_load, self.log_std * (by_logarithm @ self.modes))

    def limit_state(self) -> app.LimitState:
        """The script as any estimator's model."""
        return app.LimitState(
            self.dimension,
            lambda points: np.array([self.value(point) for point in points]),
            lambda points: np.array([self.gradient(point) for point in points]),
        )
