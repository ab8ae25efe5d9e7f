"""A result's plots as Matplotlib figures, for `Result.plot`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from app.problem.random_tables import read_variables
from app.reliability.limit_state import Array
from app.reliability.result import Result
from app.report import charts
from app.report.exports import collect_samples, read_sample_points
from app.report.part_plots import draw_values
from app.report.part_sections import FAILURE_LABEL, Viewer, hot_spot_tags, scalar, scale_of
from app.report.report import stored_scene
from app.report.run_sections import document_of
from app.report.style import WIDTH, drawing, render
from app.support.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A function that fills an empty figure, and its further arguments.
type Plot = tuple[Callable[..., None], *tuple[object, ...]]


def figure(result: Result, kind: str) -> "Figure":
    """The plot of that `kind`. Raises `InputError` if the result has nothing to show in it."""
    if kind not in _KINDS:
        raise InputError(f"there is no plot '{kind}'. {suggest(str(kind), _KINDS)}", "kind")
    find, remedy = _KINDS[kind]
    if (plot := find(result)) is None:
        raise InputError(f"this result has no data for the plot '{kind}'. {remedy}", "kind")
    with drawing(WIDTH, WIDTH, layout=None) as drawn:
        plot[0](drawn, *plot[1:])
        render(drawn, "svg")  # Fixes the ticks and their labels while the style holds.
    # A notebook shows a figure by itself only once pyplot has been imported.
    drawn._repr_png_ = partial(render, drawn, "png")  # type: ignore[attr-defined]
    return drawn


def _threshold(result: Result) -> Plot | None:
    if not (result.threshold_curve and result.failure_probability):
        return None
    return charts.draw_threshold_curve, result.threshold_curve, result.failure_probability


def _convergence(result: Result) -> Plot | None:
    history = [row for row in result.history if row["failure_probability"]]
    return (charts.draw_history, history) if history else None


def _importance(result: Result) -> Plot | None:
    return (charts.draw_importance, result.importance) if result.importance else None


def _failure(result: Result) -> Plot | None:
    """On the part if its folder holds it; else the hot spots, or the failures among the inputs."""
    folder = getattr(result, "folder", None)
    if folder and (plot := _on_the_part(result, folder)):
        return plot
    if spots := [mode for mode in result.modes if mode.get("place")]:
        places = np.array([mode["place"]["at"] for mode in spots])
        return charts.draw_hot_spots, places, [mode["share"] for mode in spots]
    failed, likeliest = np.empty((0, result.dimension)), np.empty((0, result.dimension))
    if result.evidence:
        samples = collect_samples(result.evidence.parts, result.dimension, None)
        failed = samples.points if samples else failed
        likeliest = np.reshape(
            [mode.point for mode in result.evidence.modes], (-1, result.dimension)
        )
    elif folder and (stored := read_sample_points(folder)) is not None:
        failed = stored
    if not len(failed) + len(likeliest):
        return None
    labels, coordinates = _two_variables(result) or _two_directions(np.vstack([likeliest, failed]))
    marked = {"median": np.zeros((1, result.dimension)), "likeliest": likeliest}
    shown = {label: coordinates(points) for label, points in marked.items() if len(points)}
    return charts.draw_failures, labels, coordinates(failed), shown


def _on_the_part(result: Result, folder: Path) -> Plot | None:
    """The map of failure, or else what g reads in the likeliest failure."""
    scene = stored_scene(folder, result)
    if scene.part is None:
        return None
    viewer = Viewer(scene, scene.part)
    if scene.failure:
        name, values = FAILURE_LABEL, 100 * scene.failure.nearby
    elif scene.states and scene.quantities:
        name, values = scalar(scene.states[0], scene.quantities[0])
    else:
        return None
    if not np.isfinite(values).any():
        return None
    view, scale = viewer.view(viewer.eye_on(values)), "share" if scene.failure else scale_of(values)
    return draw_values, scene.part, view, values, name, scale, viewer.rings, hot_spot_tags(result)


def _two_variables(result: Result) -> tuple[list[str], Callable[[Array], Array]] | None:
    """The two most important inputs in the user's units, if both are scalar variables."""
    importance = result.importance or {}
    names = sorted(importance, key=lambda name: -importance[name])[:2]
    with suppress(InputError):  # A distribution that was an object may have no table to read.
        inputs = read_variables(document_of(result), {})
        if len({*names} & inputs.variables.keys() - inputs.sizes.keys()) == 2:

            def coordinates(points: Array) -> Array:
                values = inputs.variable_values(points[:, : inputs.dimension])
                return np.column_stack([values[name] for name in names])

            return names, coordinates
    return None


def _two_directions(points: Array) -> tuple[list[str], Callable[[Array], Array]]:
    """Those of standard normal space along which the `points` (k, d) reach furthest."""
    axes = np.linalg.svd(points, full_matrices=False)[2][:2]
    axes = np.pad(axes * np.copysign(1, axes @ points[0])[:, None], [(0, 2 - len(axes)), (0, 0)])
    labels = ["towards failure (standard normal)", "across it"]
    return labels, lambda others: others @ axes.T


_KINDS: Mapping[str, tuple[Callable[[Result], Plot | None], str]] = {
    "threshold": (_threshold, "It needs a method that samples, and a failed sample."),
    "convergence": (_convergence, "It needs a method that samples, and a failed sample."),
    "importance": (_importance, "It needs a failure, and a problem with named inputs."),
    "failure": (_failure, "It needs a failure; a stored run also needs its report's files."),
}
