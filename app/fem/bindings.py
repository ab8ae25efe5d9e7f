"""From a sample's random inputs to a model's coefficients, and back by the chain rule."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from app.fem.points import Coefficient, entries, label_points
from app.fem.spec import Limits, ModelSpec
from app.mesh.data import Indices, format_point
from app.mesh.spec import Array, Expression
from app.support.errors import InputError

#: One value of each input: shape () for a scalar, (size,) for a vector, (p,) for a field.
type Sample = Mapping[str, Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Binding:
    """A formula whose values at `points` (p, dimension) fill these `rows` of a `coefficient`.

    A formula that is only the name of a vector fills a row with each of its entries.
    """

    key: str
    expression: Expression
    coefficient: Coefficient
    rows: Indices
    points: Array
    limits: Limits = field(default_factory=Limits)


class _Selection(NamedTuple):
    """A field's point for each row, and the sparse matrix that sums the rows at each point."""

    indices: Indices
    transposed: Any


@dataclass(frozen=True)
class Slope:
    """The derivative of a binding's rows by the input `name`: `factors` times `selection`.

    Attributes:
        factors: Dense, shape (rows, size) for a variable and (rows, 1) for a field; or a single
            row, if it is the same in all.
        selection: For a field; None for a variable.
    """

    binding: Binding
    name: str
    factors: Array
    selection: _Selection | None

    def push(self, changes: Array) -> Array:
        """From changes of the input (entries, k) to those of the rows, (rows, k)."""
        if self.selection is None:
            return self.factors @ changes
        return self.factors * changes[self.selection.indices]

    def pull(self, sensitivities: Array) -> Array:
        """From sensitivities to the rows (rows, k) to those to the input, (entries, k)."""
        if self.selection is None and len(self.factors) == 1:
            return self.factors.T * sensitivities.sum(axis=0)
        if self.selection is None:
            return self.factors.T @ sensitivities
        return self.selection.transposed @ (self.factors * sensitivities)


class Bindings:
    """All formulas of a model. Those that are not random are evaluated once, here.

    Attributes:
        random: The others.
        field_points: The distinct points at which each field is needed.

    Raises:
        InputError: If `checked`, and a value makes no physical sense at the median.
    """

    def __init__(
        self, spec: ModelSpec, bindings: Sequence[Binding], dimension: int, *, checked: bool = True
    ):
        self._spec = spec
        self.random = [binding for binding in bindings if is_random(spec, binding.expression)]
        self._filled = [binding for binding in self.random if len(binding.rows)]
        self._selections: dict[tuple[Binding, str], _Selection] = {}
        self.field_points = {name: self._gather(name, dimension) for name in spec.fields}
        for binding in bindings:
            values = value_at_median(spec, binding.expression, binding.points, binding.key)
            if checked:
                _require_within(binding, values)
            entries(binding.coefficient)[binding.rows] = values

    def assign(self, sample: Sample) -> bool:
        """Fill the coefficients, and tell whether all values make physical sense."""
        valid = True
        for binding in self._filled:
            values = _evaluate(binding.expression, self._arguments(binding, sample))
            entries(binding.coefficient)[binding.rows] = values.ravel()
            limits = binding.limits
            valid &= bool(limits.lower < values.min() and values.max() < limits.upper)
        return valid

    def admits(self, sample: Sample, changed: Sample, count: int) -> np.ndarray:
        """Whether each of `count` changes of variables, which only scale formulas, makes sense."""
        valid = np.ones(count, dtype=bool)
        for binding in self._filled:
            names, limits = binding.expression.names, binding.limits
            if not names.isdisjoint(changed):
                row = np.abs(entries(binding.coefficient)[binding.rows]).argmax()
                arguments = {
                    name: changed[name] if name in changed else values[[row % len(values)] * count]
                    for name, values in self._arguments(binding, sample).items()
                }
                values = _evaluate(binding.expression, arguments).reshape(count, -1)
                valid &= ((limits.lower < values) & (values < limits.upper)).all(axis=1)
        return valid

    def slopes(self, sample: Sample) -> Iterator[Slope]:
        """The derivatives of all rows by all inputs."""
        for binding in self._filled:
            arguments = self._arguments(binding, sample)
            name = binding.expression.text
            if name not in arguments:
                partials = binding.expression.partials(arguments)
            elif self._spec.variables.get(name):
                partials = {name: np.eye(arguments[name].shape[1])}
            else:
                partials = {name: np.ones(1)}
            for name in sorted(partials.keys() & sample.keys()):
                factors = partials[name].reshape(len(partials[name]), -1)
                yield Slope(binding, name, factors, self._selections.get((binding, name)))

    def _arguments(self, binding: Binding, sample: Sample) -> dict[str, Array]:
        fields = {
            name: sample[name][self._selections[binding, name].indices]
            for name in binding.expression.names.intersection(self.field_points)
        }
        return _arguments(self._spec, binding.expression, {**sample, **fields}, binding.points)

    def _gather(self, name: str, dimension: int) -> Array:
        users = [binding for binding in self.random if name in binding.expression.names]
        points = np.concatenate([np.empty((0, dimension)), *(user.points for user in users)])
        labels, first = label_points(points)
        for user in users:
            own, labels = np.split(labels, [len(user.points)])
            pattern = (np.ones(len(own)), own, np.arange(len(own) + 1))
            sums = sparse.csc_array(pattern, (len(first), len(own)))
            self._selections[user, name] = _Selection(own, sums)
        return points[first]


def assign_at_nodes(
    spec: ModelSpec, bindings: Sequence[Binding], nodes: Array, sample: Sample
) -> None:
    """Fill coefficients whose points are among the `nodes`, at which the sample has its fields."""
    bound = Bindings(spec, bindings, nodes.shape[1], checked=False)
    fields = {}
    for name, points in bound.field_points.items():
        labels, first = label_points(np.concatenate([nodes, points]))
        fields[name] = sample[name][first[labels[len(nodes) :]]]
    bound.assign({**sample, **fields})


def is_random(spec: ModelSpec, expression: Expression) -> bool:
    """Whether a formula uses a random variable or field."""
    return any(name in spec.variables or name in spec.fields for name in expression.names)


def median_sample(spec: ModelSpec, field_points: Mapping[str, Array]) -> dict[str, Array]:
    """Every input at its median."""
    shapes = {name: () if size is None else (size,) for name, size in spec.variables.items()}
    shapes |= {name: (len(points),) for name, points in field_points.items()}
    return {name: np.full(shape, spec.medians[name], float) for name, shape in shapes.items()}


def spread_of(spec: ModelSpec, name: str) -> float:
    """How far an input moves from its median in a typical sample."""
    return spec.spreads.get(name) or abs(spec.medians[name]) / 10 or 1.0


def value_at_median(spec: ModelSpec, expression: Expression, points: Array, key: str) -> Array:
    """A formula's values at `points`, shape (p,), with every input at its median."""
    axes = "xyz"[: points.shape[1]]
    if unknown := sorted(expression.names.difference(axes, spec.variables, spec.fields)):
        raise InputError(f"the mesh is {len(axes)}D, and has no coordinate {unknown[0]}.", key)
    if not len(points):
        return np.empty(0)
    median = median_sample(spec, dict.fromkeys(spec.fields, points))
    values = _evaluate(expression, _arguments(spec, expression, median, points))
    return np.broadcast_to(values.ravel(), len(points))


def _evaluate(expression: Expression, arguments: Mapping[str, Array]) -> Array:
    """A formula that is only a name is not run."""
    values = arguments.get(expression.text)
    return expression.numeric(arguments) if values is None else values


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
