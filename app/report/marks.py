"""Supports, loads, responses and measurements as marks on the part."""

import re
from dataclasses import replace

import numpy as np

from app.fem.bindings import value_at_median
from app.fem.physics import stages
from app.fem.places import Extent, Region, cover, extent_of
from app.fem.spec import Load, ModelSpec, Response, Support
from app.inputs.kriging import Measurements
from app.mesh import MeshData, select_any
from app.mesh.data import Indices
from app.mesh.spec import Array, Expression, Place
from app.mesh.topology import find_rows
from app.problem import BuiltProblem
from app.problem.responses import BuiltResponse
from app.report.part import Mark, MarkKind, outer_facets, position
from app.support.text import counted

#: Entities as (dimension, vertex rows), the highest dimension first.
type Selection = list[tuple[int, Indices]]

_MOST_ANCHORS = 48
#: The least distance between a mark's anchors, as a share of the part's size.
_FACET_SPACING, _CELL_SPACING = 1 / 14, 1 / 6


def collect_marks(built: BuiltProblem) -> tuple[Mark, ...]:
    """The marks of a problem with a mesh, numbered within each kind."""
    spec, model = built.problem.model_spec, built.model
    assert spec and model and built.mesh and built.chain
    marker, wanted = _Marker(spec, built.mesh), {each.name: each for each in spec.responses}
    measured = {name: field.spec.measurements for name, field in built.inputs.fields.items()}
    kinds = (
        [marker.support(support) for support in spec.supports],
        [marker.load(load) for load in spec.loads],
        [
            marker.response(name, response, wanted.get(name), model.read_points.get(name))
            for name, response in built.chain.responses.items()
        ],
        [marker.measurements(name, data) for name, data in measured.items() if data is not None],
    )
    return tuple(
        replace(mark, tag=f"{mark.kind[0].upper()}{number}")
        for marks in kinds
        for number, mark in enumerate(marks, 1)
    )


class _Marker:
    """Makes the marks of one model, from one search for its boundary."""

    def __init__(self, spec: ModelSpec, mesh: MeshData):
        self.spec, self.mesh = spec, mesh
        self.facets, self.centres, self.normals = outer_facets(mesh)

    def support(self, support: Support) -> Mark:
        """Springs and rollers have glyphs of their own."""
        what = ", ".join(f"{name} = {_text(value)}" for name, value in support.values.items())
        place = support.place
        if support.spring:
            found = _entities(cover(self.mesh, place, self.mesh.dimension - 1))
            return replace(self._over("support", f"spring {what}", place, found), glyph="spring")
        what = what if "temperature" in support.values else f"displacement {what}"
        mark = self._over("support", what, place, select_any(self.mesh, place, support=True))
        return replace(mark, glyph="roller") if "normal" in support.values else mark

    def load(self, load: Load) -> Mark:
        """With arrows that show how it acts at the median inputs."""
        heated = self.spec.reference_temperature is not None
        solved = stages(self.spec.physics or "", with_heat=heated)
        law = next(each.loads[load.kind] for each in solved if load.kind in each.loads)
        texts = [_text(value) for value in load.values]
        amount = f"= ({', '.join(texts)})" if law.vector else f"= {texts[0]}"
        if law.parts:
            amount = "with " + " and ".join(map(" ".join, zip(law.parts, texts, strict=True)))
        what = f"{load.kind.replace('_', ' ')} {amount}"
        if load.at is not None:
            mark = self._at("load", what, np.array([load.at]))
        elif law.acts == "total":
            extent = extent_of(self.mesh, load.place, support=True)
            mark = self._across("load", f"total {what}", load.place, extent)
        else:
            region = cover(self.mesh, load.place, self.mesh.dimension - (law.acts == "boundary"))
            mark = self._over("load", what, load.place, _entities(region))
        if law.parts or not (law.vector or law.acts == "boundary"):
            return mark
        with np.errstate(all="ignore"):
            columns = [value_at_median(self.spec, v, mark.anchors, load.key) for v in load.values]
        arrows = np.nan_to_num(np.column_stack(columns).astype(float), posinf=0, neginf=0)
        arrows = arrows if law.vector else -mark.normals * arrows
        return replace(mark, arrows=arrows / (np.linalg.norm(arrows, axis=1).max() or 1.0))

    def response(
        self, name: str, built: BuiltResponse, wanted: Response | None, point: Array | None
    ) -> Mark:
        """At the `point` where it is really read, or else over its place.

        A Python model's own response was not `wanted` by the problem file.
        """
        what = name
        if wanted:
            what += f": {wanted.reduce} of " if wanted.reduce else ": "
            what += built.formula.text if built.formula else str(wanted.quantity)
            what += f", mode {wanted.mode}" * (wanted.mode > 1)
        if point is not None:
            mark = replace(self._at("response", what, np.reshape(point, (1, -1))), at_point=True)
            if wanted and wanted.at and wanted.sample == "gauss-point":
                nearest = f"the Gauss point nearest to {position(np.array(wanted.at))}"
                return replace(mark, where=f"{mark.where}, {nearest}")
            return mark
        place = (wanted and wanted.place) or Place(key=name)
        if wanted and wanted.reduce:
            return self._across("response", what, place, extent_of(self.mesh, place))
        return self._over("response", what, place, select_any(self.mesh, place, support=True))

    def measurements(self, name: str, data: Measurements) -> Mark:
        """`what` is the field's name."""
        count = len(data.points)
        where = f"measured at {counted(count, 'point')}"
        return replace(self._at("measurement", name, data.points), where=where)

    def _at(self, kind: MarkKind, what: str, points: Array) -> Mark:
        anchors = np.array(points[:, : self.mesh.dimension], dtype=float)
        where, zeros = f"at {position(anchors[0])}", np.zeros_like(anchors)
        return Mark(kind, "", what, where, anchors, zeros, zeros, False, self.facets[:0])

    def _across(self, kind: MarkKind, what: str, place: Place, extent: Extent) -> Mark:
        """Over a place of any dimension, which may be a section that runs through cells."""
        if len(points := extent.section.points):
            chosen = _spread(points, _FACET_SPACING * self.mesh.extent)
            return replace(self._at(kind, what, points[chosen]), where=_describe(place))
        return self._over(kind, what, place, _entities(extent.region))

    def _over(self, kind: MarkKind, what: str, place: Place, found: Selection) -> Mark:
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
        return replace(
            self._at(kind, what, np.concatenate(points)[chosen]),
            where=_describe(place),
            normals=np.concatenate(normals)[chosen],
            facets=np.concatenate(covered),
        )


def _entities(region: Region) -> Selection:
    """Those that are mostly covered: a mark is drawn on whole ones."""
    return [(region.dimension, region.rows[region.shares >= region.shares.max() / 2])]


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
