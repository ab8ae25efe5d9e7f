"""The numbers that a term takes at its points: formulas' values, and fixed data."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import ufl

from app.fem.bindings import Binding
from app.fem.domain import Domain
from app.fem.elements import cell_degree
from app.fem.places import Region
from app.fem.points import Coefficient, Expr, PointCoefficient, entries
from app.fem.sites import Nodes, Sites, number_nodes
from app.fem.spec import POSITIVE, Limits, ModelSpec
from app.fem.terms import Form, PointTerm, Term, quadrature_coefficient
from app.mesh import MeshData
from app.mesh.data import Indices
from app.mesh.spec import Array, Expression
from app.support.errors import InputError

_ANY = Limits()


@dataclass(frozen=True)
class Part:
    """What all tables of a model are built on, and what they collect on the way.

    Attributes:
        revolves: Whether the mesh is a section of a body of revolution.
    """

    spec: ModelSpec
    domain: Domain
    revolves: bool
    bindings: list[Binding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[tuple[str, str]] = field(default_factory=list)

    @property
    def mesh(self) -> MeshData:
        """The whole mesh."""
        return self.domain.whole

    @cached_property
    def nodes(self) -> Nodes:
        """Those of the unknown, in the whole mesh."""
        return number_nodes(self.mesh, self.spec.mesh.order)

    @property
    def degree(self) -> int:
        """Of the quadrature in cells."""
        return cell_degree(self.mesh.cell_type, self.spec.mesh.order)

    def at(self, sites: Sites) -> "Parameters":
        """For those of the `sites` that lie in this rank's cells."""
        own = self.domain.mine(sites)
        return Parameters(self, own.cells, own.points, np.arange(len(own.cells)), own)

    def in_cells(self, cells: Indices) -> "Parameters":
        """For a compiled integral over the whole mesh, in which only these `cells` have a depth."""
        space = quadrature_coefficient(self.domain.mesh, self.degree).function_space
        points = self.domain.coordinates(space)
        of_points = np.empty(len(points), dtype=np.int64)
        of_points[space.dofmap.list] = self.domain.cells[:, None]
        return Parameters(self, of_points, points, np.flatnonzero(np.isin(of_points, cells)), None)

    def over(self, region: Region) -> list["Parameters"]:
        """For the terms that make up an integral over a region of cells."""
        whole = region.cells[region.shares == 1]
        found = [self.in_cells(whole)] if len(whole) else []
        return found + [self.at(region.cut_sites(self.degree))] * (len(whole) < len(region.cells))

    def on_axis(self, points: Array) -> Indices:
        """Which of `points` lie on the axis of revolution, x = 0, if there is one.

        Raises:
            InputError: If one lies beyond it.
        """
        tolerance = 1e-8 * self.mesh.extent
        if self.revolves and points[:, 0].min(initial=0) < -tolerance:
            raise InputError(
                f"x is the radius of an axisymmetric model, and the mesh reaches x = "
                f"{points[:, 0].min():.6g}. Mesh only the half with x >= 0.",
                "model.physics",
            )
        return np.flatnonzero(self.revolves & (points[:, 0] <= tolerance))

    def circumferences(self, sites: Sites) -> Array:
        """What each site stands for in a body of revolution; 1 if all are on its axis."""
        if not self.revolves or len(self.on_axis(sites.points)) == len(sites.points):
            return np.ones(len(sites.points))
        return 2 * np.pi * sites.points[:, 0]


@dataclass(frozen=True)
class Parameters:
    """Makes the coefficients of one term.

    Formulas are evaluated outside the forms, so that problems with the same physics and element
    share their compiled forms.

    Attributes:
        cells: The whole mesh's cell of each of this rank's points, shape (p,).
        points: Shape (p, dimension).
        rows: The points at which the term acts.
        sites: The points as sites; None for the quadrature points of a compiled form.
    """

    part: Part
    cells: Indices
    points: Array
    rows: Indices
    sites: Sites | None

    def coefficient(self) -> Coefficient:
        """A new one, full of zeros."""
        mesh = self.part.domain.mesh
        if self.sites is None:
            return quadrature_coefficient(mesh, self.part.degree)
        return PointCoefficient(mesh, len(self.cells))

    def data(self, values: Array) -> Expr:
        """Fixed `values`: a scalar from shape (p,), and a vector from shape (p, k)."""
        if values.ndim > 1:
            return ufl.as_vector([self.data(column) for column in values.T])
        coefficient = self.coefficient()
        entries(coefficient)[:] = values
        return coefficient

    def formula(self, key: str, expression: Expression, limits: Limits = _ANY) -> Expr:
        """A formula's values at the `rows`, and zero elsewhere."""
        return self.fill(self.coefficient(), key, expression, limits)

    def fill(
        self, coefficient: Coefficient, key: str, expression: Expression, limits: Limits
    ) -> Expr:
        """Let a formula give the `rows` of a coefficient."""
        self.part.bindings.append(
            Binding(
                key=key,
                expression=expression,
                coefficient=coefficient,
                rows=self.rows,
                points=self.points[self.rows],
                limits=limits,
            )
        )
        return coefficient

    def only(self, chosen: np.ndarray) -> "Parameters":
        """The same with the rows of a mask."""
        return replace(self, rows=np.flatnonzero(chosen))

    @cached_property
    def depth(self) -> Expr:
        """The thickness of a plane model, the circumference of an axisymmetric one, or 1."""
        if self.part.spec.thickness is not None:
            return self.formula("model.thickness", self.part.spec.thickness, POSITIVE)
        depths = np.zeros(len(self.points))
        depths[self.rows] = 2 * np.pi * self.points[self.rows, 0] if self.part.revolves else 1
        return self.data(depths)

    def term(self, integrand: Expr) -> Term:
        """The integral over the cells, or the sum over the sites."""
        if self.sites is None:
            return Form(integrand * ufl.dx(self.part.domain.mesh, degree=self.part.degree))
        return PointTerm(self.part.domain, integrand, self.sites)
