"""Each table and figure of the paper, as a function from a bench to its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

from scipy.special import ndtri

from app.studies.paper.bench import Bench, Case, Record, Row, summarise
from app.studies.paper.examples import Parabola, Plate
from app.support.errors import InputError, suggest

#: The paper's runs of each case: of iCEred on the plate, and of all else.
_ICERED_RUNS, _RUNS = 40, 100
_LINEAR_INDEX, _QUADRATIC_INDEX = 3.5, 4.0
_LINEAR_DIMENSIONS, _QUADRATIC_DIMENSIONS = (2, 358, 1000), (2, 334, 1000)
_QUICK_DIMENSIONS = (2, 100)
_REFINED = {"preset": "paper"}
_UNREFINED = {"preset": "paper", "refinement": False}
#: Any first pass of subset simulation meets this target, so no second one is made.
_ONE_PASS = 10.0

_COLUMNS = ("pf", "cv", "limit_state_calls", "gradient_calls", "levels", "final_rank")
#: The paper's table for the plate, by method and samples a level.
PUBLISHED: dict[tuple[str, int], Row] = {
    case: dict(zip(_COLUMNS, figures, strict=True))
    for case, figures in [
        (("icered", 100), (3.57e-6, 0.050, 2396, 675, 5.75, 3)),
        (("icered", 250), (3.60e-6, 0.046, 2416, 1612, 5.45, 4)),
        (("icered", 500), (3.62e-6, 0.043, 3685, 3037, 5.08, 4)),
        (("subset", 3000), (3.75e-6, 0.215, 16200, 0, 6, None)),
    ]
}


def linear_cv(bench: Bench) -> list[Row]:
    """iCEred without refinement, for both indicators and pf from 1e-1 to 1e-10."""
    grid = product(
        ("erf", "logistic"),
        bench.choose(_LINEAR_DIMENSIONS, _QUICK_DIMENSIONS),
        bench.choose((100, 250, 500, 1000), (100, 250)),
        bench.choose(range(1, 11), range(1, 11, 4)),
    )
    points = [
        (
            {"indicator": indicator, "dimension": dimension},
            Case(
                Parabola(dimension, round(float(-ndtri(10.0**-exponent)), 10)),
                {**_UNREFINED, "indicator": indicator, "samples": samples},
            ),
        )
        for indicator, dimension, samples, exponent in grid
    ]
    return _rows(bench, points)


def linear_dimension(bench: Bench) -> list[Row]:
    """CE, iCE and iCEred, all without refinement, as the dimension grows."""
    methods: dict[str, Row] = {
        "ce": {"method": "ce"},
        "ice": {"method": "ice"},
        "icered": _UNREFINED,
    }
    grid = product(
        methods,
        bench.choose((250, 1000, 2500), (250, 1000)),
        bench.choose((2, 5, 10, 20, 50, 100, 358, 1000), (2, 20, 100)),
    )
    points = [
        (
            {"method": method, "dimension": dimension},
            Case(
                Parabola(dimension, _LINEAR_INDEX),
                {**methods[method], "refinement": False, "samples": samples},
            ),
        )
        for method, samples, dimension in grid
    ]
    return _rows(bench, points)


def linear_calls(bench: Bench) -> list[Row]:
    """iCEred with refinement, against the size of a level."""
    return _calls(bench, _LINEAR_DIMENSIONS, _LINEAR_INDEX, [0.0])


def quadratic_calls(bench: Bench) -> list[Row]:
    """The same on the quadratic example, for both curvatures."""
    return _calls(bench, _QUADRATIC_DIMENSIONS, _QUADRATIC_INDEX, [5.0, 10.0])


def quadratic_eigenvalues(bench: Bench) -> list[Row]:
    """H's eigenvalues at the last level of single runs, but for those that are round-off."""
    return [
        {**labels, "number": number, "eigenvalue": eigenvalue}
        for labels, record in _subspaces(bench)
        for number, eigenvalue in enumerate(record.eigenvalues, start=1)
    ]


def quadratic_eigenvectors(bench: Bench) -> list[Row]:
    """The first two eigenvectors of the same runs."""
    return [
        {**labels, "number": number, "component": component, "value": value}
        for labels, record in _subspaces(bench)
        for number, vector in enumerate(record.eigenvectors, start=1)
        for component, value in enumerate(vector, start=1)
    ]


