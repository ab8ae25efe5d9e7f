"""Recomputing the paper's results into a folder: for each, a CSV file and a plot."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from app.parallel.ranks import world
from app.reliability.limit_state import Array
from app.report.exports import write_csv
from app.report.style import BLACK, BLUE, GREEN, GREY, MARKERS, PALETTE, RED, drawing, save
from app.studies.paper import STUDIES, Bench, Row, chosen_studies
from app.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Rows = Sequence[Row]
type Panel = Callable[["Axes", Rows], None]

_PANEL_WIDTH, _PANEL_HEIGHT = 3.7, 2.9
_LABELS = {
    "dimension": "d = {}",
    "samples": "N = {}",
    "curvature": "κ = {:g}",
    "indicator": "{} indicator",
    "number": "eigenvector {}",
}
_METHODS = {"ce": "CE", "ice": "iCE", "icered": "iCEred", "subset": "subset", "line": "lines"}
FORMAT = 1
_RUNS = "runs"


def reproduce(
    names: Sequence[str],
    folder: Path,
    *,
    quick: bool = False,
    runs: int | None = None,
    seed: int = 1,
    resume: bool = False,
    on_progress: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Compute the named studies, or all of them, and store each as it ends. Collective.

    Args:
        names: Of studies, or of examples.
        folder: Takes ``NAME.csv`` and ``NAME.png``, and the finished runs under ``runs``.
        quick: Whether to take few runs of a few small cases.
        runs: The runs for each point; by default, the paper's number.
        seed: That of each point's first run.
        resume: Whether to use the runs that `folder` holds.
        on_progress: Called with each line of progress.

    Returns:
        The JSON document: each study's files and rows.
    """
    chosen = chosen_studies(names)
    world().on_root(partial(_prepare, folder, resume))
    bench = Bench(folder / _RUNS, quick=quick, runs=runs, seed=seed, on_progress=on_progress)
    studies = {}
    for name in chosen:
        on_progress(f"{name}: {STUDIES[name].shows}")
        rows = STUDIES[name].compute(bench)
        files = world().on_root(partial(_store, name, rows, folder))
        studies[name] = {"shows": STUDIES[name].shows, "files": files, "rows": rows}
    return {
        "format": FORMAT,
        "folder": str(folder),
        "quick": quick,
        "seed": seed,
        "studies": studies,
    }


def _prepare(folder: Path, resume: bool) -> None:
    if not resume and any((folder / _RUNS).glob("*.jsonl")):
        raise InputError(
            "holds earlier runs. Go on from them with --resume, or give another --output.",
            file=folder,
        )
    try:
        (folder / _RUNS).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot be used as a folder: {error.strerror}. Give another --output.", file=folder
        ) from None


def _store(name: str, rows: list[Row], folder: Path) -> list[str]:
    table = write_csv(folder / f"{name}.csv", list(rows[0]), (list(row.values()) for row in rows))
    return [table.name, plot_study(name, rows, folder / f"{name}.png").name]


def plot_study(name: str, rows: Rows, path: Path) -> Path:
    """Draw a study's panels, with one legend under them."""
    title, panels, down, across = _FIGURES[name]
    grid = [
        [(panel, [label for label in (upper, side) if label], cell) for side, cell in cells]
        for upper, band in _groups(rows, down)
        for panel in panels
        for cells in [list(_groups(band, across))]
    ]
    width = max(6.5, _PANEL_WIDTH * len(grid[0]))
    with drawing(width, 1.1 + _PANEL_HEIGHT * len(grid)) as figure:
        all_axes = figure.subplots(len(grid), len(grid[0]), squeeze=False, sharey="row")
        entries: dict[str, Any] = {}
        for axes_row, cells in zip(all_axes, grid, strict=True):
            for axes, (panel, labels, cell) in zip(axes_row, cells, strict=True):
                panel(axes, cell)
                axes.set_title(", ".join(labels))
        for axes in figure.axes:
            handles, labels = axes.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=4)
        runs = sorted({row["runs"] for row in rows if "runs" in row})
        figure.suptitle(title + (f" (runs a point: {' or '.join(map(str, runs))})" if runs else ""))
        return save(figure, path)


def _groups(rows: Rows, key: str | None) -> Iterator[tuple[str, Rows]]:
    """The rows for each value of a column, with its label; all of them if there is no column."""
    if key is None:
        yield "", rows
        return
    for value in dict.fromkeys(row[key] for row in rows):
        label = _METHODS[value] if key == "method" else _LABELS.get(key, "{}").format(value)
        yield label, [row for row in rows if row[key] == value]


def _column(rows: Rows, key: str) -> Array:
    return np.array([row[key] for row in rows], dtype=float)


def _series(axes: "Axes", rows: Rows, by: str, x: str, y: str, **style: Any) -> None:
    for (label, part), colour, marker in zip(_groups(rows, by), PALETTE, MARKERS, strict=False):
        columns = _column(part, x), _column(part, y)
        axes.plot(*columns, label=label, **{"color": colour, "marker": marker, **style})


