"""A study's findings in plain words."""

import numpy as np

from app.mesh.data import format_point
from app.reliability.result import Doubt
from app.studies.convergence.outcome import Series, Trend
from app.studies.convergence.trend import TOLERANCE


def judge_mesh(series: Series, trend: Trend) -> tuple[str, list[Doubt]]:
    """The verdict on the mesh, and the same as a warning unless the mesh is fine enough."""
    if len(series.steps) < 2:
        text = "The mesh error is not known: no finer mesh could be solved."
        return text, [Doubt("mesh-unknown", text)]
    opening, code, advice = {
        "sufficient": ("The mesh is fine enough", None, ""),
        "insufficient": ("The mesh is too coarse", "mesh-too-coarse", _mesh_advice(series, trend)),
        "not-converging": (
            "The mesh is too coarse, and pf does not settle",
            "mesh-not-converging",
            " Either every mesh was too coarse (try more --refinements), or the response has no "
            "limit, as a stress at a sharp corner, a point load or the end of a clamp has none.",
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
    ratio = max(best, base) / max(min(best, base), 1e-300)
    amount = f"a factor of {ratio:.3g}" if ratio >= 2 else f"{abs(best / base - 1):.1%}"
    source = f"extrapolated; order {trend.order:.1f}" if trend.extrapolated else f"on {last}"
    verb = "raises" if best > base else "lowers"
    return f"{verb} pf by {amount}, from {base:.3g} to {best:.3g} ({source})"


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
