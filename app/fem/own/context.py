"""What the user's function is given. Its public names are documented in docs/own-model.md."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, cast

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from app.fem.builtin.loads import normal_at
from app.fem.builtin.parameters import Part
from app.fem.builtin.responses import output_at, plan_sites
from app.fem.domain import Domain
from app.fem.elements import nodal_element
from app.fem.own.supports import Fixed, fix
from app.fem.places import Region, cover, spill_warnings, support_warnings, thin_layer_warnings
from app.fem.points import Expr
from app.fem.responses import Output, Root
from app.fem.sites import mapping
from app.fem.spec import ModelSpec, Response
from app.fem.terms import Form, Term
from app.mesh import locate, select_any
from app.mesh.data import Indices
from app.mesh.spec import Array, Expression, Place
from app.support.errors import InputError, suggest

type Groups = str | int | Sequence[str | int]
type Condition = Callable[[Array], Any]


class Context:
    """The mesh, its places and the random inputs, as UFL.

    Attributes:
        mesh: The DOLFINx mesh.
        x: The coordinates.
        inputs: Each random variable and field, as a coefficient that gets each sample's values.
        constants: The problem's constants, as numbers.
    """

    def __init__(self, spec: ModelSpec, domain: Domain):
        self.mesh = domain.mesh
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.constants = _Names("constant", spec.constants)
        self.inputs = _Names("random variable or field", {})
        self._spec, self._domain = spec, domain
        self._part = Part(spec, domain, revolves=False)
        self._cut: dict[tuple[str, int], tuple[Region, int]] = {}
        self._tags: dict[str, list[tuple[int, Indices]]] = {"cell": [], "exterior_facet": []}
        self._points: list[tuple[ufl.Form, Array]] = []
        spaces = {}
        for name, size in spec.variables.items():
            if size not in spaces:
                shape = () if size is None else (size,)
                element = basix.ufl.real_element(self.mesh.basix_cell(), shape)
                spaces[size] = fem.functionspace(self.mesh, element)
            self.inputs[name] = fem.Function(spaces[size], name=name)
        if spec.fields:
            element = basix.ufl.element("Lagrange", self.mesh.basix_cell(), spec.mesh.order)
            space = fem.functionspace(self.mesh, element)
            self.inputs |= {name: fem.Function(space, name=name) for name in spec.fields}
        for name, function in self.inputs.items():
            function.x.array[:] = spec.medians[name]

    def unknown(self, shape: tuple[int, ...] = ()) -> tuple[fem.Function, ufl.Argument]:
        """An unknown and its test function, with the element of the ``[mesh]`` table."""
        element = nodal_element(self._domain.whole, self._spec.mesh, shape)
        space = fem.functionspace(self.mesh, element)
        return fem.Function(space), ufl.TestFunction(space)

    def dx(
        self, on: Groups = (), *, where: Condition | None = None, degree: int | None = None
    ) -> ufl.Measure:
        """The measure of the cells at a place; of all, if none is given."""
        if not on and on != 0 and where is None:
            return ufl.dx(self.mesh, degree=self._degree(degree))
        place = _place(on, where)
        region = cover(self._domain.whole, place, self._domain.whole.dimension)
        self.warnings.extend(thin_layer_warnings(region, place))
        return self._measure_of("cell", region, self._degree(degree))

    def ds(
        self, on: Groups = (), *, where: Condition | None = None, degree: int | None = None
    ) -> ufl.Measure:
        """The measure of the boundary at a place; of all of it, if none is given."""
        place = _place(on, where)
        region = cover(self._domain.whole, place, self._domain.whole.dimension - 1)
        self.warnings.extend(spill_warnings(region, place))
        return self._measure_of("exterior_facet", region, self._degree(degree))

    def fix(
        self, part: Any, value: Any, on: Groups = (), *, where: Condition | None = None
    ) -> Fixed:
        """Prescribe `value`, a number or UFL, to the unknown's space or a subspace at a place."""
        place = _place(on, where)
        if not place.on and place.where is None:
            raise InputError("model.fix needs a place: `on` a group, or `where` a condition holds.")
        space = part.function_space if isinstance(part, fem.Function) else part
        if not isinstance(space, fem.FunctionSpace):
            raise InputError("model.fix takes the unknown u, or a part of it such as u.sub(0).")
        self.warnings.extend(support_warnings(self._domain.whole, place))
        return fix(self._domain, space, value, select_any(self._domain.whole, place, support=True))

    def at(self, expression: Any, point: Sequence[float]) -> ufl.Form:
        """A scalar's value at a point, as the mean over the cells that share it."""
        if ufl.as_ufl(expression).ufl_shape:
            raise InputError("model.at takes a scalar: choose a component, such as u[0].")
        cells, positions = locate(self._domain.whole, point, "")
        density = expression / abs(ufl.JacobianDeterminant(self.mesh))
        form = ufl.Form([])
        for index in range(len(cells)):
            rule = {
                "quadrature_rule": "custom",
                "quadrature_points": positions[[index]].round(14) + 0,
                "quadrature_weights": np.array([1 / len(cells)]),
            }
            form += density * self._measure("cell", self._domain.own(cells[[index]]), rule)
        self._points.append((form, mapping(self._domain.whole, cells, positions)[0][:1]))
        return form

    def max(self, expression: Any, on: Groups = (), *, where: Condition | None = None) -> Output:
        """A scalar's greatest value at the nodes of a place; of all nodes, if none is given."""
        return self._extreme("max", expression, _place(on, where))

    def min(self, expression: Any, on: Groups = (), *, where: Condition | None = None) -> Output:
        """A scalar's least value at the nodes of a place; of all nodes, if none is given."""
        return self._extreme("min", expression, _place(on, where))

    def point_of(self, form: ufl.Form) -> Array | None:
        """Where `form` is read, shape (1, dimension), if it came from `at`."""
        return next((point for known, point in self._points if known is form), None)

    @property
    def warnings(self) -> list[tuple[str, str]]:
        """About the places that were named so far, as codes and messages."""
        return self._part.warnings

    def terms(self, form: ufl.Form) -> list[Term]:
        """A compiled form, and sums over points for the cells and facets that a place cuts."""
        sums: list[Term] = []
        for integral in form.integrals():
            kind = integral.integral_type()
            if cut := self._cut.get((kind, integral.subdomain_id())):
                try:
                    sums.append(self._cut_term(integral.integrand(), *cut))
                except InputError as error:
                    message = (
                        "A `where` cuts through cells, which count wholly or not at all, since "
                        f"{error.message} Or let the mesh follow the border."
                    )
                    self.warnings.append(("place", message))
                    most = self._entities(cut[0], (cut[0].shares > 0.5) & (cut[0].shares < 1))
                    form += integral.integrand() * self._measure(kind, most, integral.metadata())
        return [Form(self._with_places(form)), *sums]

    def _cut_term(self, integrand: Expr, region: Region, degree: int) -> Term:
        at = self._part.at(region.cut_sites(degree))
        if region.dimension < region.mesh.dimension:
            integrand = ufl.replace(integrand, {ufl.FacetNormal(self.mesh): normal_at(region, at)})
        return at.term(integrand)

    def _measure_of(self, kind: str, region: Region, degree: int) -> ufl.Measure:
        whole = self._entities(region, region.shares == 1)
        measure = self._measure(kind, whole, {"quadrature_degree": degree})
        if (region.shares < 1).any():
            self._cut[kind, measure.subdomain_id()] = region, degree
        return measure

    def _entities(self, region: Region, chosen: np.ndarray) -> Indices:
        """This rank's cells, or its facets as a cell and a number in it."""
        pairs = np.column_stack([self._domain.local[region.cells], region.numbers])[chosen]
        pairs = np.unique(pairs[pairs[:, 0] >= 0], axis=0)
        return pairs if region.dimension < region.mesh.dimension else pairs[:, 0]

    def _with_places(self, form: ufl.Form) -> ufl.Form:
        """DOLFINx needs one table of places on all integrals of a kind, also on a plain `dx`."""
        tables = {
            i.integral_type(): i.subdomain_data()
            for i in form.integrals()
            if i.subdomain_data() is not None
        }
        integrals = []
        for integral in form.integrals():
            table = tables.get(integral.integral_type())
            if integral.subdomain_data() is not None and integral.subdomain_data() is not table:
                raise InputError("one form mixes model.dx() or model.ds() with other mesh tags.")
            if integral.integral_type() == "interior_facet" and self._domain.comm.size > 1:
                raise InputError("a form with dS needs --ranks-per-solve 1.")
            if table is None and integral.subdomain_id() != "everywhere":
                raise InputError(
                    f"the measure {integral.subdomain_id()} has no mesh tags. Name the place "
                    "with model.dx(group) or model.ds(group)."
                )
            integrals.append(integral.reconstruct(subdomain_data=table))
        return ufl.Form(integrals)

    def _extreme(self, reduce: Literal["max", "min"], expression: Any, place: Place) -> Output:
        if isinstance(expression, ufl.Form) or ufl.as_ufl(expression).ufl_shape:
            raise InputError(f"model.{reduce} takes a scalar: choose a component, such as u[0].")
        if extract_arguments(ufl.as_ufl(expression)):
            raise InputError(f"model.{reduce} takes the unknown itself, and no test function.")
        response = Response(key="", name="", quantity=None, place=place, reduce=reduce)
        sites = plan_sites(self._part, response)
        if isinstance(expression, ufl.classes.Sqrt):
            return output_at(self._part, response, sites, expression.ufl_operands[0], Root())
        return output_at(self._part, response, sites, expression)

    def _degree(self, degree: int | None) -> int:
        return 2 * self._spec.mesh.order if degree is None else degree

    def _measure(self, kind: str, entities: Indices, metadata: dict[str, Any]) -> ufl.Measure:
        tags = self._tags[kind]
        tags.append((len(tags) + 1, cast(Indices, entities.astype(np.int32).ravel())))
        return ufl.Measure(kind, self.mesh, len(tags), metadata, tags)


