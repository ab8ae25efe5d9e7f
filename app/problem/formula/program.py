"""A checked formula as a flat list of steps, and the stack machine that runs it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

type Operations = Mapping[str, Callable[..., Any]]


class Step(NamedTuple):
    """Take `arity` values off the stack, and put the operation's result on it.

    `details` are passed to the operation after them: a number, a name, an index or a slice.
    """

    operation: str
    arity: int = 0
    details: tuple[Any, ...] = ()


type Program = tuple[Step, ...]


def run(program: Program, operations: Operations) -> Any:
    """The program's value in the algebra that `operations` defines."""
    stack: list[Any] = []
    for operation, arity, details in program:
        first = len(stack) - arity
        stack[first:] = [operations[operation](*stack[first:], *details)]
    return stack[0]
