"""A model behind a UM-Bridge server: its keys in ``[model]``, and a client of protocol 1.0.

The ``umbridge`` package's own client is not used, since it has no time limit.
"""

import json
import re
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from app.problem.formula import Formula
from app.problem.function import Function
from app.problem.names import Document, check_names, read_g, variable_sizes
from app.problem.value_types import (
    NUMBER,
    SCALAR,
    TEXT,
    either,
    list_of,
    named_tables,
    number,
    table_of,
    whole,
)
from app.reliability.limit_state import MAX_DIMENSION, Array
from app.support.errors import InputError, RunError, suggest

_OUTPUT = either(
    'a name, or a vector such as { name = "stress", size = 40 }',
    TEXT,
    table_of("name size", name=TEXT, size=whole(1, MAX_DIMENSION)),
)
SERVER_KEYS = {
    "umbridge": TEXT,
    "name": TEXT,
    "inputs": list_of(TEXT, min_length=1),
    "outputs": list_of(_OUTPUT, min_length=1),
    "config": named_tables(either("a value or a list of numbers", SCALAR, list_of(NUMBER))),
    "timeout": number("seconds, above 0 and up to 1e6", gt=0, le=1e6),
}
_URL = re.compile(r"https?://([\w.-]+|\[[\da-f:]+\])(:\d{1,5})?(/[!-~]*)?", re.ASCII)
_TABLES = (
    *("format", "title", "description", "constants", "variables"),
    *("correlations", "model", "failure", "method"),
)

#: Seconds for one call: far more than a solve of some minutes, queued behind other ranks' solves.
_TIMEOUT = 3600.0
#: The most seconds for a question about the model, which takes no solve.
_QUESTION_TIMEOUT = 30.0
#: Seconds before each attempt at a call: a dropped connection or a restart need not end the run.
_PAUSES = (0.0, 0.5, 2.0)
#: Outputs are kept for this many samples, a level's worth, since their gradients need them again.
_REMEMBERED = 1024


@dataclass(frozen=True)
class _ServedFunction(Function):
    """It is shown as the formula that it stands for."""

    text: str = ""


@dataclass(frozen=True)
class Server:
    """What a problem says of its server. Nothing is asked of that until `connect`.

    Attributes:
        name: The model's; None for the server's only one.
        inputs: The variables and constants that are sent, in order, each with its size.
        outputs: What comes back, in order, each with its size; None for a scalar.
        g: A formula of the variables and the outputs.
    """

    url: str
    name: str | None
    inputs: dict[str, int]
    outputs: dict[str, int | None]
    config: Mapping[str, Any]
    timeout: float
    constants: Mapping[str, float]
    variables: tuple[str, ...]
    g: Formula

    def connect(self) -> Function:
        """Check the server's model, and give g as a function of the variables alone."""
        model = _ServedModel(self)
        gradient = model.gradient if model.has_gradient else None
        return _ServedFunction(model.margin, gradient, self.variables, text=self.g.text)


def read_server(document: Document) -> Server | None:
    """The server that ``[model]`` names, if it names one."""
    table = document.get("model", {})
    if "umbridge" not in table:
        if stray := [key for key in table if key in SERVER_KEYS]:
            raise InputError('belongs to a server: add umbridge = "URL".', f"model.{stray[0]}")
        return None
    misplaced = [name for name in document if name not in _TABLES and document[name]]
    misplaced += [f"model.{key}" for key in table if key not in SERVER_KEYS]
    if misplaced:
        raise InputError("does not apply to a model behind a server. Remove it.", misplaced[0])
    if not _URL.fullmatch(table["umbridge"]):
        raise InputError('must be a URL, such as "http://localhost:4242".', "model.umbridge")

    sizes, constants = variable_sizes(document), document.get("constants", {})
    known = dict.fromkeys(constants) | sizes
    inputs = table.get("inputs", list(sizes))
    for name in inputs:
        if name not in known:
            raise InputError(f"'{name}' is not defined. {suggest(name, known)}", "model.inputs")
        if inputs.count(name) > 1:
            raise InputError(f"has '{name}' twice. Give each input once.", "model.inputs")
    outputs = _read_outputs(document, taken=known)
    # To a formula, the outputs are further variables.
    as_variables = {name: {"size": size} for name, size in (sizes | outputs).items()}
    g = read_g({**document, "variables": as_variables})
    if g.names.isdisjoint(outputs):
        raise InputError(f"must use an output of the model: {', '.join(outputs)}.", "failure.g")
    return Server(
        url=table["umbridge"].rstrip("/"),
        name=table.get("name"),
        inputs={name: known[name] or 1 for name in inputs},
        outputs=outputs,
        config=table.get("config", {}),
        timeout=table.get("timeout", _TIMEOUT),
        constants=constants,
        variables=tuple(sizes),
        g=g,
    )


