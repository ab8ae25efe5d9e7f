"""The residual of a built-in physics: the material's term, and one for each load."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from app.fem.adjoint import Term
from app.fem.bindings import POSITIVE, Limits
from app.fem.builtin.parameters import Materials, Parameters
from app.fem.domain import Domain
from app.fem.elements import cell_degree, nodal_element
from app.fem.physics.law import Expr, LoadLaw, Physics
from app.fem.spec import Load, ModelSpec
from app.mesh import select_cells
from app.mesh.data import Indices
from app.mesh.spec import Array
from app.support.errors import InputError, suggest


@dataclass(frozen=True)
class Part:
    """A term of the residual, its parameters, and whether it depends on the unknown."""

    term: Term
    parameters: Parameters
    stiffens: bool


class WeakForm:
    """The unknown and the residual. Each term's last parameter is the body's depth.

    The depth is the thickness of a plane model, the circumference of an axisymmetric one, or 1.
    """

    def __init__(self, spec: ModelSpec, physics: Physics, domain: Domain, materials: Materials):
        if spec.thickness is not None and (physics.revolves or domain.whole.dimension == 3):
            raise InputError("only plane models have a thickness. Remove it.", "model.thickness")
        self.physics = physics
        self.domain = domain
        self.degree = cell_degree(domain.whole.cell_type, spec.mesh.order)
        self._spec = spec
        element = nodal_element(domain.whole, spec.mesh, (len(physics.components),))
        self.space = fem.functionspace(domain.mesh, element)
        self.unknown = fem.Function(self.space)
        self.multiplier = fem.Function(self.space)
        self._test = ufl.TestFunction(self.space)
        self.material = self._material_part(materials)
        self.loads = [self._load_part(load) for load in spec.loads]
        self.parts = [self.material, *self.loads]

    def strain(self, u: Expr) -> Expr:
        """The strain of a function or a test function."""
        return self.physics.strain(u, ufl.grad(u), ufl.SpatialCoordinate(self.domain.mesh))

    def stress(self, strain: Expr, parameters: Parameters) -> Expr:
        """The stress times the depth."""
        *properties, depth = parameters.function
        return depth * self.physics.stress(strain, *properties)

    def _material_part(self, materials: Materials) -> Part:
        parameters = Parameters(self.domain.mesh, len(self.physics.properties) + 1, self.degree)
        points = self.domain.coordinates(parameters.space)
        cells = np.empty(len(points), dtype=np.int64)
        cells[parameters.space.dofmap.list] = self.domain.cells[:, None]
        materials.bind(parameters, cells, points)
        self._bind_depth(parameters, np.arange(len(points)), points)
        work = ufl.dot(self.stress(self.strain(self.unknown), parameters), self.strain(self._test))
        return Part(Term(work * ufl.dx(degree=self.degree), self.multiplier), parameters, True)

    def _load_part(self, load: Load) -> Part:
        law, limits = self._law(load)
        mesh = self.domain.mesh
        if law.on_boundary:
            degree = 2 * self._spec.mesh.order
            surface, measure, maps = self._surface(load, degree)
            parameters = Parameters(surface, len(limits) + 1, degree)
            rows = np.arange(len(parameters.values))
        else:
            measure, maps = ufl.dx(mesh, degree=self.degree), []
            parameters = Parameters(mesh, len(limits) + 1, self.degree)
            cells = self.domain.own(select_cells(self.domain.whole, load.place))
            rows = parameters.space.dofmap.list[cells].ravel()
        points = self.domain.coordinates(parameters.space)
        for column, (value, limit) in enumerate(zip(load.values, limits, strict=True)):
            parameters.bind(column, rows, points, value, f"{load.key}.{load.kind}", limit)
        self._bind_depth(parameters, rows, points)
        *values, depth = parameters.function
        work = law.work(self.unknown, self._test, ufl.as_vector(values), ufl.FacetNormal(mesh))
        return Part(Term(depth * work * measure, self.multiplier, maps), parameters, law.stiffens)

    def _law(self, load: Load) -> tuple[LoadLaw, tuple[Limits, ...]]:
        key = f"{load.key}.{load.kind}"
        if load.kind not in self.physics.loads:
            valid = suggest(load.kind, self.physics.loads)
            raise InputError(f"{self._spec.physics} has no such load. {valid}", key)
        law = self.physics.loads[load.kind]
        limits = law.limits or (Limits(),) * len(self.physics.components)
        if len(load.values) != len(limits):
            raise InputError(
                f"needs {len(limits)} value(s) in this model, and has {len(load.values)}.", key
            )
        return law, limits

    def _surface(self, load: Load, degree: int) -> tuple[Any, ufl.Measure, list[Any]]:
        """The loaded facets as a mesh of their own, their measure, and the map between the two."""
        mesh, dimension = self.domain.mesh, self.domain.whole.dimension - 1
        pairs = self.domain.boundary_facets(load.place)
        facets = self.domain.entities(dimension, *pairs.T)
        surface, entity_map, *_ = dolfinx.mesh.create_submesh(mesh, dimension, facets)
        tagged = [(1, pairs.astype(np.int32).ravel())]
        return surface, ufl.ds(1, domain=mesh, subdomain_data=tagged, degree=degree), [entity_map]

    def _bind_depth(self, parameters: Parameters, rows: Indices, points: Array) -> None:
        if self._spec.thickness is not None:
            parameters.bind(-1, rows, points, self._spec.thickness, "model.thickness", POSITIVE)
        else:
            parameters.values[:, -1] = 2 * np.pi * points[:, 0] if self.physics.revolves else 1
