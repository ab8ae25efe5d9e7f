"""The result of a run, and its JSON form."""

import math
from dataclasses import asdict, astuple, dataclass, field, fields, is_dataclass
from typing import Any, Self

import numpy as np

from app.reliability.evidence import Estimate, Status

FORMAT = 1


@dataclass(frozen=True)
class Calls:
    """Points at which the model was asked for a value or a gradient, and how many gave NaN."""

    limit_state: int = 0
    gradient: int = 0
    failed: int = 0

    @property
    def total(self) -> int:
        """What the cap on calls limits."""
        return self.limit_state + self.gradient


@dataclass(frozen=True)
class Solves:
    """The work behind the calls.

    Attributes:
        forward: Solves of the model.
        adjoint: Gradients, and Jacobians at one point.
        right_hand_sides: Further ones, on a factor in hand.
        batches: The requests that had to wait for each other.
    """

    forward: int = 0
    adjoint: int = 0
    right_hand_sides: int = 0
    batches: int = 0

    def __add__(self, other: "Solves") -> "Solves":
        return Solves(*map(sum, zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Seconds:
    """The wall time of this invocation."""

    setup: float = 0.0
    estimate: float = 0.0
    findings: float = 0.0
    mesh_check: float = 0.0
    report: float = 0.0


@dataclass(frozen=True)
class Doubt:
    """A reason to doubt the estimate: a stable code, and a message that says what to do."""

    code: str
    message: str


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of one run. ``docs/results.md`` describes each attribute.

    `evidence` holds the samples behind the estimate. It is not part of the JSON.
    """

    format: int = FORMAT
    method: str
    estimator: str | None = None
    status: Status
    failure_probability: float | None
    cv: float | None
    interval: tuple[float, float] | None
    reliability_index: float | None
    dimension: int
    seed: int
    calls: Calls
    solves: Solves | None = None
    continuum: dict[str, Any] | None = None
    levels: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[Doubt] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    seconds: Seconds = Seconds()
    bounds: dict[str, float | None] | None = None
    modes: list[dict[str, Any]] = field(default_factory=list)
    eigenvalues: list[float] | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    importance: dict[str, float] | None = None
    sensitivities: list[dict[str, Any]] | None = None
    threshold_curve: dict[str, Any] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    problem: dict[str, Any] | None = None
    versions: dict[str, str] = field(default_factory=dict)
    evidence: Estimate | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The JSON document, in which what does not exist is None and never NaN."""
        names = (entry.name for entry in fields(self) if entry.name != "evidence")
        return {name: plain(getattr(self, name)) for name in names}

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Self:
        """Read a stored document. Raises KeyError, TypeError or ValueError if it is not one."""
        if document["format"] != FORMAT:
            raise ValueError(f"it has format {document['format']}; this version reads {FORMAT}")
        known = {entry.name for entry in fields(cls)}
        values = {name: value for name, value in document.items() if name in known}
        values["calls"] = Calls(**document["calls"])
        values["solves"] = document.get("solves") and Solves(**document["solves"])
        values["seconds"] = Seconds(**document["seconds"])
        values["warnings"] = [Doubt(**doubt) for doubt in document["warnings"]]
        values["interval"] = document["interval"] and tuple(document["interval"])
        return cls(**values)


def plain(value: Any) -> Any:
    """`value` in JSON's types, with None for NaN and infinity."""
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
