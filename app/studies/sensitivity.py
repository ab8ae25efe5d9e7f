"""The derivatives of pf by the inputs' means and standard deviations, and by the constants in g."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import log_ndtr

from app.inputs.random_inputs import RandomInputs
from app.reliability.evidence import Draws, Lines
from app.reliability.limit_state import Array
from app.studies.failures import Failures, conditional_mean, effective_size, one_sided_kernel
from app.studies.scores import Score, field_score, variable_score
from app.support.errors import InputError

if TYPE_CHECKING:
    from app.problem import BuiltProblem

#: The relative error of the quadratures and differences here, below which no error is claimed.
_FLOOR = 2e-3
_STEP = 1e-5


@dataclass(frozen=True)
class Sensitivity:
    """d(log pf)/d(parameter) at the parameter's `value`, and its standard error."""

    name: str
    parameter: str
    value: float
    rate: float
    error: float

    def to_dict(self, probability: float, cv: float) -> dict[str, Any]:
        """As it stands in the result. The error of pf adds in full: it has the same samples."""
        return {
            "name": self.name,
            "parameter": self.parameter,
            "value": self.value,
            "derivative": probability * self.rate,
            "standard_error": probability * (self.error + abs(self.rate) * max(cv, _FLOOR)),
            "elasticity": self.value * self.rate,
        }


def input_sensitivities(
    inputs: RandomInputs, failures: Sequence[Failures]
) -> Iterator[Sensitivity]:
    """For each variable and field, except where a parameter cannot be moved or scored."""
    marginals = {**inputs.variables, **{name: f.marginal for name, f in inputs.fields.items()}}
    for name, marginal in marginals.items():
        for parameter in marginal.parameters:
            try:
                score = (
                    field_score(inputs, name, parameter)
                    if name in inputs.fields
                    else variable_score(inputs, name, parameter, failures)
                )
            except InputError:  # The parameter is at the end of its range.
                continue
            if score:
                value = getattr(marginal, parameter)
                yield Sensitivity(name, parameter, value, *_mean_score(score, failures))


def constant_slopes(built: "BuiltProblem", failures: Sequence[Failures]) -> dict[str, list[Array]]:
    """dg/dc for each constant that only g uses: an array for each part, a number for each point.

    The points are the failed draws, or the lines' roots. The number is NaN where the responses
    are not known.
    """
    problem = built.problem
    states = [_state(built, sample) for sample in failures]
    slopes = {}
    for name in problem.g_constants:
        value = problem.constants[name]
        step = _STEP * (abs(value) or 1.0)
        try:
            higher, lower = (problem.g_with({name: value + side}) for side in (step, -step))
        except InputError:  # It is an index, or g does not exist on both sides of it.
            continue
        slopes[name] = [
            np.broadcast_to((higher.numeric(state) - lower.numeric(state)) / (2 * step), count)
            for state, count in states
        ]
    return slopes


def constant_sensitivity(
    name: str, value: float, slopes: Sequence[Array], failures: Sequence[Failures]
) -> Sensitivity | None:
    """Minus the mean of dg/dc on the surface g = 0, times the density of g there over pf."""
    width = _kernel_width(failures)
    if width == 0:  # g is flat at 0, and has no density there.
        return None
    by_part = {id(sample): np.nan_to_num(s) for sample, s in zip(failures, slopes, strict=True)}

    def totals(sample: Failures) -> Array:
        part, slope = sample.part, by_part[id(sample)]
        if isinstance(part, Lines):
            return -sample.totals(1.0) * slope * _line_densities(part)[: sample.count]
        return -sample.totals(slope * one_sided_kernel(-part.values[part.kept], width))

    return Sensitivity(name, "value", value, *conditional_mean(failures, totals))


def _mean_score(score: Score, failures: Sequence[Failures]) -> tuple[float, float]:
    rate, error = conditional_mean(
        failures, lambda sample: sample.totals(score.at(sample.points)), score.controls
    )
    if score.uncertain:
        bias = sum(sample.weights @ score.uncertain(sample.points) for sample in failures)
        error = math.hypot(error, bias)
    return rate, error


def _state(built: "BuiltProblem", sample: Failures) -> tuple[dict[str, Array], int]:
    """The values of g's names at a part's points, and the number of those."""
    part = sample.part
    if isinstance(part, Lines):
        roots = np.nan_to_num(part.roots[: sample.count], posinf=0.0, neginf=0.0)
        points = part.base_points[: sample.count] + roots[:, None] * part.direction
    else:
        points = part.points
    responses = np.full((len(points), len(built.response_names)), np.nan)
    if part.responses is not None and part.responses.shape[1] == responses.shape[1]:
        responses = part.responses[: len(points)]
    state = dict(zip(built.response_names, responses.T, strict=True))
    return built.inputs.variable_values(points) | state, len(points)


def _kernel_width(failures: Sequence[Failures]) -> float:
    """The failed draws' usual depth in g, narrowed as they grow in number."""
    drawn = [
        (s.weights, -s.part.values[s.part.kept]) for s in failures if isinstance(s.part, Draws)
    ]
    if not drawn:
        return math.inf
    weights, depths = (np.concatenate(column) for column in zip(*drawn, strict=True))
    median = np.quantile(depths, 0.5, weights=weights, method="inverted_cdf")
    return float(median / math.log(2) * min(1.2, (400 / effective_size(failures)) ** 0.2))


def _line_densities(lines: Lines) -> Array:
    """On each line, the density of g at 0 over the probability of failure; 0 with no root."""
    crossing = np.isfinite(lines.roots) & (lines.slopes < 0)
    roots, slopes = np.where(crossing, lines.roots, 0.0), np.where(crossing, lines.slopes, -np.inf)
    return np.exp(-0.5 * roots**2 - log_ndtr(-roots)) / (math.sqrt(2 * math.pi) * -slopes)
