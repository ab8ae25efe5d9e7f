"""OpenTURNS on a calibration case, given the same values and gradients as icered."""

import numpy as np

from benchmarks.calibration.cases import Case
from benchmarks.calibration.scores import Outcome, standard_errors

TARGET_CV, MAX_CALLS = 0.05, 100_000


class _OverBudgetError(Exception):
    """Ends a method whose levels have no cap of their own."""


def run(method: str, case: Case, seed: int) -> Outcome:
    """One run. An exception or a missed target counts as a warning."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    model, calls = case.limit_state, 0

    def values(points):
        nonlocal calls
        calls += len(points)
        if calls > 2 * MAX_CALLS:
            raise _OverBudgetError
        return model.value(np.array(points))[:, None]

    def gradient(point):
        nonlocal calls
        calls += 1
        return model.gradient(np.array([point])).T

    function = ot.PythonFunction(model.dimension, 1, func_sample=values, gradient=gradient)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(model.dimension)))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)
    try:
        result = METHODS[method](ot, event, model.dimension)
        estimate, cv = result.getProbabilityEstimate(), result.getCoefficientOfVariation()
        half = result.getConfidenceLength(0.95) / 2
    except (RuntimeError, TypeError, ValueError, _OverBudgetError):
        return Outcome(0.0, False, np.inf, False, calls)
    return Outcome(
        ratio=estimate / case.probability,
        covered=abs(estimate - case.probability) <= half,
        errors=standard_errors(estimate, cv, case.probability),
        clean=cv > 0 and (cv <= TARGET_CV or method != "FORM and importance sampling"),
        calls=calls,
    )


def _importance(ot, event, dimension):
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * dimension)
    form = ot.FORM(solver, event)
    form.run()
    algorithm = ot.PostAnalyticalImportanceSampling(form.getResult())
    algorithm.setMaximumCoefficientOfVariation(TARGET_CV)
    return _finished(algorithm, MAX_CALLS)


def _subset(ot, event, dimension):
    return _finished(ot.SubsetSampling(event), 10_000)


def _cross_entropy(ot, event, dimension):
    return _finished(ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.3), 2000)


def _finished(algorithm, samples: int):
    algorithm.setBlockSize(100)
    algorithm.setMaximumOuterSampling(samples // 100)
    algorithm.run()
    return algorithm.getResult()


METHODS = {
    "FORM and importance sampling": _importance,
    "subset simulation, 10,000 a level": _subset,
    "cross-entropy, 2,000 a level": _cross_entropy,
}
