"""The sections that show the part: its mesh, where and how it fails, and the mesh's error."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from app.mesh.spec import Array
from app.reliability.result import Result
from app.report.blocks import (
    Block,
    Cell,
    Column,
    Picture,
    Text,
    bars,
    number,
    percent,
    picture,
    table,
)
from app.report.charts import draw_components
from app.report.part import Part, position
from app.report.part_plots import MOST_EDGES, MOST_MARKS, Scale, draw_mesh, draw_values
from app.report.scene import Direction, Scene, State
from app.report.view import View, best_eye, look

#: Of a state's fields, and of its results.
_MOST_PICTURES = 2
FAILURE_LABEL = "% of pf nearby"
_MOST_COMPONENTS = 8
#: A field or vector is drawn in a direction if it has this share of the direction's square.
_LEAST_SHARE = 0.01
#: The largest displacement of a drawn mode shape, as a share of the part's size.
_SWING = 0.12


class Viewer:
    """A scene's part with the views of it, each of which is worked out once."""

    def __init__(self, scene: Scene, part: Part):
        self.scene, self.part = scene, part
        points = [mark.anchors for mark in scene.marks if mark.at_point]
        self.rings = np.reshape(points, (-1, part.dimension))
        self._views: dict[tuple[float, ...], View] = {}

    @cached_property
    def eye(self) -> Array | None:
        """The direction from which the first failure state is best seen, in 3D."""
        return self.eye_for(self.scene.states[0] if self.scene.states else None)

    def eye_for(self, state: State | None) -> Array | None:
        """The direction that shows the peak of a state's first result, in 3D."""
        quantities = self.scene.quantities
        return self.eye_on(scalar(state, quantities[0])[1] if state and quantities else None)

    def eye_on(self, values: Array | None) -> Array | None:
        """The direction that shows the peak of nodal values, in 3D."""
        if self.part.dimension < 3:
            return None
        sizes = None if values is None else np.abs(np.nan_to_num(values, posinf=0, neginf=0))
        return best_eye(self.part, sizes, self.rings)

    def measured(self, field: str) -> Array | None:
        """The points at which a field was measured, if it was."""
        marks = (mark for mark in self.scene.marks if mark.kind == "measurement")
        return next((mark.anchors for mark in marks if mark.what == field), None)

    def view(self, eye: Array | None) -> View | None:
        """None in 1D."""
        key = () if eye is None else tuple(eye)
        if self.part.dimension > 1 and key not in self._views:
            self._views[key] = look(self.part, eye)
        return self._views.get(key)

    def values(
        self,
        view: View | None,
        name: str,
        values: Array,
        scale: Scale,
        caption: str,
        tags: Mapping[str, Array] | None = None,
    ) -> Picture:
        """A picture of nodal values. A measured field has its rings at the measurements."""
        measured = self.measured(name)
        rings = self.rings if measured is None else measured
        low, high = (number(float(end), 3) for end in np.percentile(_finite(values), [0, 100]))
        arguments = (self.part, view, values, name, scale, rings, tags)
        alt = f"{name} over the part, from {low} to {high}"
        return picture(draw_values, *arguments, alt=alt, caption=caption)


def scalar(state: State, name: str) -> tuple[str, Array]:
    """A result as one value a node, and its label: a vector's component, or else its length."""
    if name not in state.values:
        vector, _, axis = name.rpartition("-")
        return name, state.values[vector][:, "xyz".index(axis)]
    values = state.values[name].reshape(len(state.values[name]), -1)
    if values.shape[1] == 1:
        return name.removeprefix("response "), values[:, 0]
    return f"magnitude of {name}", np.linalg.norm(values, axis=1)


def mesh_blocks(viewer: Viewer) -> Iterator[Block]:
    """The mesh, from both sides in 3D, and the key to its marks."""
    part, marks = viewer.part, viewer.scene.marks
    size = " \N{MULTIPLICATION SIGN} ".join(number(float(s)) for s in np.ptp(part.points, axis=0))
    caption = f"{len(part.cells):,} cells and {len(part.points):,} nodes; overall size {size}."
    if len(part.edges) > MOST_EDGES:
        caption += " The cells are too many to draw."
    if any(mark.arrows.any() for mark in marks):
        caption += " Arrows show the loads' directions at the median inputs."
    alt = "The mesh with its supports, loads and responses"
    yield picture(draw_mesh, part, viewer.view(viewer.eye), marks, alt=alt, caption=caption)
    if viewer.eye is not None:
        caption, alt = "The same from the opposite side.", f"{alt}, from the opposite side"
        yield picture(draw_mesh, part, viewer.view(-viewer.eye), marks, alt=alt, caption=caption)
    kinds = dict.fromkeys(mark.kind for mark in marks)
    caption = ", ".join(f"{kind[0].upper()}: {kind}" for kind in kinds)
    caption += ". Check that each is where you meant it."
    if not kinds.keys() & {"support", "load"}:
        caption += " Supports and loads that a Python model sets are not drawn."
    if marks:
        rows = [(Cell(mark.tag, f"tag {mark.kind}"), mark.what, mark.where) for mark in marks]
        yield table(["Mark", "What", "Where"], rows, caption, most=MOST_MARKS)


