"""From a sample's random inputs to the numbers in a model's arrays, and back by the chain rule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from app.fem.spec import ModelSpec
from app.mesh.data import Indices, format_point
from app.mesh.spec import Array, Expression
from app.support.errors import InputError

#: One value of each input: shape () for a scalar, (size,) for a vector, (p,) for a field.
type Sample = Mapping[str, Array]


@dataclass(frozen=True)
class Limits:
    """The open interval of the values that make physical sense, and how to say it."""

    lower: float = -np.inf
    upper: float = np.inf
    wording: str = "a finite number"


POSITIVE = Limits(0.0, np.inf, "positive")
NOT_NEGATIVE = Limits(-np.finfo(float).tiny, np.inf, "zero or positive")


@dataclass(frozen=True, kw_only=True, eq=False)
class Binding:
    """A formula whose values at `points` (p, dimension) fill ``values[rows]``.

    Attributes:
        sensitivities: The response's derivatives by `values`, filled by the adjoint.
    """

    key: str
    expression: Expression
    points: Array
    values: Array
    sensitivities: Array
    rows: Indices
    limits: Limits = Limits()


class Bindings:
    """All formulas of a model. Those that are not random are evaluated once, here.

    Attributes:
        field_points: The distinct points at which each field is needed.

    Raises:
        InputError: If `checked`, and a value makes no physical sense at the median.
    """

    def __init__(
        self, spec: ModelSpec, bindings: Sequence[Binding], dimension: int, *, checked: bool = True
    ):
        self._spec = spec
        self._random = [binding for binding in bindings if is_random(spec, binding.expression)]
        self._indices: dict[tuple[Binding, str], Indices] = {}
        self.field_points = {name: self._gather(name, dimension) for name in spec.fields}
        for binding in bindings:
            values = value_at_median(spec, binding.expression, binding.points, binding.key)
            if checked:
                _require_within(binding, values)
            binding.values[binding.rows] = values

    def assign(self, sample: Sample) -> bool:
        """Fill the arrays, and tell whether all values make physical sense."""
        valid = True
        for binding in self._random:
            if not len(binding.rows):
                continue
            arguments = self._arguments(binding, sample)
            values = arguments.get(binding.expression.text)
            if values is None:
                values = binding.expression.numeric(arguments)
            binding.values[binding.rows] = values.ravel()
            limits = binding.limits
            valid &= bool(limits.lower < values.min() and values.max() < limits.upper)
        return valid

    def gradient(self, sample: Sample) -> dict[str, Array]:
        """This rank's part of the derivatives by the inputs, from those by the arrays."""
        gradient = {name: np.zeros(np.shape(values)) for name, values in sample.items()}
        for binding in self._random:
            if not len(binding.rows):
                continue
            arguments = self._arguments(binding, sample)
            weights = binding.sensitivities[binding.rows]
            if binding.expression.text in arguments:
                partials = {name: np.ones(values.shape) for name, values in arguments.items()}
            else:
                partials = binding.expression.partials(arguments)
            for name in partials.keys() & gradient.keys():
                partial = partials[name]
                if name in self.field_points:
                    indices = self._indices[binding, name]
                    gradient[name] += np.bincount(indices, weights * partial, len(gradient[name]))
                else:
                    gradient[name] += (weights if len(partial) > 1 else [weights.sum()]) @ partial
        return gradient

    def _arguments(self, binding: Binding, sample: Sample) -> dict[str, Array]:
        fields = {
            name: sample[name][self._indices[binding, name]]
            for name in binding.expression.names.intersection(self.field_points)
        }
        return _arguments(self._spec, binding.expression, {**sample, **fields}, binding.points)

    def _gather(self, field: str, dimension: int) -> Array:
        users = [binding for binding in self._random if field in binding.expression.names]
        points = np.concatenate([np.empty((0, dimension)), *(user.points for user in users)])
        labels, first = label_points(points)
        for user in users:
            self._indices[user, field], labels = np.split(labels, [len(user.points)])
        return points[first]


def is_random(spec: ModelSpec, expression: Expression) -> bool:
    """Whether a formula uses a random variable or field."""
    return any(name in spec.variables or name in spec.fields for name in expression.names)


def median_sample(spec: ModelSpec, field_points: Mapping[str, Array]) -> dict[str, Array]:
    """Every input at its median."""
    shapes = {name: () if size is None else (size,) for name, size in spec.variables.items()}
    shapes |= {name: (len(points),) for name, points in field_points.items()}
    return {name: np.full(shape, spec.medians[name], float) for name, shape in shapes.items()}


def value_at_median(spec: ModelSpec, expression: Expression, points: Array, key: str) -> Array:
    """A formula's values at `points`, shape (p,), with every input at its median."""
    axes = "xyz"[: points.shape[1]]
    if unknown := sorted(expression.names.difference(axes, spec.variables, spec.fields)):
        raise InputError(f"the mesh is {len(axes)}D, and has no coordinate {unknown[0]}.", key)
    if not len(points):
        return np.empty(0)
    median = median_sample(spec, dict.fromkeys(spec.fields, points))
    values = expression.numeric(_arguments(spec, expression, median, points))
    return np.broadcast_to(values, len(points))


def label_points(points: Array) -> tuple[Indices, Indices]:
    """Number the distinct points in order of appearance: each row's label, each label's row."""
    order = np.lexsort(points.T)
    new = np.ones(len(points), dtype=bool)
    new[1:] = np.diff(points[order], axis=0).any(axis=1)
    leaders = np.empty(len(points), dtype=np.int64)
    leaders[order] = order[new][np.cumsum(new) - 1]
    first, labels = np.unique(leaders, return_inverse=True)
    return labels, first


def _arguments(
    spec: ModelSpec, expression: Expression, sample: Sample, points: Array
) -> dict[str, Array]:
    """A row for each point, or a single row if the formula is the same at all of them."""
    uniform = expression.names <= spec.variables.keys()
    arguments = {}
    for name in expression.names:
        if name in spec.variables:
            row = sample[name][None]
            arguments[name] = (
                row if uniform else np.broadcast_to(row, (len(points), *row.shape[1:]))
            )
        else:
            arguments[name] = sample[name] if name in spec.fields else points[:, "xyz".index(name)]
    return arguments


def _require_within(binding: Binding, values: Array) -> None:
    limits = binding.limits
    wrong = np.flatnonzero(~((limits.lower < values) & (values < limits.upper)))
    if not len(wrong):
        return
    found = f"is {values[wrong[0]]:.6g}"
    if binding.expression.names:
        where = format_point(binding.points[wrong[0]])
        found = f"`{binding.expression.text}` {found} at {where}, with every input at its median"
    raise InputError(f"must be {limits.wording}, and {found}.", binding.key)