def _read_outputs(document: Document, taken: Mapping[str, object]) -> dict[str, int | None]:
    outputs: dict[str, int | None] = {}
    for entry in document["model"].get("outputs", ["output"]):
        name, size = (entry, None) if isinstance(entry, str) else (entry["name"], entry["size"])
        if name in taken or name in outputs:
            raise InputError(f"the name '{name}' is in use. Choose another.", "model.outputs")
        outputs[name] = size
    try:
        check_names({"variables": outputs})
    except InputError as error:
        name = str(error.key).removeprefix("variables.")
        raise InputError(f"'{name}' {error.message}", "model.outputs") from None
    return outputs


class _ServedModel:
    """The server's model, with its input vectors joined end to end, and its output vectors too."""

    def __init__(self, server: Server):
        self._server = server
        names = _ask(server, "Info", None, "models", list)
        if server.name not in names and (server.name or len(names) != 1):
            fault = f"the server has no model '{server.name}'" if server.name else "is missing"
            choices = suggest(server.name or "", map(str, names))
            raise InputError(f"{fault}. {choices}", "model.name")
        self._about = {"name": server.name or names[0], "config": dict(server.config)}
        support = _ask(server, "ModelInfo", {"name": self._about["name"]}, "support", dict)
        self.has_gradient = bool(support.get("Gradient"))
        self._input_sizes = self._sizes("input", server.inputs)
        self._output_sizes = self._sizes("output", server.outputs)
        self._evaluated = lru_cache(_REMEMBERED)(self._evaluate)

    def margin(self, /, **variables: Any) -> float:
        """g at one sample; NaN if an output is not finite."""
        values = self._solved(variables)
        return np.nan if values is None else float(self._server.g.numeric(values)[0])

    def gradient(self, /, **variables: Any) -> dict[str, Array]:
        """The derivative of g by each variable, at one sample."""
        server = self._server
        found = {name: np.zeros(np.size(value)) for name, value in variables.items()}
        if (values := self._solved(variables)) is None:
            return {name: part + np.nan for name, part in found.items()}
        partials = server.g.partials(values)
        weights = [partials.get(name, 0 * values[name]).ravel() for name in server.outputs]
        by_inputs = self._adjoint(self._point(variables), np.concatenate(weights))
        through = dict(zip(server.inputs, _split(by_inputs, server.inputs.values()), strict=True))
        return {
            name: zero + through.get(name, 0) + np.ravel(partials.get(name, 0))
            for name, zero in found.items()
        }

    def _sizes(self, side: str, listed: Mapping[str, int | None]) -> list[int]:
        sizes = _ask(self._server, f"{side.title()}Sizes", self._about, f"{side}Sizes", _counts)
        count = sum(size or 1 for size in listed.values())
        if sum(sizes) != count:
            raise InputError(
                f"the server's model has {sum(sizes)} {side} values, in vectors of sizes {sizes}, "
                f"and the problem has {count}: {', '.join(listed)}. List the {side}s in the "
                "server's order.",
                f"model.{side}s",
            )
        return sizes

    def _point(self, variables: Mapping[str, Any]) -> tuple[float, ...]:
        known = {**self._server.constants, **variables}
        return tuple(np.hstack([known[name] for name in self._server.inputs], dtype=float).tolist())

    def _solved(self, variables: Mapping[str, Any]) -> dict[str, Array] | None:
        """The variables and the outputs, as a batch of one sample; None for a failed solve."""
        point, outputs = self._point(variables), self._server.outputs
        if not np.isfinite(point).all() or not np.isfinite(reply := self._evaluated(point)).all():
            return None
        parts = _split(reply, [size or 1 for size in outputs.values()])
        values = {name: np.array([value]) for name, value in variables.items()}
        for (name, size), part in zip(outputs.items(), parts, strict=True):
            values[name] = part[None] if size else part
        return values

    def _call(self, route: str, point: tuple[float, ...], sizes: list[int], **more: Any) -> Array:
        """The numbers that the model gives at `point`, which must be vectors of these `sizes`."""

        def read(output: Any) -> Array:
            vectors = output if route == "Evaluate" else [output]
            if [len(vector) for vector in vectors] != sizes:
                raise ValueError(f"vectors of sizes {sizes} were due")
            return np.array([entry for vector in vectors for entry in vector], dtype=float)

        vectors = [part.tolist() for part in _split(np.array(point), self._input_sizes)]
        return _ask(self._server, route, {**self._about, "input": vectors, **more}, "output", read)

    def _evaluate(self, point: tuple[float, ...]) -> Array:
        return self._call("Evaluate", point, self._output_sizes)

    def _adjoint(self, point: tuple[float, ...], weights: Array) -> Array:
        """The gradient of the weighted sum of the outputs: a call for each pair of vectors."""
        total = np.zeros(len(point))
        if not np.isfinite(weights).all():
            return total + np.nan
        for output, sens in enumerate(_split(weights, self._output_sizes)):
            for index, part in enumerate(_split(total, self._input_sizes)):
                if sens.any() and part.size:
                    pair = {"outWrt": output, "inWrt": index, "sens": sens.tolist()}
                    part += self._call("Gradient", point, [part.size], **pair)
        return total