def failure_pictures(viewer: Viewer, result: Result) -> Iterator[Block]:
    """Each place's share of pf, with the hot spots; in 3D from both sides if one hides some."""
    if (failure := viewer.scene.failure) is None:
        return
    tags, eye = hot_spot_tags(result), viewer.eye_on(failure.nearby)
    caption = (
        f"Where g is lowest when the part fails: the share of pf within {number(failure.reach, 2)} "
        "of each place, nearer failures counting more. It comes from the run's samples, so trust "
        "its pattern and not its detail. Grey places may still fail, but rarely."
    )
    views = [(viewer.view(eye), caption)]
    if eye is not None and (front := views[0][0]) and not all(map(front.sees, tags.values())):
        views.append((viewer.view(-eye), "The same from the opposite side."))
    for view, words in views:
        yield viewer.values(view, FAILURE_LABEL, 100 * failure.nearby, "share", words, tags)


def hot_spot_tags(result: Result) -> dict[str, Array]:
    """Each hot spot's place, by the numbers of the modes that lie there."""
    numbers: dict[tuple[float, ...], list[str]] = {}
    for index, mode in enumerate(result.modes, 1):
        if mode.get("place"):
            numbers.setdefault(tuple(mode["place"]["at"]), []).append(str(index))
    return {", ".join(found): np.array(at) for at, found in numbers.items()}


def error_picture(viewer: Viewer, shares: Array, place: list[float] | None) -> Picture:
    """Each cell's share of the mesh's error, shape (c,), with the worst `place` marked."""
    values = np.zeros(len(viewer.part.points))
    np.maximum.at(values, viewer.part.cells, 100 * shares[:, None])
    caption = "Where the mesh's error in g comes from. Smaller cells pay most where it is dark."
    tags = {"worst": np.array(place)} if place else {}
    view = viewer.view(viewer.eye_on(values))
    return viewer.values(view, "% of the error", values, "decades", caption, tags)


def state_blocks(viewer: Viewer, result: Result) -> Iterator[Block]:
    """The fields and the results in each mode's likeliest failure."""
    scene = viewer.scene
    fields = sorted(scene.fields, key=lambda name: -(result.importance or {}).get(name, 0))
    for state in scene.states:
        if len(result.modes) > 1:
            share = percent(result.modes[state.mode - 1]["share"])
            yield Text(f"Mode {state.mode}: {share} of pf", "heading")
        yield from _state_pictures(viewer, state, fields, first=state is scene.states[0])


def _state_pictures(
    viewer: Viewer, state: State, fields: list[str], *, first: bool
) -> Iterator[Block]:
    """The first mode gets more of them, and a close-up if its peak is small."""
    eye = viewer.eye if first else viewer.eye_for(state)
    view = viewer.view(eye)
    for name in fields[: _MOST_PICTURES if first else 1]:
        advice = " Testing and quality control pay most where it departs from its usual value."
        rings = " Rings mark the measurements." * (viewer.measured(name) is not None)
        caption = f"The field {name}.{rings}{advice * first}"
        yield viewer.values(view, name, state.values[name], "input", caption)
    shown = [name for name in viewer.scene.quantities if np.isfinite(scalar(state, name)[1]).any()][
        :_MOST_PICTURES
    ]
    shapes = [name for name in shown if name.endswith("-mode")]
    yield from (_mode_shape(viewer.part, eye, name, state.values[name]) for name in shapes)
    results = [scalar(state, name) for name in shown if name not in shapes]
    for name, values in results:
        rings = " Rings mark where responses are read." * (first and len(viewer.rings) > 0)
        caption = _peak(viewer.part, view, name, values) + rings
        yield viewer.values(view, name, values, scale_of(values), caption)
    if first and view and results and not shapes and (close_up := _close_up(view, results[0][1])):
        near = look(viewer.part, eye, close_up=close_up)
        for name in fields[:1]:
            yield viewer.values(
                near, name, state.values[name], "input", f"{name} around that peak."
            )
        name, values = results[0]
        caption = f"{name} there, with the cells. If few of them span it, the mesh is too coarse."
        yield viewer.values(near, name, values, scale_of(values), caption)


