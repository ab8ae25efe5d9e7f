"""The sections that come from ``result.json`` alone."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from app.reliability.result import Result
from app.reliability.stages import describe_stages
from app.report.blocks import Block, Cell, Column, Text, bars, number, percent, picture, table
from app.report.charts import draw_eigenvalues, draw_history, draw_ranks, draw_threshold_curve
from app.report.part import position
from app.report.style import scientific

_MOST_MODES, _MOST_BARS, _MOST_LEVELS, _MOST_ENTRIES = 5, 20, 40, 4
_PARAMETERS = {"mean": "mean of {}", "std": "standard deviation of {}", "value": "{}"}


def physics_blocks(result: Result) -> Iterator[Block]:
    """What is solved, and of which materials, as the problem file gives them."""
    document = document_of(result)
    if model := document.get("model"):
        physics = model.get("physics")
        if physics:
            words = f"Physics: {physics}{' elasticity' * (physics != 'heat')}, linear"
            words += ", after steady heat has expanded the part" * bool(model.get("heat"))
        else:
            words = "A model of the user's own"
        rest = {key: value for key, value in model.items() if key not in ("physics", "heat")}
        yield Text(f"{words}; {_parameters(rest, ' = ')}." if rest else f"{words}.")
    rows = []
    for entry in document.get("materials", ()):
        place = {key: entry[key] for key in ("on", "where") if entry.get(key) is not None}
        given = {key: value for key, value in entry.items() if key not in place}
        rows.append((_parameters(place) or "everywhere", _parameters(given, " = ")))
    if rows:
        yield table(["Material", "Properties"], rows, wide=True)


def document_of(result: Result) -> Mapping[str, Any]:
    """The problem's tables; none for a bare limit state."""
    return (result.problem or {}).get("document") or {}


def input_blocks(result: Result, fields: Mapping[str, tuple[int, float]]) -> Iterator[Block]:
    """The limit state and the inputs, as the problem file gives them."""
    document = document_of(result)
    if g := (document.get("failure") or {}).get("g"):
        yield Text(f"g = {g}\nFailure is g ≤ 0.", "code")
    rows = [(name, "constant", number(v, 7)) for name, v in document.get("constants", {}).items()]
    for name, entry in document.get("fields", {}).items():
        held = {}
        if name in fields:
            held = {
                "terms": f"{fields[name][0]:,} (with {percent(fields[name][1])} of the variance)"
            }
        rows.append((name, f"{entry.get('distribution')} field", _parameters(entry | held)))
    for name, entry in document.get("variables", {}).items():
        rows.append((name, entry.get("distribution"), _parameters(entry)))
    for entry in document.get("correlations", ()):
        rows.append((" and ".join(entry["between"]), "correlation", number(entry["value"])))
    if rows:
        yield table(["Input", "Kind", "Given as"], rows, wide=True)


def hot_spot_blocks(result: Result) -> Iterator[Block]:
    """The modes that have a place on the part."""
    spots = {index: mode for index, mode in enumerate(result.modes, 1) if mode.get("place")}
    shares = bars([mode["share"] for mode in spots.values()], percent)
    rows = [
        (index, f"{_near(mode['place']['at'])}, by {mode['place']['response']}", share)
        for (index, mode), share in zip(spots.items(), shares, strict=True)
    ]
    if rows:
        caption = "The hot spots. Each gathers the failures around its worst node."
        yield table(["Mode", "Near", "Share of pf"], rows, caption)


