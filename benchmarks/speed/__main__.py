"""Measure speed and memory, and write them as Markdown tables."""

import argparse
import os
import time
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.speed import calls, estimates, peers, scaling
from benchmarks.tables import ROOT, markdown, put_into

GROUPS = {
    "plate": calls.plate,
    "fine-plate": calls.fine_plate,
    "solid": calls.solid,
    "estimate": estimates.estimate,
    "ranks": estimates.ranks,
    "unknowns": scaling.unknowns,
    "dimension": scaling.dimension,
    "large-field": scaling.large_field,
    "openturns": peers.openturns,
    "projection": estimates.projection,
    "large-part": scaling.large_part,
}
#: It alone takes as long as all others together, and has a table of its own.
APART = {"large-part"}
PAGE = ROOT / "docs" / "performance.md"


def main() -> None:
    """Run the chosen groups of rows, printing each row as it ends."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed",
        description=__doc__,
        epilog="\n".join(f"  {name:12} {group.__doc__}" for name, group in GROUPS.items())
        + "\n\nExample: python -m benchmarks.speed plate estimate --turns 5",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("groups", nargs="*", choices=GROUPS, metavar="GROUP", help="see below")
    parser.add_argument("--turns", type=int, default=3, help="turns of each comparison (3)")
    parser.add_argument("--output", type=Path, default=Path("results/speed.md"), help="the tables")
    parser.add_argument("--docs", action="store_true", help=f"also put them into {PAGE.name}")
    arguments = parser.parse_args()
    if arguments.docs and set(arguments.groups) - APART:
        parser.error("--docs replaces whole tables: name no group, or only large-part")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    rows, start = [], time.perf_counter()
    for name in arguments.groups or [name for name in GROUPS if name not in APART]:
        for row in GROUPS[name](arguments.turns):
            rows.append(row)
            print(
                f"[{time.perf_counter() - start:4.0f} s]",
                " | ".join(row.cells.values()),
                flush=True,
            )
            arguments.output.write_text(markdown(rows))
    if arguments.docs:
        put_into(PAGE, rows)
    print(f"The tables are in {arguments.output}.")


main()
