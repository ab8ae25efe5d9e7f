"""A limit state that the user wrote as a Python function of the variables, in their own units."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.inputs import RandomInputs
from app.reliability.limit_state import Array, LimitState
from app.support.errors import InputError

type Values = Mapping[str, Array]


@dataclass(frozen=True)
class Function:
    """The user's g. It stands where a problem file has a formula.

    Attributes:
        value: Gives g, or several margins of which g is the lowest.
        gradient: Gives the derivatives by the `arguments`, for each margin or for the lowest.
        arguments: The variables' names, in the order in which the function takes them.
        vectorized: Whether the functions take n samples at once.
    """

    value: Callable[..., Any]
    gradient: Callable[..., Any] | None
    arguments: tuple[str, ...]
    vectorized: bool = False

    text = "a Python function"
    constants = index_constants = frozenset[str]()

    @property
    def names(self) -> frozenset[str]:
        """The variables that it is given."""
        return frozenset(self.arguments)

    def limit_state(self, inputs: RandomInputs) -> LimitState:
        """The function of standard normal points.

        Its jacobian gives None where the user's gradient has only the lowest margin's row.
        """
        input_map = inputs.at({})

        def value(points: Array) -> Array:
            margins = self._replies("function", input_map.values(points))
            return margins[:, 0] if margins.shape[1] == 1 else margins

        def pulled_back(points: Array, rows: Array) -> Array:
            ends = np.cumsum([inputs.sizes.get(name, 1) for name in self.arguments])
            parts = zip(self.arguments, np.split(rows, ends[:-1], axis=1), strict=True)
            by_name = {name: part if name in inputs.sizes else part[:, 0] for name, part in parts}
            return input_map.pull_back(points, by_name)

        def gradient(points: Array) -> Array:
            values = input_map.values(points)
            rows = self._derivatives(values, inputs.dimension)
            lowest = self._lowest(values, rows.shape[1]) if rows.shape[1] > 1 else 0
            return pulled_back(points, rows[np.arange(len(points)), lowest])

        def jacobian(point: Array) -> Array | None:
            rows = self._derivatives(input_map.values(point[None]), inputs.dimension)[0]
            return pulled_back(point, rows) if len(rows) > 1 else None

        derivatives = (gradient, jacobian) if self.gradient else (None, None)
        return LimitState(inputs.dimension, value, *derivatives)

    def _lowest(self, values: Values, count: int) -> NDArray[np.intp]:
        """Which of the `count` margins is g at each sample."""
        margins = self._replies("function", values)
        if margins.shape[1] != count and not np.isnan(margins).all():
            raise InputError(
                f"gives derivatives for {count} margins, but the function gives "
                f"{margins.shape[1]}. Give a row for each margin.",
                "gradient",
            )
        return margins.argmin(axis=1)

    def _derivatives(self, values: Values, width: int) -> Array:
        """By each of the `width` numbers in the arguments; shape (n, margins, width)."""
        replies = self._replies("gradient", values)
        if np.isnan(replies).all():
            return np.full((len(replies), 1, width), np.nan)
        if replies.shape[1] % width:
            raise InputError(
                f"gave {replies.shape[1]} numbers for a sample, and {width} are needed: the "
                f"derivatives by {', '.join(self.arguments)}, in that order.",
                "gradient",
            )
        return replies.reshape(len(replies), -1, width)

    def _replies(self, key: str, values: Values) -> Array:
        """All that the ``function`` or the ``gradient`` gives for each sample; shape (n, k)."""
        function = self.gradient if key == "gradient" and self.gradient else self.value
        call = partial(_call, function, _by_name(function, self.arguments))
        columns = {name: values[name].copy() for name in self.arguments}
        count = len(columns[self.arguments[0]])
        if not count:
            return np.empty((0, 1))
        if self.vectorized:
            try:
                return self._numbers(call(columns), count, key)
            except _Ambiguous:
                samples = [{name: values[name][[k]] for name in columns} for k in range(count)]
        else:
            entries = [each.tolist() if each.ndim == 1 else each for each in columns.values()]
            samples = [dict(zip(columns, row, strict=True)) for row in zip(*entries, strict=True)]
        rows = [self._numbers(call(sample), 1, key)[0] for sample in samples]
        widths = {len(row) for row in rows if not np.isnan(row).all()} or {len(rows[0])}
        if len(widths) > 1:
            raise InputError(
                f"gave {min(widths)} numbers for one sample and {max(widths)} for another. Give "
                "as many each time.",
                key,
            )
        width = widths.pop()
        return np.array([np.resize(row, width) for row in rows])  # One NaN stands for all.

    def _numbers(self, reply: Any, count: int, key: str) -> Array:
        """A reply for `count` samples, however it is nested, as an array (count, k)."""
        if isinstance(reply, Mapping):
            if key == "gradient" and {*reply} != self.names:
                raise InputError(f"must give the keys {', '.join(self.arguments)}.", key)
            reply = [reply[name] for name in (self.arguments if key == "gradient" else reply)]
        try:
            array = np.asarray(reply)
        except ValueError:  # Its parts differ in shape, as a constant does from an array.
            array = None
        is_list = isinstance(reply, list | tuple) and len(reply) > 0
        is_constant = key == "gradient" and array is not None and array.ndim == 1
        if is_list and (array is None or array.dtype == object or is_constant):
            parts = [np.full(count, p) if np.isscalar(p) else p for p in reply]
            return np.hstack([self._numbers(part, count, key) for part in parts])
        if array is None or array.dtype.kind not in "iufc" or not array.size:
            raise InputError(
                f"gave {repr(reply)[:60]}, and must give numbers. g is a margin, such as "
                "strength - stress: at or below 0 is a failure, and NaN is a failed solve.",
                key,
            )
        # Python's own root of a negative number is complex, where NumPy's is NaN.
        return _by_sample(
            np.where(array.imag == 0, array.real, np.nan), count, len(self.arguments), key
        )


class _Ambiguous(Exception):
    """It cannot be told which axis of a reply runs over the samples."""


def read_function(
    value: Any, gradient: Any, variables: tuple[str, ...], *, vectorized: bool
) -> Function:
    """Check that the user's functions can take the `variables`, by name or else in their order."""
    functions = {"function": value} | ({} if gradient is None else {"gradient": gradient})
    for key, function in functions.items():
        if not callable(function):
            raise InputError(f"must be a function, not {type(function).__name__}.", key)
    declared = [name for name in _parameters(value) if name in variables]
    arguments = tuple(declared) if len(declared) == len(variables) else variables
    for key, function in functions.items():
        if not _by_name(function, arguments) and not _by_position(function, arguments):
            raise InputError(
                f"takes ({', '.join(_parameters(function))}), but the variables are "
                f"{', '.join(variables)}. Give it one argument for each, of the same name.",
                key,
            )
    return Function(value, gradient, arguments, vectorized)


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return _signature(function).parameters


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except ValueError:  # A compiled function that does not tell.
        return inspect.signature(lambda *values: None)