def continuum_blocks(result: Result) -> Iterator[Block]:
    """The finer models that the run's check solved, and where they lead."""
    if not (found := result.continuum):
        return
    rows: list[list[object]] = [
        [step["cells"], step["unknowns"], sum(step["terms"].values()) or None, _pf(step)]
        for step in found["steps"]
    ]
    if found["failure_probability"] is not None:
        rows.append([Cell("limit", "number"), None, None, _pf(found)])
    words = ["The first row is the run's own model."]
    if found["mesh_factor"] is None:
        words.append("On ever smaller cells, the response has no limit.")
    else:
        words.append(f"Ever smaller cells multiply its pf by {found['mesh_factor']:,.2f}.")
    if found["place"]:
        words.append(f"The mesh's error is largest near {_near(found['place'])}.")
    headers = ["Cells", "Unknowns", "Terms", "pf"]
    if any(step["terms"] for step in found["steps"]):
        words.append(f"All the fields' terms multiply pf by {found['terms_factor']:,.2f}.")
    else:
        headers.remove("Terms")
        rows = [[*row[:2], row[3]] for row in rows]
    yield table(headers, rows, " ".join(words))


def mode_blocks(result: Result) -> Iterator[Block]:
    """The variables' values in each mode's likeliest failure."""
    modes = result.modes[:_MOST_MODES]
    if not modes:
        return
    names = sorted(
        modes[0].get("variables") or {}, key=lambda name: -(result.importance or {}).get(name, 0)
    )
    rows = [[name, *(_entries(mode["variables"][name]) for mode in modes)] for name in names]
    summary = [["distance from the median", *(mode.get("distance") for mode in modes)]]
    headers = ["", "At failure"]
    if len(result.modes) > 1:
        summary.insert(0, ["share of pf", *(Cell(percent(m["share"]), "number") for m in modes)])
        headers[1:] = [f"Mode {index}" for index in range(1, len(modes) + 1)]
    words = (
        "Of all the inputs that make it fail, these are the likeliest, as far as the run could "
        "tell. If they are not plausible, look again at the distributions' tails. The distance is "
        "in standard normal units; variables are in yours."
    )
    if len(result.modes) > len(modes):
        words += f" These are the {len(modes)} largest of {len(result.modes)} modes."
    yield table(headers, [*summary, *rows], wide=len(modes) > 2, most=_MOST_BARS)
    yield Text(words) if len(modes) > 2 else Column([Text(words)])


def importance_blocks(result: Result) -> Iterator[Block]:
    """Each input's share, and how pf answers to each parameter."""
    if result.importance and len(result.importance) > 1:
        names, shares = zip(*sorted(result.importance.items(), key=lambda i: -i[1]), strict=True)
        words = (
            "How much of the failure comes from each input's scatter. Measure or control the "
            "first; one with a very small share could be a constant."
        )
        rows = zip(names, bars(shares, percent), strict=True)
        yield table(["Input", "Importance"], rows, most=_MOST_BARS)
        yield Column([Text(words)])
    if result.sensitivities:
        ranked = sorted(result.sensitivities, key=lambda row: -abs(row["elasticity"] or 0))
        elasticities = bars([row["elasticity"] for row in ranked], lambda value: f"{value:+.3g}")
        yield table(
            ["Parameter", "Value", "Derivative of pf", "Standard error", "Elasticity"],
            map(_sensitivity, ranked, elasticities),
            "The elasticity is the percent by which pf changes when the parameter grows by 1%. It "
            "holds for small changes only. A grey bar is within two standard errors of 0.",
            wide=True,
            most=_MOST_BARS,
        )


def threshold_blocks(result: Result) -> Iterator[Block]:
    """The curve, and the thresholds that give round probabilities."""
    curve = result.threshold_curve
    if not curve or not result.failure_probability:
        return
    name = curve["constant"]
    what = f"What pf would be with another {name}" if name else "The probability that g ≤ t"
    caption = f"{what}, from the same samples. Do not extend the curve: they support no more."
    alt = f"Failure probability against {name or 'the threshold of g'}"
    yield picture(draw_threshold_curve, curve, result.failure_probability, alt=alt, caption=caption)
    if curve.get("targets"):
        rows = [
            (scientific(row["failure_probability"], 1), Cell(number(row["threshold"], 5), "number"))
            for row in curve["targets"]
        ]
        caption = f"Now {number(curve['current'], 7)}. Confirm a new value with a run of its own."
        yield table(["For a pf of", f"{name or 't'} would be"], rows, caption)


