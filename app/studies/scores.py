"""Scores: how the log of the inputs' density moves with one distribution's mean or std.

The mean of a score over the failure domain is d(log pf)/d(parameter), so it needs no solve.
A change of the parameter acts like a flow of standard normal points with some velocity v, and its
score at u is v . u - div v.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from app.inputs.marginal import POSITIVE_KINDS, Marginal
from app.inputs.nataf import Copula, fit_copula
from app.inputs.random_inputs import RandomInputs
from app.reliability.evidence import Lines
from app.reliability.limit_state import Array
from app.studies.failures import Failures, effective_size, one_sided_kernel

_STEP = 1e-4
_GRID = np.linspace(-16, 16, 641)
# So far out, the flow of probability has died away, unless an end of the distribution moves with
# a density at it.
_NEAR_THE_ENDS = np.array([-6.0, 6.0])


@dataclass(frozen=True)
class Score:
    """One parameter's score.

    Attributes:
        at: From points (k, d) to its values (k,).
        controls: Functions of lines' base points, of prior mean 0, that explain most of its noise.
        uncertain: A part of the score that is only approximate, scaled by its relative error.
    """

    at: Callable[[Array], Array]
    controls: Callable[[Lines], Array]
    uncertain: Callable[[Array], Array] | None = None


def variable_score(
    inputs: RandomInputs, name: str, parameter: str, failures: Sequence[Failures]
) -> Score | None:
    """For a vector, the parameter of all entries moves.

    None where it moves an end with a density at it, but for an independent uniform variable.
    """
    marginal, block = inputs.variables[name], inputs.slices[name]
    correlated = name in inputs.copula.names

    def images(points: Array) -> Array:
        if correlated:
            return inputs.normal_images(points)[name][:, None]
        return points[:, block]

    def controls(lines: Lines) -> Array:
        return _controls(images(lines.base_points), images(lines.direction[None])[0], 1.0)

    if marginal.kind == "uniform":
        at_bounds = None if correlated else _uniform_score(marginal, parameter, failures, block)
        return at_bounds and Score(at_bounds, controls)
    flux = _velocity(marginal, parameter, _NEAR_THE_ENDS) * np.exp(-(_NEAR_THE_ENDS**2) / 2)
    if marginal.form and np.abs(flux).max() * marginal.std > 0.03:
        return None
    speeds = _velocity(marginal, parameter, _GRID)
    rates = np.gradient(speeds, _GRID)
    coupling = _coupling(inputs, inputs.copula, name, parameter) if correlated else None

    def at(points: Array) -> Array:
        z = images(points)
        speed, divergence = np.interp(z, _GRID, speeds), np.interp(z, _GRID, rates).sum(axis=1)
        if coupling is None:
            return np.sum(speed * z, axis=1) - divergence
        (pull, flow), own = coupling, points[:, inputs.correlated]
        mixing = np.sum(own * (own @ flow.T), axis=1) - np.trace(flow)
        return speed[:, 0] * (own @ pull) - divergence + mixing

    return Score(at, controls)


def field_score(inputs: RandomInputs, name: str, parameter: str) -> Score:
    """The parameter shifts and stretches the Gaussian field: all that it does to a (log)normal one.

    The shift is the expansion's best match to a constant. What that misses, and what is not a
    shift or a stretch, goes into the standard error.
    """
    field, block = inputs.fields[name], inputs.slices[name]
    constant, missed = field.expansion.shift, field.expansion.missed
    spread = math.sqrt(field.eigenvalues.sum())
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    weights /= weights.sum()
    speeds = _velocity(field.marginal, parameter, nodes * spread)
    shift, slope = weights @ speeds, weights @ (speeds * nodes)
    rest = weights @ (speeds - shift - slope * nodes) ** 2
    copula = fit_copula({each: inputs.marginals[each] for each in field.group}, inputs.correlations)
    pull, flow = _coupling(inputs, copula, name, parameter) if copula.names else (np.ones(1), 0.0)
    flow = flow + slope / spread * np.outer(pull, field.factor[field.index])

    def coefficients(points: Array) -> Array:
        return np.stack([points[:, inputs.slices[other]] for other in field.group], axis=1)

    def at(points: Array) -> Array:
        own = coefficients(points)
        mixing = np.einsum("nik,nik->n", own, flow @ own) - field.terms * np.trace(flow)
        measured = field.kriging.score_change(own, shift * pull, flow) if field.kriging else 0.0
        return shift * (own @ constant @ pull) + mixing + measured

    error = math.sqrt(missed * shift**2 + rest)
    return Score(
        at,
        lambda lines: _controls(lines.base_points[:, block], lines.direction[block], constant),
        lambda points: error * (coefficients(points) @ constant @ pull),
    )


def _moved(marginal: Marginal, parameter: str) -> tuple[Marginal, Marginal, float]:
    """The distribution with the parameter a little higher, a little lower, and their distance."""
    step = _STEP * marginal.std
    if marginal.kind in POSITIVE_KINDS:
        step = min(step, _STEP * (marginal.mean - marginal.location))
    mean, std = (step, 0.0) if parameter == "mean" else (0.0, step)
    return (
        marginal.with_moments(marginal.mean + mean, marginal.std + std),
        marginal.with_moments(marginal.mean - mean, marginal.std - std),
        2 * step,
    )


def _velocity(marginal: Marginal, parameter: str, z: Array) -> Array:
    """The change of z that moves the value as much as a unit change of the parameter does."""
    higher, lower, distance = _moved(marginal, parameter)
    with np.errstate(all="ignore"):
        speeds = (higher.from_normal(z) - lower.from_normal(z)) / distance / marginal.derivative(z)
    return np.nan_to_num(speeds, posinf=0.0, neginf=0.0)


def _coupling(
    inputs: RandomInputs, copula: Copula, name: str, parameter: str
) -> tuple[Array, Array]:
    """The velocity of the coordinates of a copula's inputs, in two parts.

    Returns:
        The one that adds 1 to the normal image of `name` alone, (q,); and the matrix that gives
        the one by which Nataf's factor follows the parameter, (q, q).
    """
    *moved, distance = _moved(inputs.marginals[name], parameter)
    pairs = [each for each in inputs.correlations if name in each.between]
    above, below = (copula.refitted(inputs.marginals | {name: each}, pairs) for each in moved)
    inverse = np.linalg.inv(copula.factor)
    return inverse[:, copula.names.index(name)], inverse @ (above.factor - below.factor) / distance


def _uniform_score(
    marginal: Marginal, parameter: str, failures: Sequence[Failures], block: slice
) -> Callable[[Array], Array]:
    """Here the bounds move, so what counts is the density of failures at each of them."""
    gaps = np.concatenate([ndtr(-np.abs(sample.points[:, block])) for sample in failures])
    weights = np.concatenate([sample.weights for sample in failures])
    # Where failures crowd at a bound, the kernel must be as narrow as they are.
    width = 2 * float(weights @ gaps.mean(axis=1)) * min(1, (400 / effective_size(failures)) ** 0.2)
    lower_speed, upper_speed = (1.0, 1.0) if parameter == "mean" else (-math.sqrt(3), math.sqrt(3))

    def at(points: Array) -> Array:
        z = points[:, block]
        upper, lower = (one_sided_kernel(ndtr(side), width) - 1 for side in (-z, z))
        gained = np.sum(upper_speed * upper - lower_speed * lower, axis=1)
        return gained / (marginal.upper - marginal.lower)

    return at


def _controls(base_points: Array, direction: Array, pattern: Array | float) -> Array:
    """From one input's standard normal values at base points (n, k), and in the direction (k,)."""
    squares = np.einsum("ij,ij->i", base_points, base_points) - (
        len(direction) - direction @ direction
    )
    return np.column_stack(
        [np.sum(base_points * pattern, axis=1), base_points @ direction, squares]
    )