def _whole_ticks(*axes: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    for axis in axes:
        axis.set_major_locator(MaxNLocator(6, integer=True))


def _cv_against_pf(axes: "Axes", rows: Rows) -> None:
    _series(axes, rows, "samples", "reference_pf", "reported_cv")
    axes.set(xscale="log", yscale="log", xlabel="pf", ylabel="mean reported cv")
    axes.invert_xaxis()


def _pf_against_dimension(axes: "Axes", rows: Rows) -> None:
    _series(axes, rows, "method", "dimension", "median_pf")
    exact = rows[0]["reference_pf"]
    axes.axhline(exact, color=GREY, linestyle="--", linewidth=1, label="exact")
    axes.set(xscale="log", yscale="log", xlabel="dimension", ylabel="median pf")
    axes.set_ylim(exact / 1000, exact * 5)


def _cv_against_dimension(axes: "Axes", rows: Rows) -> None:
    _series(axes, rows, "method", "dimension", "reported_cv")
    axes.set(xscale="log", yscale="log", xlabel="dimension", ylabel="mean reported cv")


def _warnings_against_dimension(axes: "Axes", rows: Rows) -> None:
    shares = [row | {"share": 100 * row["warned"] / row["runs"]} for row in rows]
    _series(axes, shares, "method", "dimension", "share")
    axes.set(xscale="log", ylim=(-5, 105), xlabel="dimension", ylabel="runs with a warning (%)")


def _calls(axes: "Axes", rows: Rows) -> None:
    samples = _column(rows, "samples")
    axes.plot(samples, _column(rows, "limit_state_calls"), "o-", color=BLUE, label="limit state")
    axes.plot(samples, _column(rows, "gradient_calls"), "s-", color=GREEN, label="gradient")
    axes.set(xscale="log", yscale="log", xlabel="samples a level", ylabel="mean calls")
    right = axes.twinx()
    cvs = _column(rows, "reported_cv")
    right.plot(samples, cvs, "^--", color=RED, label="mean reported cv (right)")
    right.set_ylim(0, max(0.08, 1.1 * np.nanmax(cvs, initial=0)))
    right.tick_params(labelcolor=RED)
    right.grid(False)


def _eigenvalues(axes: "Axes", rows: Rows) -> None:
    _series(axes, rows, "samples", "number", "eigenvalue")
    last = min(rows[0]["dimension"], max(5, *(row["number"] for row in rows)))
    axes.set(yscale="log", xlim=(0.7, last + 0.3), xlabel="number", ylabel="eigenvalue")
    if last > max(row["number"] for row in rows):
        axes.text(0.95, 0.1, "the others are 0", transform=axes.transAxes, ha="right", color=GREY)
    _whole_ticks(axes.xaxis)


def _eigenvector(axes: "Axes", rows: Rows) -> None:
    _series(axes, rows, "samples", "component", "value", markevery=[0, 1], linewidth=1.1)
    axes.set(xscale="log", xlabel="component", ylabel="value")
    if rows[0]["dimension"] < 10:
        axes.set_xscale("linear")
        _whole_ticks(axes.xaxis)


def _estimates(axes: "Axes", rows: Rows) -> None:
    places = np.arange(len(rows))
    pf, errors = _column(rows, "pf"), 2 * _column(rows, "standard_error")
    label = "ours ± 2 standard errors"
    axes.errorbar(places - 0.06, pf * 1e6, errors * 1e6, fmt="o", capsize=3, label=label)
    axes.plot(places + 0.06, _column(rows, "paper_pf") * 1e6, "s", color=RED, label="paper")
    axes.axhline(rows[0]["reference_pf"] * 1e6, color=GREY, linestyle="--", label="reference")
    axes.set_xticks(places, [f"{_METHODS[row['method']]}\nN = {row['samples']}" for row in rows])
    axes.set(xlim=(-0.5, len(rows) - 0.5), ylabel="mean pf, in millionths")


def _ranks(axes: "Axes", rows: Rows) -> None:
    runs = [part for _, part in _groups(rows, "seed")]
    # The runs are set apart a little, since their ranks are often the same.
    for run, shift in zip(runs, np.linspace(-0.15, 0.15, len(runs) + 2)[1:], strict=False):
        levels, ranks = _column(run, "level"), _column(run, "rank") + shift
        axes.plot(levels, ranks, color=BLUE, alpha=0.5, linewidth=1, label="one run")
        axes.plot(levels[-1], ranks[-1], "*", color=RED, markersize=7, label="its last level")
    axes.set(xlabel="level", ylabel="rank")
    _whole_ticks(axes.xaxis, axes.yaxis)


def _terms(axes: "Axes", rows: Rows) -> None:
    for (label, part), colour, shift in zip(
        _groups(rows, "method"), PALETTE, (0.95, 1.05), strict=False
    ):
        terms, pf = _column(part, "terms"), _column(part, "pf") * 1e6
        deviations = pf * _column(part, "observed_cv")
        legend = f"{label} ± 1 deviation"
        axes.errorbar(terms * shift, pf, deviations, fmt="o", color=colour, capsize=3, label=legend)
    axes.plot(terms, _column(part, "reference_pf") * 1e6, "x--", color=BLACK, label="reference")
    axes.set(xscale="log", xlabel="terms of the field", ylabel="mean pf, in millionths")
    axes.set_ylim(bottom=0)


#: For each study: the title, its panels, and the columns that repeat them down and across.
_FIGURES: dict[str, tuple[str, Sequence[Panel], str | None, str | None]] = {
    "linear-cv": ("Linear problem, no refinement", [_cv_against_pf], "indicator", "dimension"),
    "linear-dimension": (
        "Linear problem, no refinement",
        [_pf_against_dimension, _cv_against_dimension, _warnings_against_dimension],
        None,
        "samples",
    ),
    "linear-calls": ("Linear problem, with refinement", [_calls], None, "dimension"),
    "quadratic-eigenvalues": ("Quadratic problem, last level", [_eigenvalues], None, "dimension"),
    "quadratic-eigenvectors": (
        "Quadratic problem, last level",
        [_eigenvector],
        "number",
        "dimension",
    ),
    "quadratic-calls": ("Quadratic problem, with refinement", [_calls], "curvature", "dimension"),
    "plate-table": ("Plate", [_estimates], None, None),
    "plate-ranks": ("Plate: the rank of the subspace", [_ranks], None, "samples"),
    "plate-terms": ("Plate", [_terms], None, None),
}
