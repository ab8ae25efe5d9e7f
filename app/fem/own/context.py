"""What the user's function is given. Its public names are documented in docs/own-model.md."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, cast

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from app.fem.builtin.responses import plan_reading
from app.fem.domain import Domain
from app.fem.elements import nodal_element
from app.fem.own.supports import Fixed, fix
from app.fem.responses import Output, PointOutput
from app.fem.sites import mapping, number_nodes
from app.fem.spec import ModelSpec, Response
from app.mesh import locate, select_any, select_cells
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
        cells = self._domain.own(select_cells(self._domain.whole, _place(on, where)))
        return self._measure("cell", cells, {"quadrature_degree": self._degree(degree)})

    def ds(
        self, on: Groups = (), *, where: Condition | None = None, degree: int | None = None
    ) -> ufl.Measure:
        """The measure of the boundary at a place; of all of it, if none is given."""
        facets = self._domain.boundary_facets(_place(on, where))
        return self._measure("exterior_facet", facets, {"quadrature_degree": self._degree(degree)})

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

    def with_places(self, form: ufl.Form) -> ufl.Form:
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
        nodes = number_nodes(self._domain.whole, self._spec.mesh.order)
        sites, layout = plan_reading(response, nodes)
        return PointOutput(self._domain, expression, self._domain.mine(sites), **layout)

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
        return np.asarray(self.function(np.array(list(values.values()))), dtype=bool)


def _place(on: Groups, where: Condition | None) -> Place:
    groups = (on,) if isinstance(on, str | int) else tuple(on)
    if where is not None and (groups or not callable(where)):
        raise InputError("a place is either groups, or where=lambda x: np.isclose(x[0], 0).")
    return Place(key="", on=groups, where=cast(Expression, _Test(where)) if where else None)
