"""Limit states with known answers, and a short way to run a method on one."""

import numpy as np

from app.reliability.estimation import run_method
from app.reliability.limit_state import LimitState
from app.reliability.methods import choose_method

APPROXIMATE = ("form", "sorm")
#: "paper" stands for the preset. The default iCEred has tests of its own.
SAMPLING = ("paper", "ice", "ce", "subset", "mc", "is", "line")
ALL = (*SAMPLING, *APPROXIMATE)


def model(dimension, g):
    """A limit state from a function of one array a variable, with central differences."""

    def value(points):
        with np.errstate(invalid="ignore"):
            return g(*points.T) + np.zeros(len(points))

    def gradient(points):
        steps = 1e-6 * np.eye(dimension)
        return np.column_stack([(value(points + h) - value(points - h)) / 2e-6 for h in steps])

    return LimitState(dimension, value, gradient)


def run(limit_state, method, seed=1, **options):
    named = {"preset": "paper"} if method == "paper" else {"method": method}
    return run_method(limit_state, choose_method({**named, "seed": seed, **options}))


def codes(result):
    return [doubt.code for doubt in result.warnings]


def errors_off(result, exact):
    """How many of its own standard errors an estimate is from the answer; 1% each for FORM."""
    return abs(np.log(result.failure_probability / exact)) / (result.cv or 0.01)


def mean_and_error(results):
    """The mean of the estimates, where none counts as 0, and its standard error."""
    estimates = np.array([result.failure_probability or 0.0 for result in results])
    return estimates.mean(), estimates.std(ddof=1) / np.sqrt(len(estimates))
