"""Recomputing the paper's results into a folder: for each, a CSV file and a plot."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from app.parallel.ranks import world
from app.report.paper_plots import plot_study
from app.report.tables import write_csv
from app.studies.paper import STUDIES, Bench, Row, chosen_studies
from app.support.errors import InputError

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
