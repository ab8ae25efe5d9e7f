"""The studies of the plate with a hole. They share their runs."""

from app.studies.paper.bench import Bench, Case
from app.studies.paper.examples import Plate
from app.studies.paper.summary import Row, summarise

_ICERED_RUNS, _SUBSET_RUNS = 40, 100
#: The paper's table, by method and samples a level.
_PUBLISHED_COLUMNS = ("pf", "cv", "limit_state_calls", "gradient_calls", "levels", "final_rank")
_PUBLISHED: dict[tuple[str, int], tuple[float | None, ...]] = {
    ("icered", 100): (3.57e-6, 0.050, 2396, 675, 5.75, 3),
    ("icered", 250): (3.60e-6, 0.046, 2416, 1612, 5.45, 4),
    ("icered", 500): (3.62e-6, 0.043, 3685, 3037, 5.08, 4),
    ("subset", 3000): (3.75e-6, 0.215, 16200, 0, 6, None),
}
#: Any first pass of subset simulation meets this target, so no second one is made.
_ONE_PASS = 10.0


def table(bench: Bench) -> list[Row]:
    """iCEred at each size of a level and single passes of subset simulation, beside the paper's."""
    cases = _icered_cases(bench)
    samples = bench.choose(3000, 100)
    subset = Case(Plate(), {"method": "subset", "samples": samples, "target_cv": _ONE_PASS})
    records = bench.repeated(cases, _ICERED_RUNS) + bench.repeated([subset], _SUBSET_RUNS)
    rows = []
    for case, runs in zip([*cases, subset], records, strict=True):
        method = case.options.get("method", "icered")
        published = _PUBLISHED.get((method, case.options["samples"]), [None] * 6)
        columns = zip(_PUBLISHED_COLUMNS, published, strict=True)
        rows.append(
            {"method": method}
            | summarise(case, runs)
            | {f"paper_{name}": value for name, value in columns}
        )
    return rows


def ranks(bench: Bench) -> list[Row]:
    """The rank at each level of each of the table's runs."""
    cases = _icered_cases(bench)
    return [
        {"samples": case.options["samples"], "seed": seed, "level": level, "rank": rank}
        for case, runs in zip(cases, bench.repeated(cases, _ICERED_RUNS), strict=True)
        for seed, record in enumerate(runs, start=bench.seed)
        for level, rank in enumerate(record.ranks, start=1)
    ]


def terms(bench: Bench) -> list[Row]:
    """pf against the field's terms: by iCEred, and by lines, which can tell 500 terms from 868."""
    methods = {
        "icered": _icered_cases(bench)[0].options,
        "line": {"method": "line", "target_cv": bench.choose(0.02, 0.1)},
    }
    counts = bench.choose((25, 100, 500, 868), (25, 868))
    grid = [(method, count) for method in methods for count in counts]
    cases = [Case(Plate(count), methods[method]) for method, count in grid]
    records = bench.repeated(cases, _ICERED_RUNS)
    return [
        {"method": method, "terms": count} | summarise(case, runs)
        for (method, count), case, runs in zip(grid, cases, records, strict=True)
    ]


def _icered_cases(bench: Bench) -> list[Case]:
    options = {"preset": "paper", "target_cv": bench.choose(0.05, 0.3)}
    sizes = bench.choose((100, 250, 500), (50,))
    return [Case(Plate(), {**options, "samples": samples}) for samples in sizes]
