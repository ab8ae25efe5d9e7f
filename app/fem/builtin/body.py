"""One physics on the mesh: its unknown, its state at any points, and the material's terms."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from app.fem.bindings import value_at_median
from app.fem.builtin.materials import Materials, Phase, laminate, work
from app.fem.builtin.parameters import Parameters, Part
from app.fem.domain import shared_errors
from app.fem.elements import nodal_element
from app.fem.physics.law import Physics, State
from app.fem.places import contains, cover, thin_layer_warnings
from app.fem.points import Expr
from app.fem.sites import quadrature_sites
from app.fem.sizing import require_room
from app.fem.spec import Load, Material
from app.fem.terms import Term
from app.mesh.data import Indices
from app.mesh.mapping import determinants
from app.mesh.spec import Array
from app.support.errors import InputError

#: First-order cells have a pressure of their own order, which is unstable. Its gradient is
#: penalised by this times h^2 / G, as the projection of Dohrmann and Bochev does on a square.
_STABILISATION = 1 / 12
#: A formula's range is sampled at so many cells, with so many inputs at their extremes in turn.
_MOST_CELLS, _MOST_INPUTS = 200, 6


@dataclass(frozen=True)
class Layer:
    """A material's `state` at some points, and its `share` of their cells.

    Attributes:
        elastic: The strain, less that of the warming.
        pressure: Picks its pressure from a value for each of the unknown's.
    """

    state: State
    share: Expr
    elastic: Expr
    pressure: Callable[[list[Expr]], Expr]


class Body:
    """The unknown of one physics.

    Where a material may be nearly incompressible, it has first-order pressures beside the
    solution: Taylor and Hood's element. A pressure jumps between materials, so those that touch
    have different ones.

    Args:
        part: The model.
        physics: The physics.
        materials: The model's.
        temperature: The solution of the heat problem before it, if that expands the part.

    Attributes:
        unknown: The solution's components, and then the pressures.
        u: The solution in UFL.
        v: Its test function.
        pressure_cells: For each pressure, the cells in which it acts.
    """

    def __init__(
        self, part: Part, physics: Physics, materials: Materials, temperature: Expr | None = None
    ):
        self.part, self.physics, self.materials = part, physics, materials
        self._temperature = temperature
        self._warmings = [
            _Warming(part, materials, load)
            for load in part.spec.loads
            if load.kind in physics.loads and physics.loads[load.kind].acts == "warming"
        ]
        if temperature is not None:
            materials.require("expansion")
        self._pressure_of, self.pressure_cells = self._share_pressures()
        element = nodal_element(part.mesh, part.spec.mesh, (len(physics.components),))
        with shared_errors(part.domain.comm):
            size = len(physics.components)
            require_room(part.mesh, part.spec.mesh.order, element.dim, size, part.domain.comm.size)
        if self.pressure_cells:
            linear = basix.ufl.element("Lagrange", part.mesh.cell_type, 1)
            element = basix.ufl.mixed_element([element, *[linear] * len(self.pressure_cells)])
        self.space = fem.functionspace(part.domain.mesh, element)
        self.unknown = fem.Function(self.space)
        self.u, *self._pressures = self.split(self.unknown)
        self.v, *self._tests = self.split(ufl.TestFunction(self.space))

    def split(self, function: Expr) -> tuple[Expr, ...]:
        """The solution and the pressures of a function on the unknown's space."""
        return ufl.split(function) if self.pressure_cells else (function,)

    def terms(self, integrand: Callable[[State], Expr]) -> list[Term]:
        """Those of an integral over the whole body."""
        return [
            at.term(at.depth * sum(layer.share * integrand(layer.state) for layer in layers))
            for at, layers in self._quadratures
        ]

    def material_terms(self) -> list[Term]:
        """The residual's terms, but for those of loads and springs."""
        if not self._is_linear(lambda factor: self._strain(self.u, factor)):
            raise InputError(
                "its `Physics.strain` is not linear in the unknown. Write it as a Python model.",
                "model.physics",
            )
        terms = []
        for at, layers in self._quadratures:
            virtual = self._strain(self.v)
            works = [work(layer.state.stress, virtual) for layer in layers]
            if self.pressure_cells:
                works = [w + self._constraint(at, k) for w, k in zip(works, layers, strict=True)]
            terms.append(at.term(at.depth * work([layer.share for layer in layers], works)))
        return terms

    def layers(self, at: Parameters, *, mixed: bool, anchored: bool = True) -> list[Layer]:
        """The material at each point, and if `mixed`, then the others that share its cell."""
        phases = self.materials.phases(at, mixed=mixed, anchored=anchored)
        picks = [self._pick(phase) for phase in phases]
        expansions = [self._expansion(phase, anchored=anchored) for phase in phases]

        def elastic(k: int, strain: Expr) -> Expr:
            if (expansion := expansions[k]) is None:
                return strain
            return ufl.as_vector([a - b for a, b in zip(strain, expansion, strict=True)])

        def stress(k: int, strain: Expr) -> Expr:
            return self._stress(elastic(k, strain), picks[k](self._pressures), phases[k])

        def stiffness(k: int, strain: Expr) -> Expr:
            return self._stress(strain, ufl.zero(), phases[k])

        shares, strains = [1], [self._strain(self.u)]
        if len(phases) > 1:
            if not self._is_linear(lambda factor: stiffness(0, factor * strains[0])):
                raise InputError(
                    "meet inside some cells, which only a linear `Physics.stress` can share. Let "
                    "the mesh follow their border.",
                    "materials",
                )
            shares = [at.data(phase.shares) for phase in phases]
            strains = laminate(strains[0], shares, self._jumps(at), stress, stiffness)
        x = ufl.SpatialCoordinate(self.part.domain.mesh)
        return [
            Layer(State(x, self.u, e, stress(k, e), phases[k]), shares[k], elastic(k, e), picks[k])
            for k, e in enumerate(strains)
        ]

    @cached_property
    def _quadratures(self) -> list[tuple[Parameters, list[Layer]]]:
        """A compiled form for the cells of one material, and a sum over points for the others."""
        part, mesh, cut = self.part, self.part.mesh, self.materials.cut
        at = part.in_cells(np.setdiff1d(np.arange(len(mesh.cells)), cut))
        found = [(at, self.layers(at, mixed=False))]
        if len(cut):
            at = part.at(quadrature_sites(mesh, mesh.dimension, mesh.vertices[cut], part.degree))
            found.append((at, self.layers(at, mixed=True)))
        return found

    def _strain(self, u: Expr, factor: Expr = 1) -> Expr:
        x = ufl.SpatialCoordinate(self.part.domain.mesh)
        return self.physics.strain(factor * u, factor * ufl.grad(u), x)

    def _is_linear(self, law: Callable[[Expr], Expr]) -> bool:
        """Whether `law` has the same slope at any factor on the unknown."""
        constant = ufl.Constant(self.part.domain.mesh.ufl_domain())
        factor = ufl.variable(constant)
        slope = expand_derivatives(ufl.diff(law(factor), factor))
        return constant not in extract_type(slope, ufl.Constant)

    def _stress(self, strain: Expr, pressure: Expr, material: Phase) -> Expr:
        if self.pressure_cells and self.physics.mixed:
            return self.physics.mixed.stress(strain, pressure, material)
        return self.physics.stress(strain, material)

    def _jumps(self, at: Parameters) -> list[Expr]:
        """The strains of a slip or an opening, smeared over a thin layer along the border."""
        dimension = self.part.mesh.dimension
        frames = np.tile(np.eye(dimension), (len(at.cells), 1, 1))
        chosen, rows = self.materials.rows_in_cut(at.cells)
        frames[chosen] = self.materials.frames[rows]
        axes = [at.data(frames[:, k]) for k in range(dimension)]
        x = ufl.SpatialCoordinate(self.part.domain.mesh)
        return [
            self.physics.strain(
                ufl.zero(len(motion)), ufl.as_matrix([[m * n for n in axes[0]] for m in motion]), x
            )
            for motion in ([[1]] if self.physics.is_scalar else axes)
        ]

    def _expansion(self, phase: Phase, *, anchored: bool) -> Expr | None:
        rises = [warming.rise(phase, anchored=anchored) for warming in self._warmings]
        if self._temperature is not None:
            reference = self.part.spec.reference_temperature
            assert reference is not None
            everywhere = replace(phase.at, rows=np.arange(len(phase.indices)))
            rises.append(
                self._temperature - everywhere.formula("model.reference_temperature", reference)
            )
        if not rises or self.physics.expansion is None:
            return None
        return self.physics.expansion(phase) * sum(rises)

    def _constraint(self, at: Parameters, layer: Layer) -> Expr:
        law, material = self.physics.mixed, layer.state.material
        assert law is not None
        imbalance = law.imbalance(layer.elastic, layer.pressure(self._pressures), material)
        integrand = imbalance * layer.pressure(self._tests)
        if self.part.spec.mesh.order > 1:
            return integrand
        mesh = self.part.mesh
        volumes = determinants(mesh, np.full((1, mesh.dimension), 0.25))[at.cells, 0]
        slopes = [
            ufl.dot(ufl.grad(p), ufl.grad(q))
            for p, q in zip(self._pressures, self._tests, strict=True)
        ]
        weights = at.data(_STABILISATION * volumes ** (2 / mesh.dimension))
        return integrand - weights / law.shear_modulus(material) * layer.pressure(slopes)

    def _pick(self, phase: Phase) -> Callable[[list[Expr]], Expr]:
        if len(self.pressure_cells) < 2:
            return sum
        chosen = phase.at.data(np.eye(len(self.pressure_cells))[self._pressure_of[phase.indices]])
        return lambda values: work(chosen, values)

    def _share_pressures(self) -> tuple[Indices, list[Indices]]:
        """Each material's pressure, and each pressure's cells; none if no material needs one."""
        part, tables = self.part, self.part.spec.materials
        cells = [self.materials.cells_of(index) for index in range(len(tables))]
        chosen = np.zeros(len(tables), dtype=np.int64)
        if self.physics.mixed is None:
            return chosen, []
        name, limit = self.physics.mixed.beyond
        beyond = [
            t.key for t, c in zip(tables, cells, strict=True) if self._reach(t, name, c) > limit
        ]
        if not beyond:
            return chosen, []
        part.notes.append(
            f"{beyond[0]}.{name} can be above {limit}, so the pressure is solved for beside the "
            f"{self.physics.solution}, which keeps the cells from locking."
        )
        vertices = [np.unique(part.mesh.vertices[each]) for each in cells]
        for index, own in enumerate(vertices):
            taken = [chosen[k] for k in range(index) if np.isin(own, vertices[k]).any()]
            chosen[index] = next(k for k in itertools.count() if k not in taken)
        groups = [np.flatnonzero(chosen == k) for k in range(chosen.max() + 1)]
        return chosen, [np.concatenate([cells[k] for k in group]) for group in groups]

    def _reach(self, table: Material, name: str, cells: Indices) -> float:
        """About the greatest value that a property takes in these cells."""
        spec, mesh, formula = self.part.spec, self.part.mesh, table.properties[name]
        points = mesh.points[mesh.vertices[cells[:: 1 + len(cells) // _MOST_CELLS]]].mean(axis=1)
        names = sorted(formula.names.intersection(spec.ranges))[:_MOST_INPUTS]
        values = []
        for ends in itertools.product(*(spec.ranges[each] for each in names)):
            extreme = replace(spec, medians={**spec.medians, **dict(zip(names, ends, strict=True))})
            values.append(value_at_median(extreme, formula, points, table.key))
        return float(np.fmax.reduce(np.concatenate(values), initial=-np.inf))


class _Warming:
    """A change of temperature. It is spread evenly over each cell that it covers in part.

    The strain cannot jump within a cell, so a sharp edge there would leave a false stress. Where
    the edge is a material's border too, each material has its own rise.
    """

    def __init__(self, part: Part, materials: Materials, load: Load):
        mesh, self._load, self._materials = part.mesh, load, materials
        region = cover(mesh, load.place, mesh.dimension)
        part.warnings.extend(thin_layer_warnings(region, load.place))
        self._shares = region.cell_shares()
        self._centres = np.zeros((len(mesh.cells), mesh.dimension))
        self._centres[region.cells] = region.centres()
        shares = self._shares[materials.cut, None]
        inside = contains(mesh, load.place, materials.centres)
        follows = np.abs((inside * materials.shares).sum(axis=1, keepdims=True) - shares) < 0.01
        self._in_cut: Array = np.where(follows & (shares % 1 > 0), inside, shares)
        plain = materials.main[np.setdiff1d(region.cells, materials.cut)]
        in_cut = np.flatnonzero((self._in_cut * materials.shares).any(axis=0))
        materials.require("expansion", np.union1d(plain, in_cut))

    def rise(self, phase: Phase, *, anchored: bool) -> Expr:
        """In a material, at its points."""
        at, load = phase.at, self._load
        shares = self._shares[at.cells]
        if anchored:
            outside = (shares < 1) & ~contains(at.part.mesh, load.place, at.points)
            at = replace(at, points=np.where(outside[:, None], self._centres[at.cells], at.points))
        chosen, rows = self._materials.rows_in_cut(at.cells)
        shares[chosen] = self._in_cut[rows, phase.indices[chosen]]
        return at.data(shares) * at.only(shares > 0).formula(
            f"{load.key}.{load.kind}", load.values[0]
        )