def convergence_blocks(result: Result) -> Iterator[Block]:
    """The stages, the estimate as the calls went on, the eigenvalues and ranks, and the levels."""
    if stages := describe_stages(result):
        yield Text(stages)
    history = [row for row in result.history if row["failure_probability"]]
    if len({row["calls"] for row in history}) > 1:
        caption = "The estimate should settle"
        if result.interval:
            caption += (
                " inside a narrowing band. Late jumps mean that a few samples carry much of it: "
                "go on with --resume and a lower --target-cv"
            )
        alt = "The estimate of the failure probability against the calls spent"
        yield picture(draw_history, history, alt=alt, caption=f"{caption}.")
    ranks = {n: row["rank"] for n, row in enumerate(result.levels, 1) if row.get("rank")}
    if result.eigenvalues and len(result.eigenvalues) > 1 and result.eigenvalues[0] > 0:
        yield picture(
            draw_eigenvalues,
            result.eigenvalues,
            ranks[max(ranks)] if ranks else 0,
            alt="The eigenvalues of the gradients' second-moment matrix, the largest first",
            caption="How strongly g responds along each direction. A steep fall means that a few "
            "directions tell the whole story, which is where this method is at its best.",
        )
    if len(ranks) > 3 and len(set(ranks.values())) > 1:
        alt = f"The subspace's rank at each level: {', '.join(map(str, ranks.values()))}"
        caption = (
            "The directions kept at each level. If they keep growing, check with a second method."
        )
        yield picture(draw_ranks, list(ranks), list(ranks.values()), alt=alt, caption=caption)
    if result.levels:
        filled = (key for row in result.levels for key, value in row.items() if value is not None)
        keys = [key for key in dict.fromkeys(filled) if key != "level"]
        rows = [[n, *(row.get(key) for key in keys)] for n, row in enumerate(result.levels, 1)]
        headers = [key.replace("_", " ") for key in ("step", *keys)]
        caption = "The method's steps towards failure."
        yield table(headers, rows, caption, wide=len(keys) > 3, most=_MOST_LEVELS)


def _pf(entry: Mapping[str, Any]) -> Cell:
    return Cell(number(entry["failure_probability"], 3), "number")


def _near(point: list[float]) -> str:
    """To four digits of its largest coordinate."""
    size = np.abs(point).max() or 1.0
    return position(np.round(point, 3 - int(np.floor(np.log10(size)))) + 0.0)


def _parameters(entry: Mapping[str, Any], sign: str = " ") -> str:
    given = {key: v for key, v in entry.items() if key != "distribution" and v is not None}
    return ", ".join(f"{key}{sign}{_given(value)}" for key, value in given.items())


def _given(value: Any) -> str:
    if isinstance(value, dict):
        return f"({_parameters(value)})"
    return _listed(value, 7) if isinstance(value, list) else number(value, 7)


def _listed(values: list[Any], digits: int) -> str:
    return f"({'; '.join(number(value, digits) for value in values)})"


def _entries(value: float | list[float] | None) -> Cell:
    """A scalar, a short vector, or the range of a long one."""
    if not isinstance(value, list):
        return Cell(number(value, 5), "number")
    known = [entry for entry in value if entry is not None]
    if len(value) <= _MOST_ENTRIES or not known:
        return Cell(_listed(value[:_MOST_ENTRIES], 4), "number")
    return Cell(f"{number(min(known))} to {number(max(known))}", "number")


def _sensitivity(row: Mapping[str, Any], elasticity: Cell) -> list[object]:
    derivative, error = row["derivative"], row["standard_error"]
    if error and abs(derivative or 0) < 2 * error:
        elasticity = Cell(elasticity.text, "bar unsure", elasticity.bar)
    return [
        _PARAMETERS[row["parameter"]].format(row["name"]),
        row["value"],
        Cell(number(derivative, 3), "number"),
        Cell(number(error, 2), "number"),
        elasticity,
    ]