def _counts(sizes: Any) -> list[int]:
    return [int(size) for size in sizes]


def _split(vector: Array, sizes: Iterable[int]) -> list[Array]:
    return np.split(vector, np.cumsum(list(sizes))[:-1])


def _ask[T](
    server: Server, route: str, body: Mapping[str, Any] | None, key: str, read: Callable[[Any], T]
) -> T:
    """What `read` makes of the entry `key` in the server's reply, after a few attempts at most."""
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import Request, urlopen

    data = None if body is None else json.dumps(body).encode()
    request = Request(f"{server.url}/{route}", data, {"Content-Type": "application/json"})
    seconds = server.timeout if key == "output" else min(server.timeout, _QUESTION_TIMEOUT)
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            with urlopen(request, timeout=seconds) as reply:
                text = reply.read().decode(errors="replace")
        except HTTPError as error:
            with error:
                said = " ".join(error.read().decode(errors="replace").split())[:300]
            fault = f"answered {route} with status {error.code}: {said}. See the server's own log"
        except (OSError, HTTPException) as error:
            if isinstance(reason := getattr(error, "reason", error), TimeoutError):
                fault = f"did not answer {route} in {seconds:g} s. See model.timeout"
            else:
                fault = f"cannot be reached ({reason}). Start it, or correct model.umbridge"
        else:
            try:
                # The Python server writes nan and inf as Python does, which is not JSON.
                strict = re.sub(r"(?<=[\[ ,])-?(nan|inf)(?=[\],])", "NaN", text)
                return read(json.loads(strict)[key])
            except (ValueError, KeyError, TypeError) as error:
                fault = f"answered {route} with {text[:100]!r}, against the protocol ({error})"
    raise RunError(
        f"The UM-Bridge server at {server.url} {fault}. It was tried {len(_PAUSES)} times. The "
        "solves that a run has stored are kept, and --resume goes on from them."
    )
