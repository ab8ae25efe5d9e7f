"""The findings of a run's check and of `converge`, in plain words. Both use the same codes."""

import math

import numpy as np

from app.mesh import MeshData
from app.mesh.data import format_point
from app.reliability.limit_state import Array
from app.reliability.result import Doubt
from app.studies.convergence.facets import sharpest_facets
from app.studies.convergence.outcome import Series, Step, Trend
from app.studies.convergence.trend import TOLERANCE

_SINGULAR = (
    "A stress at a sharp inner corner, at the end of a clamp or under a point load has no limit. "
    "Give the corner its real radius, spread the load or the support, or read the response away "
    "from that place or as a mean over an area."
)
_TRY_TOLERANCE = "--mesh-tolerance 0.05"
#: Local refinement lays arcs through a plane mesh's nodes. That takes 14 edges a circle or more.
_ROUNDED_TURN = 0.47


def too_coarse(change: float, probability: float, place: Array | None) -> Doubt:
    """The warning for a mesh whose limit has this change of log pf, and this pf."""
    message = (
        f"The mesh is too coarse: refining it {_moves(change)}, and the part itself has about "
        f"{probability:.2g}. Use smaller cells{_near(place)}, or run with {_TRY_TOLERANCE}."
    )
    return Doubt("mesh-too-coarse", message)


def too_few(change: float, probability: float, step: Step) -> Doubt:
    """The warning for fields whose left-out terms make this change of log pf, and this pf."""
    name = min(step.variance_share, key=step.variance_share.__getitem__)
    message = (
        f"The field terms are too few: adding the rest {_moves(change)}, and the part itself has "
        f"about {probability:.2g}. Raise fields.{name}.terms from {step.terms[name]:,}, or run "
        f"with {_TRY_TOLERANCE}."
    )
    return Doubt("too-few-terms", message)


def no_limit(place: Array | None) -> Doubt:
    """The warning for a response that runs away as the cells at `place` shrink."""
    message = (
        f"pf belongs to this mesh alone: the response keeps changing as the cells{_near(place)} "
        f"shrink. {_SINGULAR} If the part is rounded there, its cells are far too large for that."
    )
    return Doubt("mesh-not-converging", message)


def left_open(part: str, doubt: float, stop: str | None, tolerance: float | None) -> Doubt:
    """The warning for the "mesh" or the "terms", if they leave this `doubt` in log pf."""
    what = {"mesh": "finer cells", "terms": "further field terms"}[part]
    amount = _amount(doubt) if doubt < math.inf else "an unknown amount"
    opening = f"The tolerance of {tolerance:g} was not met" if tolerance else "The check is unsure"
    why = f" The next model could not be solved: {stop}." if stop else ""
    advice = "" if tolerance or stop else f" Run with {_TRY_TOLERANCE}."
    return Doubt(
        f"{part}-unknown", f"{opening}: {what} may still move pf by {amount}.{why}{advice}"
    )


def unchecked(reason: str) -> Doubt:
    """The warning for a check that could not be made."""
    message = (
        f"The mesh could not be checked: {reason}. The interval covers sampling error only. "
        "--no-mesh-check skips the check."
    )
    return Doubt("mesh-unknown", message)


def failed_solves(count: int) -> Doubt:
    """The warning for solves that gave no value while the models were compared."""
    message = f"Of the solves for the mesh's error, {count:,} gave no value and counted as failed."
    return Doubt("failed-solves", message)


def corrected(before: float, after: float, step: Step) -> str:
    """The note on what a tolerance has led to."""
    return (
        f"Solves with {_size(step)} correct pf from {before:.3g}, that of the given model, to "
        f"{after:.3g} for the part itself."
    )


def progress(step: Step) -> str:
    """The line after each step towards a tolerance."""
    return f"pf {step.failure_probability:.4g} with {_size(step)} ({step.calls:,} calls)"


def geometry_notes(mesh: MeshData | None) -> list[str]:
    """A note if refining the mesh cannot follow the part's boundary."""
    if mesh is None or mesh.follows_geometry:
        return []
    return [
        "A finished mesh does not hold the true geometry. If the part has curves that its cells "
        "miss, that error is not in these figures: give the .geo or CAD file to include it."
    ]


def faceted(first: MeshData | None, last: MeshData | None) -> list[Doubt]:
    """A warning if flat facets stand for a curve, and the `last` mesh has not mended that."""
    if not (first and last and (found := sharpest_facets(first))):
        return []
    turn, place = found
    if last.degree > first.degree and turn < _ROUNDED_TURN:
        return []
    message = (
        f"Flat facets seem to stand for a curved boundary, which turns by {math.degrees(turn):.0f} "
        f"degrees between them{_near(place)}. Finer cells do not mend that, so its error is in no "
        "interval here, and each kink raises the stress on them. Give a mesh of second-order cells "
        "with their nodes on the curve, or the .geo or CAD file."
    )
    return [Doubt("mesh-unknown", message)]