def _mode_shape(part: Part, eye: Array | None, name: str, shape: Array) -> Picture:
    """The part, bent by a mode (n, dimension) of vibration or of buckling."""
    sizes = np.linalg.norm(shape, axis=1)
    swing = _SWING * np.ptp(part.points, axis=0).max() / (sizes.max() or 1.0)
    bent = replace(part, points=part.points + swing * shape)
    caption = f"The mode shape of {name.removesuffix('-mode')}, of arbitrary size and sign."
    arguments = (bent, look(bent, eye), sizes / (sizes.max() or 1.0), "relative displacement")
    alt = f"{name} over the part"
    return picture(draw_values, *arguments, "positive", shape[:0], alt=alt, caption=caption)


def direction_blocks(scene: Scene, viewer: Viewer | None, result: Result) -> Iterator[Block]:
    """Each leading direction: its make-up in bars, and its main field or vector drawn."""
    if scene.directions:
        yield Text(
            "The method samples along the few combinations of inputs that g responds to most near "
            "failure. The first counts most: check that it moves the inputs as you expect. Later "
            "ones are corrections, and hold more noise. Components are in standard normal units, "
            "and their squares add up to 1."
        )
    eigenvalues = result.eigenvalues or []
    for index, direction in enumerate(scene.directions):
        heading = f"Direction {index + 1}"
        if index < len(eigenvalues) and eigenvalues[0] > 0:
            heading += f": {percent(eigenvalues[index] / sum(eigenvalues))} of the eigenvalues' sum"
        blocks: list[Block] = [Text(heading, "heading"), *_shapes(direction, viewer)]
        if len(direction.components) > 1:
            blocks.append(_components(direction))
        yield from [Column(blocks)] if len(scene.directions) > 1 else blocks


def _components(direction: Direction) -> Block:
    ranked = sorted(direction.components.items(), key=lambda item: -abs(item[1]))
    whole = {*direction.fields, *direction.vectors}
    names = [f"{name}, as a whole" if name in whole else name for name, _ in ranked]
    values = [value for _, value in ranked]
    if len(ranked) > _MOST_COMPONENTS + 1:
        names[_MOST_COMPONENTS:] = [f"the other {len(ranked) - _MOST_COMPONENTS}, as a whole"]
        values[_MOST_COMPONENTS:] = [float(np.linalg.norm(values[_MOST_COMPONENTS:]))]
    rows = zip(names, bars(values, lambda value: f"{value:.3f}"), strict=True)
    return table(["Input", "Component"], rows)


def _shapes(direction: Direction, viewer: Viewer | None) -> Iterator[Block]:
    """A picture of the field or the vector that has most of the direction."""
    names = [*direction.fields, *direction.vectors]
    name = max(names, key=lambda name: direction.components.get(name, 1), default=None)
    if name is None or direction.components.get(name, 1) ** 2 < _LEAST_SHARE:
        return
    if name in direction.vectors:
        alt = f"The direction's component along each entry of {name}"
        caption = f"Entries of {name} that are far from 0 matter."
        yield picture(draw_components, name, direction.vectors[name], alt=alt, caption=caption)
    elif viewer:
        caption = f"How a unit step moves {name}, in standard deviations of its Gaussian field."
        if viewer.part.dimension > 1:
            caption += " Red rises and blue falls."
        values, label = direction.fields[name], f"change of {name}"
        yield viewer.values(viewer.view(viewer.eye), label, values, "signed", caption)


def scale_of(values: Array) -> Scale:
    """The colours that suit a result's signs."""
    below, above = -_finite(values).min(), _finite(values).max()
    if min(below, above) > 0.2 * max(below, above):
        return "signed"
    return "negative" if below > above else "positive"


def _peak_node(values: Array) -> int:
    return int(np.argmax(np.where(np.isfinite(values), np.abs(values), -1)))


def _close_up(view: View, values: Array) -> tuple[Array, float] | None:
    """A window on the peak, if that is in sight and too small to make out."""
    node, sizes = _peak_node(values), np.abs(view.sample(values))
    point = view.part.points[node]
    if not view.sees(point[None])[0] or np.mean(sizes > 0.7 * abs(values[node])) > 0.01:
        return None
    return point, float(np.ptp(view.part.points, axis=0).max()) / 9


def _peak(part: Part, view: View | None, name: str, values: Array) -> str:
    node = _peak_node(values)
    point, hidden = part.points[node], ""
    if node not in part.faces:
        hidden = ", inside the part"
    elif view and not view.sees(point[None])[0]:
        hidden = ", out of this view"
    shown = np.where(np.abs(point) < 1e-9 * np.abs(part.points).max(), 0.0, point)
    return f"{name} peaks at {number(float(values[node]))}, at {position(shown)}{hidden}."


def _finite(values: Array) -> Array:
    return values[np.isfinite(values)]
