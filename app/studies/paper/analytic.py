"""The studies of the linear and the quadratic example, over the paper's values."""

from collections.abc import Sequence
from itertools import product

from scipy.special import ndtri

from app.studies.paper.bench import Bench, Case
from app.studies.paper.examples import Parabola
from app.studies.paper.records import Record
from app.studies.paper.summary import Row, summarise

_RUNS = 100
_LINEAR_INDEX, _QUADRATIC_INDEX = 3.5, 4.0
_LINEAR_DIMENSIONS, _QUADRATIC_DIMENSIONS = (2, 358, 1000), (2, 334, 1000)
_QUICK_DIMENSIONS = (2, 100)
_REFINED = {"preset": "paper"}
_UNREFINED = {"preset": "paper", "refinement": False}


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