def plate_table(bench: Bench) -> list[Row]:
    """iCEred at each size of a level and single passes of subset simulation, beside the paper's."""
    cases = _icered_cases(bench)
    samples = bench.choose(3000, 100)
    subset = Case(Plate(), {"method": "subset", "samples": samples, "target_cv": _ONE_PASS})
    records = bench.repeated(cases, _ICERED_RUNS) + bench.repeated([subset], _RUNS)
    rows = []
    for case, runs in zip([*cases, subset], records, strict=True):
        method = case.options.get("method", "icered")
        published = PUBLISHED.get((method, case.options["samples"]), dict.fromkeys(_COLUMNS))
        rows.append(
            {"method": method}
            | summarise(case, runs)
            | {f"paper_{name}": value for name, value in published.items()}
        )
    return rows


def plate_ranks(bench: Bench) -> list[Row]:
    """The rank at each level of each of the table's runs."""
    cases = _icered_cases(bench)
    return [
        {"samples": case.options["samples"], "seed": seed, "level": level, "rank": rank}
        for case, runs in zip(cases, bench.repeated(cases, _ICERED_RUNS), strict=True)
        for seed, record in enumerate(runs, start=bench.seed)
        for level, rank in enumerate(record.ranks, start=1)
    ]


def plate_terms(bench: Bench) -> list[Row]:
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


@dataclass(frozen=True)
class Study:
    """What one table or figure shows, and the function that gives its rows."""

    shows: str
    compute: Callable[[Bench], list[Row]]


STUDIES = {
    "linear-cv": Study("cv against pf, by indicator, dimension and samples", linear_cv),
    "linear-dimension": Study("CE, iCE and iCEred against dimension", linear_dimension),
    "linear-calls": Study("calls and cv with refinement", linear_calls),
    "quadratic-eigenvalues": Study("eigenvalues of H", quadratic_eigenvalues),
    "quadratic-eigenvectors": Study("first two eigenvectors", quadratic_eigenvectors),
    "quadratic-calls": Study("calls and cv with refinement", quadratic_calls),
    "plate-table": Study("iCEred and subset simulation, beside the paper's", plate_table),
    "plate-ranks": Study("rank against level", plate_ranks),
    "plate-terms": Study("pf against the number of field terms", plate_terms),
}


def chosen_studies(names: Sequence[str]) -> list[str]:
    """The studies that `names` mean, each once. An example's name means all of its; none, all."""
    groups = {name: [name] for name in STUDIES}
    for name in STUDIES:
        groups.setdefault(name.partition("-")[0], []).append(name)
    for name in names:
        if name.lower() not in groups:
            raise InputError(f"{name!r} is not a result of the paper. {suggest(name, groups)}")
    return list(dict.fromkeys(each for name in names or STUDIES for each in groups[name.lower()]))


def _calls(
    bench: Bench, dimensions: Sequence[int], index: float, curvatures: Sequence[float]
) -> list[Row]:
    grid = product(
        curvatures,
        bench.choose(dimensions, _QUICK_DIMENSIONS),
        bench.choose((100, 250, 500, 1000, 2500, 5000), (100, 250, 1000)),
    )
    points = [
        (
            {"curvature": curvature, "dimension": dimension},
            Case(Parabola(dimension, index, curvature), {**_REFINED, "samples": samples}),
        )
        for curvature, dimension, samples in grid
    ]
    return _rows(bench, points)


def _subspaces(bench: Bench) -> list[tuple[Row, Record]]:
    dimensions = bench.choose(_QUADRATIC_DIMENSIONS, _QUICK_DIMENSIONS)
    grid = list(product(dimensions, bench.choose((100, 500, 1000), (100, 500))))
    cases = [
        Case(Parabola(dimension, _QUADRATIC_INDEX, 5.0), {**_UNREFINED, "samples": samples}, True)
        for dimension, samples in grid
    ]
    labels = [{"dimension": dimension, "samples": samples} for dimension, samples in grid]
    return list(zip(labels, bench.once(cases), strict=True))


def _rows(bench: Bench, points: Sequence[tuple[Row, Case]]) -> list[Row]:
    records = bench.repeated([case for _, case in points], _RUNS)
    return [
        labels | summarise(case, runs) for (labels, case), runs in zip(points, records, strict=True)
    ]


def _icered_cases(bench: Bench) -> list[Case]:
    options = {"preset": "paper", "target_cv": bench.choose(0.05, 0.3)}
    sizes = bench.choose((100, 250, 500), (50,))
    return [Case(Plate(), {**options, "samples": samples}) for samples in sizes]
