"""Supports, loads and responses as marks on the part."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from app.fem.spec import Load, ModelSpec, Response
from app.mesh import MeshData, select, select_any
from app.mesh.data import Indices, format_point
from app.mesh.spec import Array, Expression, Place
from app.mesh.topology import find_rows
from app.report.part import outer_facets

type Kind = Literal["support", "load", "response"]

_MOST_ANCHORS = 48
#: The least distance between a mark's anchors, as a share of the part's size.
_FACET_SPACING, _CELL_SPACING = 1 / 14, 1 / 6


@dataclass(frozen=True)
class Mark:
    """One support, load or response.

    Attributes:
        tag: Its label in the picture, such as ``L1``.
        what: What it is, in the user's words.
        where: Its place, in the user's words.
        anchors: Points spread over the place, shape (k, dimension).
        arrows: A load's direction there, the longest of length 1; zero if it has none.
        normals: The outward normal there; zero away from the boundary.
        at_point: Whether it is a response that is read at one point.
        facets: The nodes of the boundary facets that it covers, shape (f, j).
    """

    kind: Kind
    tag: str
    what: str
    where: str
    anchors: Array
    arrows: Array
    normals: Array
    at_point: bool
    facets: Indices


def collect_marks(
    spec: ModelSpec, mesh: MeshData, read_points: Mapping[str, Array]
) -> tuple[Mark, ...]:
    """The marks of a model. `read_points` says where each point response is really read."""
    marker = _Marker(spec, mesh)
    marks = []
    for number, support in enumerate(spec.supports, 1):
        values = ", ".join(f"{name} = {_text(value)}" for name, value in support.values.items())
        what = values if "temperature" in support.values else f"displacement {values}"
        found = select_any(mesh, support.place, support=True)
        marks.append(marker.over("support", number, what, support.place, found))
    marks += [marker.load(number, load) for number, load in enumerate(spec.loads, 1)]
    responses = {response.name: response for response in spec.responses}
    for number, name in enumerate(responses | dict(read_points), 1):
        marks.append(marker.response(number, name, responses.get(name), read_points.get(name)))
    return tuple(marks)


def position(point: Array) -> str:
    """A point in words."""
    return f"x = {point[0]:.6g}" if len(point) == 1 else format_point(point)


class _Marker:
    """Makes the marks of one model, from one search for its boundary."""

    def __init__(self, spec: ModelSpec, mesh: MeshData):
        self.spec, self.mesh = spec, mesh
        self.facets, self.centres, self.normals = outer_facets(mesh)

    def over(
        self, kind: Kind, number: int, what: str, place: Place, found: list[tuple[int, Indices]]
    ) -> Mark:
        """A mark spread over entities, given as (dimension, vertex rows), the highest first."""
        points, normals, covered = [], [], [self.facets[:0]]
        seen = np.zeros(len(self.mesh.points), dtype=bool)
        for dimension, rows in found:
            outer = np.full(len(rows), -1)
            if dimension == self.mesh.dimension - 1:
                outer = find_rows(self.facets[:, : rows.shape[1]], rows)
            others = rows[(outer < 0) & ~seen[rows].all(axis=1)]
            outer = outer[outer >= 0]
            seen[rows] = True
            covered.append(self.facets[outer])
            points += [self.centres[outer], self.mesh.points[others].mean(axis=1)]
            normals += [self.normals[outer], np.zeros_like(points[-1])]
        spacing = _CELL_SPACING if found[0][0] == self.mesh.dimension else _FACET_SPACING
        chosen = _spread(np.concatenate(points), spacing * self.mesh.extent)
        anchors = np.concatenate(points)[chosen]
        return Mark(
            kind=kind,
            tag=f"{kind[0].upper()}{number}",
            what=what,
            where=_describe(place),
            anchors=anchors,
            arrows=np.zeros_like(anchors),
            normals=np.concatenate(normals)[chosen],
            at_point=False,
            facets=np.concatenate(covered),
        )

    def load(self, number: int, load: Load) -> Mark:
        """With arrows that show how it acts at the median inputs."""
        dimension = self.mesh.dimension - (load.kind not in ("body_force", "source"))
        texts = [_text(value) for value in load.values]
        what = f"{load.kind.replace('_', ' ')} "
        if load.kind == "convection":
            what += f"with coefficient {texts[0]} and ambient {texts[1]}"
        else:
            what += texts[0] if len(texts) == 1 else f"({', '.join(texts)})"
        found = [(dimension, select(self.mesh, load.place, dimension))]
        mark = self.over("load", number, what, load.place, found)
        if load.kind in ("traction", "body_force"):
            arrows = self._median_values(load, mark.anchors)
        elif load.kind in ("pressure", "flux"):
            arrows = -mark.normals * self._median_values(load, mark.anchors)
        else:
            return mark
        return replace(mark, arrows=arrows / (np.linalg.norm(arrows, axis=1).max() or 1.0))

    def response(
        self, number: int, name: str, response: Response | None, point: Array | None
    ) -> Mark:
        """At its `point`, or else over its place."""
        what = name
        if response:
            what += f": {f'{response.reduce} of ' if response.reduce else ''}{response.quantity}"
        if point is None:
            place = (response and response.place) or Place(key=name)
            found = select_any(self.mesh, place, support=not (response and response.reduce))
            return self.over("response", number, what, place, found)
        anchors = np.reshape(point, (1, -1))[:, : self.mesh.dimension]
        where = f"at {position(anchors[0])}"
        if response and response.at and response.sample == "gauss-point":
            where += f", the Gauss point nearest to {position(np.array(response.at))}"
        zeros, none = np.zeros_like(anchors), self.facets[:0]
        return Mark("response", f"R{number}", what, where, anchors, zeros, zeros, True, none)

    def _median_values(self, load: Load, points: Array) -> Array:
        """Shape (k, components); 0 where the formula has no value."""
        values = dict(zip("xyz", points.T, strict=False))
        for name, median in self.spec.medians.items():
            size = self.spec.variables.get(name)
            values[name] = np.full((len(points), size) if size else len(points), median)
        with np.errstate(all="ignore"):
            columns = [np.broadcast_to(value.numeric(values), len(points)) for value in load.values]
        return np.nan_to_num(np.column_stack(columns).astype(float), posinf=0, neginf=0)


def _text(value: Expression) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", value.text)


def _describe(place: Place) -> str:
    if place.on:
        return "on " + ", ".join(map(str, place.on))
    return f"where {place.where.text}" if place.where else "everywhere"


def _spread(points: Array, spacing: float) -> list[int]:
    """Indices of points at least `spacing` apart, the most central first."""
    chosen = [int(np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1)))]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < _MOST_ANCHORS:
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if gaps.max() < spacing:
            break
        chosen.append(int(np.argmax(gaps)))
    return chosen