def judge_mesh(series: Series, trend: Trend, place: Array | None = None) -> tuple[str, list[Doubt]]:
    """The verdict on a mesh whose error is largest at `place`; also as a warning if it is bad."""
    if len(series.steps) < 2:
        text = "The mesh error is not known: no finer mesh could be solved."
        return text, [Doubt("mesh-unknown", text)]
    opening, code, advice = {
        "sufficient": ("The mesh is fine enough", None, ""),
        "insufficient": ("The mesh is too coarse", "mesh-too-coarse", _mesh_advice(series, trend)),
        "not-converging": (
            "The mesh is too coarse, and pf does not settle",
            "mesh-not-converging",
            f" Either every mesh was too coarse{_near(place)} (try more --refinements), or the "
            f"response has no limit. {_SINGULAR}",
        ),
        "unknown": (
            "It is not clear whether the mesh is fine enough",
            "mesh-unknown",
            " Try more --refinements, or a lower --target-cv.",
        ),
    }[trend.finding]
    text = f"{opening}: refining it {_effect(series, trend, 'the finest mesh')}.{advice}"
    return text, [Doubt(code, text)] if code else []


def judge_terms(series: Series, trend: Trend) -> tuple[str, list[Doubt]]:
    """The verdict on the fields' terms, and the same as a warning unless there are enough."""
    if len(series.steps) < 2:
        text = "The truncation error is not known: no longer expansion could be solved."
        return text, [Doubt("terms-unknown", text)]
    effect = _effect(series, trend, "the longest expansion")
    if trend.finding == "sufficient":
        return f"The field terms are enough: adding more {effect}.", []
    if trend.finding == "unknown":
        text = f"It is not clear whether the field terms are enough: adding more {effect}."
        return text, [Doubt("terms-unknown", text)]
    terms = " ".join(f"--set fields.{name}.terms={n}" for name, n in series.steps[-1].terms.items())
    further = ", and pf has not settled" if trend.finding == "not-converging" else ""
    text = f"The field terms are too few: adding more {effect}{further}. Go on from {terms}."
    return text, [Doubt("too-few-terms", text)]


def _effect(series: Series, trend: Trend, last: str) -> str:
    base, best = series.steps[0].failure_probability, trend.failure_probability
    change = math.log(max(best, 1e-300) / base)
    source = f"extrapolated; order {trend.order:.1f}" if trend.extrapolated else f"on {last}"
    return f"{_moves(change)}, from {base:.3g} to {best:.3g} ({source})"


def _moves(change: float) -> str:
    return f"{'raises' if change > 0 else 'lowers'} pf by {_amount(change)}"


def _amount(change: float) -> str:
    """A change of log pf, as a factor if it is large."""
    if abs(change) >= math.log(2):
        return f"a factor of {math.exp(abs(change)):.3g}"
    return f"{abs(math.expm1(change)):.1%}"


def _size(step: Step) -> str:
    terms = "".join(f" and {count:,} terms of {name}" for name, count in step.terms.items())
    return f"{step.cells:,} cells{terms}"


def _near(place: Array | None) -> str:
    return "" if place is None else f" near {format_point(place)}"


def _mesh_advice(series: Series, trend: Trend) -> str:
    """Name the coarsest mesh from which on all were good, if the last is known to be."""
    off = [abs(step.failure_probability / trend.failure_probability - 1) for step in series.steps]
    for index in range(1, len(off) - (0 if trend.extrapolated else 1)):
        if max(off[index:]) <= TOLERANCE:
            refine = series.steps[index].refine
            return f" With --set mesh.refine={refine} it is within {TOLERANCE:.0%}."
    return " No mesh that was tried is known to be fine enough: try more --refinements."


def moving_points(series: Series, gauss_points: list[str]) -> list[str]:
    """A note for each of the responses read at Gauss points, if that moved with the mesh."""
    first, last = series.steps[0].read_points, series.steps[-1].read_points
    return [
        f"The Gauss point at which {name} is read moves with the mesh, from "
        f"{format_point(np.array(first[name]))} to {format_point(np.array(last[name]))}, and pf "
        'moves with it. Remove `sample = "gauss-point"` to read it at one place.'
        for name in first
        if name in gauss_points and first[name] != last[name]
    ]


def open_limit(trend: Trend) -> list[str]:
    """A note if the order of convergence leaves the limit open by enough to matter."""
    if trend.limits is None or trend.limits[1] < (1 + TOLERANCE / 2) * trend.limits[0]:
        return []
    return [
        f"The observed order, {trend.order:.1f}, is below the element's. The meshes' limit is "
        f"between {trend.limits[0]:.3g} and {trend.limits[1]:.3g}, and the middle is given. More "
        "--refinements narrow that."
    ]