class _Names(dict[str, Any]):
    """A dictionary that names the nearest key to a missing one."""

    def __init__(self, kind: str, values: Mapping[str, Any]):
        super().__init__(values)
        self._kind = kind

    def __missing__(self, name: str) -> Any:
        raise InputError(f"there is no {self._kind} {name!r}. {suggest(str(name), self)}")


@dataclass(frozen=True)
class _Test:
    """A Python function of the coordinates, as much of an `Expression` as a place needs."""

    function: Condition
    text: str = "the given function"
    names: frozenset[str] = frozenset()

    def holds(self, values: Mapping[str, Array], tolerance: float) -> np.ndarray:
        points = np.array(list(values.values()))
        return np.broadcast_to(np.asarray(self.function(points), dtype=bool), points.shape[1])

    def gaps(self, values: Mapping[str, Array], tolerance: float) -> Array:
        return np.where(self.holds(values, tolerance), 1.0, -1.0)[:, None]

    def decide(self, gaps: Array) -> np.ndarray:
        return gaps[:, 0] > 0


def _place(on: Groups, where: Condition | None) -> Place:
    groups = (on,) if isinstance(on, str | int) else tuple(on)
    if where is not None and (groups or not callable(where)):
        raise InputError("a place is either groups, or where=lambda x: np.isclose(x[0], 0).")
    return Place(key="", on=groups, where=cast(Expression, _Test(where)) if where else None)
