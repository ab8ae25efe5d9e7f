"""OpenTURNS on the plate, driving the plain script with its adjoint gradient."""

from collections.abc import Iterator

import numpy as np

from benchmarks.speed import cases
from benchmarks.speed.estimates import tool_row
from benchmarks.speed.plain import PlainScript
from benchmarks.speed.timing import seconds
from benchmarks.tables import Row

TARGET_CV = 0.05


def openturns(turns: int) -> Iterator[Row]:
    """OpenTURNS: FORM with importance sampling, and with line sampling."""
    import openturns as ot

    script = PlainScript(cases.plate().build())
    methods = {
        "FORM and importance sampling": (_importance, 1),
        "FORM and line sampling": (_lines, turns),
    }
    for name, (method, runs) in methods.items():
        figures = []
        for seed in range(runs):
            ot.RandomGenerator.SetSeed(1 + seed)
            figures.append(_run(ot, script, method))
        yield tool_row(f"OpenTURNS {ot.__version__}: {name}", *np.transpose(figures))


def _run(ot, script: PlainScript, method) -> tuple[float, int, float, float]:
    """Seconds, calls, the probability and its cv."""
    calls, results = [], []

    def value(point):
        calls.append("value")
        return [script.value(np.array(point))]

    def gradient(point):
        calls.append("gradient")
        return script.gradient(np.array(point))[:, None]

    function = ot.PythonFunction(script.dimension, 1, value, gradient=gradient)
    # With ot.Normal(dimension), FORM spends half a minute on the correlation matrix.
    inputs = ot.JointDistribution([ot.Normal()] * script.dimension)
    output = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)
    time = seconds(lambda: results.append(method(ot, event, script.dimension)))
    return (
        time,
        len(calls),
        results[0].getProbabilityEstimate(),
        results[0].getCoefficientOfVariation(),
    )


def _design_point(ot, event, dimension):
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * dimension)
    solver.setMaximumAbsoluteError(1e-2)
    solver.setMaximumRelativeError(1e-2)
    solver.setMaximumResidualError(1e-2)
    solver.setMaximumConstraintError(1e-1)
    form = ot.FORM(solver, event)
    form.run()
    return form.getResult()


def _until_target(algorithm):
    algorithm.setMaximumOuterSampling(100_000)
    algorithm.setMaximumCoefficientOfVariation(TARGET_CV)
    algorithm.run()
    return algorithm.getResult()


def _importance(ot, event, dimension):
    return _until_target(ot.PostAnalyticalImportanceSampling(_design_point(ot, event, dimension)))


def _lines(ot, event, dimension):
    direction = _design_point(ot, event, dimension).getStandardSpaceDesignPoint()
    roots = ot.RiskyAndFast(ot.Brent(1e-3, 1e-3, 1e-3, 10), 8)
    algorithm = ot.LineSampling(event, direction, roots)
    # By default it turns towards the nearest root so far, which in 869 dimensions is mostly noise.
    algorithm.setAdaptiveImportantDirection(False)
    algorithm.setSearchOppositeDirection(False)
    return _until_target(algorithm)