def _by_name(function: Callable[..., Any], names: tuple[str, ...]) -> bool:
    try:
        _signature(function).bind(**dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _by_position(function: Callable[..., Any], names: tuple[str, ...]) -> bool:
    """Whether it takes them in order, with no argument that is named after another variable."""
    try:
        bound = _signature(function).bind(*names)
    except TypeError:
        return False
    lower = [name.lower() for name in names]
    return all(
        str(given).lower() == name.lower() or name.lower() not in lower
        for name, given in bound.arguments.items()
    )


def _call(function: Callable[..., Any], by_name: bool, values: Mapping[str, Any]) -> Any:
    try:
        return function(**values) if by_name else function(*values.values())
    except Exception as error:
        if all(np.ndim(value) == 0 for value in values.values()):
            error.add_note(f"It was raised at {values}."[:1000])
        raise


def _by_sample(array: Array, count: int, width: int, key: str) -> Array:
    """With the axis that runs over the samples first, and the others flattened.

    A gradient may be a constant vector, with one entry for each of the `width` arguments.
    """
    if count == 1:
        return array.reshape(1, -1)
    axes = [axis for axis, length in enumerate(array.shape) if length == count]
    if len(axes) > 1 or (key == "gradient" and array.shape == (count,) == (width,)):
        raise _Ambiguous
    if axes:
        return np.moveaxis(array, axes[0], 0).reshape(count, -1)
    if key == "gradient" or np.isnan(array).all():  # The same for all samples.
        return np.tile(array.ravel(), (count, 1))
    raise InputError(
        f"gave the shape {array.shape} for {count} samples. With vectorized=True it must give a "
        "value for each; np.minimum, not np.min, takes the lower of two arrays.",
        key,
    )
