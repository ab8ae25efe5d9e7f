"""What a convergence study finds, and its JSON form."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from app.reliability.evidence import Status
from app.reliability.limit_state import Array
from app.reliability.result import Calls, Doubt, plain

FORMAT = 1

type Finding = Literal["sufficient", "insufficient", "not-converging", "unknown"]


@dataclass(frozen=True, kw_only=True)
class Step:
    """One model's failure probability. ``docs/convergence.md`` describes each attribute."""

    refine: int
    cells: int | None
    unknowns: int | None
    terms: dict[str, int]
    variance_share: dict[str, float]
    read_points: dict[str, list[float]]
    failure_probability: float
    standard_error: float
    calls: int


@dataclass(frozen=True)
class Series:
    """Steps that each halve the cell size, or double the terms, starting with the base.

    `errors` has a row for each step: the parts of its relative error that come from each of some
    independent sources. The length of the difference of two rows is the cv of those steps' ratio.
    """

    steps: list[Step]
    errors: list[Array]

    def cv(self, weights: Array | list[float]) -> float:
        """Of the product of the last steps' probabilities, each to the power of its weight."""
        return float(np.linalg.norm(np.array(weights) @ np.array(self.errors[-len(weights) :])))


@dataclass(frozen=True, kw_only=True)
class Trend:
    """Where a series leads.

    Attributes:
        finding: Whether its first step is good enough.
        failure_probability: The extrapolated value, or else the last step's.
        cv: Of the ratio of that value to the first step's.
        order: The observed order of convergence, if the last changes show one.
        extrapolated: Whether that order supports an extrapolation.
        limits: If that order is below the element's: the limits that the two orders give.
    """

    finding: Finding
    failure_probability: float
    cv: float
    order: float | None = None
    extrapolated: bool = False
    limits: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Convergence:
    """A whole study. ``docs/convergence.md`` describes each attribute."""

    format: int = FORMAT
    status: Status
    failure_probability: float | None
    cv: float | None = None
    verdict: str
    mesh_trend: Trend | None = None
    terms_trend: Trend | None = None
    meshes: list[Step] = field(default_factory=list)
    terms: list[Step] = field(default_factory=list)
    method: str
    seed: int
    calls: Calls
    warnings: list[Doubt]
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""
        return {entry.name: plain(getattr(self, entry.name)) for entry in fields(self)}

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> "Convergence":
        """Read a stored document. Raises KeyError, TypeError or ValueError if it is not one."""
        if document["format"] != FORMAT:
            raise ValueError(f"it has format {document['format']}; this version reads {FORMAT}")
        values: dict[str, Any] = document | {
            "calls": Calls(**document["calls"]),
            "warnings": [Doubt(**doubt) for doubt in document["warnings"]],
        }
        for key in ("meshes", "terms"):
            values[key] = [Step(**step) for step in document[key]]
        for key in ("mesh_trend", "terms_trend"):
            values[key] = document[key] and Trend(**document[key])
        return cls(**values)
