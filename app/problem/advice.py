"""What is valid in a problem, but is probably not what its author meant."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from app.inputs import Marginal, RandomField, RandomInputs
from app.inputs.marginal import POSITIVE_KINDS
from app.mesh import MeshData
from app.problem.fields import layer_cells
from app.problem.formula import COORDINATES
from app.problem.spec import ProblemSpec
from app.problem.value_types import Table
from app.reliability.limit_state import Array
from app.reliability.result import Doubt

if TYPE_CHECKING:
    from app.fem.model import Model

_SIGNED = ("displacement-", "stress-", "gradient-", "flux-")
_LOW_SHARE = 0.8
# Few things scatter more than a soil's permeability, or less than this unless they are dimensions.
_LARGEST_CV, _LEAST_CV = 3.0, 1e-3
# Beyond these lie no value in SI units, and hardly a material's Weibull modulus.
_LARGEST_LOGARITHM, _LARGEST_SHAPE = 60, 100
# In standard deviations. Among a thousand sound measurements, one is so far out once in 150 times.
_GREATEST_SURPRISE = 4.5
# In standard deviations: this far out, a value is in a tail.
_FAR = 2.0
# A field whose length is this many times its region's is all but one random variable.
_LONGEST = 100
# Beside the greatest size of a quantity, this share of it counts as 0.
_NEXT_TO_NOTHING = 0.02


def usage_notes(problem: ProblemSpec, responses: tuple[str, ...]) -> Iterator[str]:
    """Notes on what is declared but has no effect on g."""
    used = problem.g.names | problem.g.constants | problem.model_names
    for table in ("constants", "variables", "fields"):
        unused = [name for name in problem.document.get(table, ()) if name not in used]
        if unused:
            more = ", ..." if len(unused) > 10 else ""
            yield f"No formula uses these {table}: {', '.join(unused[:10])}{more}."
    if responses and problem.g.names.isdisjoint(responses):
        yield "g uses no response, so the model has no effect on it."


def input_findings(
    problem: ProblemSpec, inputs: RandomInputs, mesh: MeshData | None
) -> tuple[list[Doubt], list[str]]:
    """Warnings and notes on inputs that are valid, but are probably not what was meant."""
    doubts, notes = [], []
    for kind in ("variables", "fields"):
        for name, table in problem.document.get(kind, {}).items():
            key, cv = f"{kind}.{name}", table.get("cv", 0)
            if cv >= 1:
                finding = (
                    f"{key} has cv = {cv:g}, a standard deviation of {cv:g} times its mean. "
                    f"If {cv:g}% was meant, write cv = {cv / 100:g}."
                )
                if cv > (_LARGEST_CV if table["distribution"] in POSITIVE_KINDS else 1):
                    doubts.append(Doubt("suspect-input", finding))
                else:
                    notes.append(finding)
            notes += _distribution_notes(key, table, inputs.marginals[name])
    if mesh is not None and problem.model_spec is not None:
        for name, field in inputs.fields.items():
            layer = replace(mesh, cells=mesh.cells[layer_cells(mesh, problem.layers.get(name))])
            notes += _field_notes(name, field, layer, problem.model_spec.mesh.order)
            notes += _measurement_notes(name, field)
            doubts += _measurement_doubts(problem, name, field)
    return doubts, notes


def model_findings(problem: ProblemSpec, model: "Model") -> tuple[list[Doubt], list[str]]:
    """Warnings and notes on formulas and responses that may not give what they seem to."""
    doubts, notes = [], []
    for key, formula in problem.formulas.items():
        if any(names & {*COORDINATES} and names - {*COORDINATES} for names in formula.compared):
            message = (
                f"{key} = {formula.text} jumps at a place that is random. The model sees that "
                "place move only in steps, from one point of a cell to the next, and with no "
                "gradient. Blend the sides over a cell or two, as with tanh((y - depth) / width)."
            )
            doubts.append(Doubt("place", message))
    assert problem.model_spec is not None
    takes_size = any(step.operation == "abs" for step in getattr(problem.g, "program", ()))
    for response in problem.model_spec.responses:
        is_signed = (response.quantity or "").startswith(_SIGNED) and not response.pointwise
        if not is_signed or response.reduce not in ("max", "min"):
            continue
        sign, other = (1, "min") if response.reduce == "max" else (-1, "max")
        values = sign * model.median_values[model.evaluation[response.name].columns]
        least = _NEXT_TO_NOTHING * np.abs(values).max()
        if values.max() < least < np.ptp(values):
            finding = (
                f"{response.key} is the {response.reduce} of signed values, "
                f"{sign * values.max():.3g} at the median inputs. The greatest in size is "
                f'{sign * values.min():.3g}: for that, write reduce = "{other}".'
            )
            if takes_size or values.max() > -least:
                doubts.append(Doubt("suspect-input", finding))
            else:
                notes.append(finding)
    return doubts, notes


def tail_notes(inputs: RandomInputs, point: Array) -> Iterator[str]:
    """Notes on variables that a failure point (d,) finds in a tail not made for that."""
    for name, images in inputs.normal_images(point[None]).items():
        marginal, least = inputs.variables[name], images.min()
        if (marginal.kind == "gumbel" and least < -_FAR) or (
            marginal.kind == "gumbel-min" and images.max() > _FAR
        ):
            side, other = ("low", "gumbel-min") if marginal.kind == "gumbel" else ("high", "gumbel")
            yield (
                f"Failure comes with {side} values of {name}, where the {marginal.kind} "
                f"distribution is very thin. For extremes on that side, use {other}."
            )
        elif (
            marginal.kind == "normal"
            and marginal.from_normal(least) < 0 < marginal.mean - _FAR * marginal.std
        ):
            yield (
                f"At the likeliest failure, {name} is negative. If it cannot be, use a lognormal "
                "distribution, or a `lower` bound."
            )


def _distribution_notes(key: str, table: Table, marginal: Marginal) -> Iterator[str]:
    std = table.get("std", math.inf)
    least_cv = _LEAST_CV if marginal.kind != "normal" else _LEAST_CV / 100
    if 0.01 <= std < 1 and std < least_cv * abs(marginal.mean):
        yield (
            f"{key} has std = {std:g} beside a mean of {marginal.mean:g}, so it hardly varies. If "
            f"that is a share of the mean, write cv = {std:g}."
        )
    if abs(table.get("log_mean", 0)) > _LARGEST_LOGARITHM:
        yield (
            f"{key} has the mean {marginal.mean:.3g}. If {table['log_mean']:g} is that of the "
            "value itself and not of its logarithm, give `mean`."
        )
    shape = table.get("shape", 0) if marginal.kind == "weibull" else 0
    if shape > max(_LARGEST_SHAPE, table.get("scale", 0)):
        yield f"{key} hardly varies with so large a `shape`. Is it swapped with `scale`?"
    parameters = table.get("parameters", {})
    if marginal.kind == "lognormal" and parameters.get("loc") and parameters.get("scale", 1) == 1:
        yield (
            f"{key} starts at loc = {parameters['loc']:g}, which is not the mean of its logarithm. "
            "In SciPy's lognorm, that is log(scale)."
        )
    if marginal.is_truncated and "mean" in table:
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        values = marginal.from_normal(nodes)
        mean = np.average(values, weights=weights)
        std = math.hypot(*(values - mean) * np.sqrt(weights / weights.sum()))
        if max(abs(mean - marginal.mean), abs(std - marginal.std)) > 0.1 * marginal.std:
            start = " To start it at a value, give `location`." * (marginal.kind in POSITIVE_KINDS)
            yield (
                f"Truncated, {key} has the mean {mean:.4g} and the std {std:.3g}: those that are "
                f"given are from before the cut.{start}"
            )


def _measurement_doubts(problem: ProblemSpec, name: str, field: RandomField) -> Iterator[Doubt]:
    """A value far from what the others predict makes the field swing wildly around it."""
    if field.kriging is None or field.spec.measurements is None:
        return
    own = field.kriging.owners == field.index
    surprises = np.abs(field.kriging.innovations * (field.kriging.noise < 1))[own]
    if surprises.max() > _GREATEST_SURPRISE:
        yield Doubt(
            "suspect-input",
            f"Line {field.spec.measurements.lines[surprises.argmax()]} of "
            f"{problem.measurement_files[name].name} lies {surprises.max():.3g} standard "
            f"deviations from what field {name} and the measurements before it predict. Check the "
            "value, give it an `error`, or use a shorter `length` or a rougher kernel.",
        )


def _measurement_notes(name: str, field: RandomField) -> Iterator[str]:
    spec, share = field.spec, field.variance_share
    if field.kriging and spec.truncation.terms is None and share < spec.truncation.variance - 1e-3:
        yield (
            f"The {field.terms:,} terms of field {name} hold {share:.1%} of the variance that the "
            f"measurements leave, not {spec.truncation.variance:.1%}. For more, give `terms`."
        )
    if spec.measurements:
        z, noise = spec.measurements.of_gaussian(field.marginal)
        z, reach = z[noise < 1], 2 * np.sqrt(noise[noise < 1])
        bends = np.log(field.marginal.derivative(z + reach) / field.marginal.derivative(z - reach))
        if np.abs(bends).max(initial=0) > math.log(2):
            yield (
                f"Field {name} is far from normal over the range of its measurements' errors, so "
                "near them its tails are only roughly right."
            )


def _field_notes(name: str, field: RandomField, mesh: MeshData, order: int) -> Iterator[str]:
    """Notes on a field that its terms, its quadrature or the mesh do not resolve."""
    spec, share = field.spec, field.variance_share
    if field.kriging is None and spec.truncation.count(field.eigenvalues) is None:
        yield (
            f"Field {name} keeps {field.terms:,} terms, which hold {share:.4%} of its variance. "
            "The other eigenvalues were dropped: round-off made them zero or negative."
        )
    if field.expansion.realised < field.eigenvalues.sum() - 0.03:
        yield (
            f"The box of field {name} has too few points for its correlation length: between them, "
            f"the terms hold about {field.expansion.realised:.0%} of the variance, not "
            f"{field.eigenvalues.sum():.0%}. Raise `points`."
        )
    elif share < _LOW_SHARE:
        yield (
            f"The {field.terms:,} terms of field {name} hold only {share:.0%} of its variance, "
            "which tends to make pf too low. The check of mesh and terms shows by how much."
        )
    if 0 < abs(spec.angle) < math.pi and round(spec.angle, 1) != spec.angle:
        degrees = math.degrees(spec.angle)
        yield (
            f"Field {name} is turned by {spec.angle:g} degrees. If radians were meant, write "
            f"angle = {degrees:.4g}."
        )
    corners = field.scaled(mesh.points)[mesh.vertices]
    if np.ptp(corners, axis=(0, 1)).max() < 1 / _LONGEST:
        yield (
            f"Field {name} is nearly the same everywhere: its `length` is over {_LONGEST} times "
            "the size of its region. Check the unit."
        )
    widths = np.ptp(corners, axis=1)
    sizes = widths.prod(axis=1)
    if sizes[widths.max(axis=1) > order * (1 + 1e-6)].sum() > 0.25 * sizes.sum():
        yield (
            f"The mesh is too coarse for field {name}: cells are up to {widths.max():.2g} "
            "correlation lengths wide. Refine it, or check the unit of `length`."
        )
