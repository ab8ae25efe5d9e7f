"""What an estimator hands back: its estimate, and the samples that it rests on."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from app.reliability.limit_state import Array

type Status = Literal["converged", "budget", "no-failure", "stalled", "interrupted"]
type Indices = NDArray[np.intp]

#: The most coordinates in one batch, and among the points that are kept as evidence: 40 MB.
KEPT_COORDINATES = 5_000_000


def kept_points(dimension: int) -> int:
    """How many points fit into `KEPT_COORDINATES`; in any dimension, enough for an average."""
    return max(KEPT_COORDINATES // dimension, 50)


@dataclass(frozen=True)
class Samples:
    """Points at which the model was solved. Indexing picks rows.

    Attributes:
        points: Shape (n, d).
        values: g at each, shape (n,).
        responses: What g is a formula of, shape (n, r). r is 0 for a bare limit state.
        log_ratios: The log of the prior's density over the one that they were drawn from, (n,).
    """

    points: Array
    values: Array
    responses: Array
    log_ratios: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Samples":
        return Samples(*(getattr(self, entry.name)[rows] for entry in fields(self)))


@dataclass(frozen=True)
class Draws:
    """Weighted samples: ``sum(exp(log_weights) * h(u))`` estimates the prior mean of h.

    Attributes:
        values: g at each sample, shape (n,).
        log_weights: Shape (n,). They include the factor 1/n.
        groups: Shape (n,). Samples with different labels are independent (a Markov chain is one
            group), and every group has the same distribution.
        kept: Which samples have their point stored, shape (k,): the first failed ones.
        points: Those points, shape (k, d).
        responses: At those points, shape (k, r), if they are known.
    """

    values: Array
    log_weights: Array
    groups: Indices
    kept: Indices
    points: Array
    responses: Array | None = None


@dataclass(frozen=True)
class Lines:
    """Lines along one direction, each of which fails beyond its root.

    Line i is ``base_points[i] + t * direction``. The probability that the lines stand for is
    ``sum(exp(log_weights) * Phi(-roots))``.

    Attributes:
        direction: A unit vector that points towards failure, shape (d,).
        base_points: Independent points at right angles to it, shape (n, d).
        roots: Shape (n,); +inf where a line never fails, -inf where all of it does.
        slopes: dg/dt at each root, shape (n,): negative, or NaN where there is no root.
        values: g at each line's evaluated point that is nearest to its root, shape (n,).
        log_weights: Shape (n,): log(1/n), plus that of a base point not drawn from the prior.
        responses: Where `values` were taken, shape (n, r), if they are known.
    """

    direction: Array
    base_points: Array
    roots: Array
    slopes: Array
    values: Array
    log_weights: Array
    responses: Array | None = None


@dataclass(frozen=True)
class Mode:
    """One way to fail.

    Attributes:
        share: Of pf.
        point: Its most likely point, shape (d,).
        members: Where it joins several design points: each of them, with its own share of pf.
        margin: Which of the limit state's margins it is the design point of, if that is known.
        place: Where on the part it happens, as the result gives it.
    """

    share: float
    point: Array
    members: tuple["Mode", ...] = ()
    margin: int | None = None
    place: dict[str, Any] | None = None


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer.

    Attributes:
        estimator: What gave pf in the end, such as "lines".
        probability: pf, or None where there is no estimate.
        cv: Its coefficient of variation; None for an approximation such as FORM.
        status: Why the estimator stopped.
        interval: The 95% interval, if it is not the lognormal one that `cv` implies.
        parts: Independent sets of samples whose probabilities add up to pf.
        modes: The failure modes, the largest first. If empty, one is taken from `parts`.
        basis: The subspace's leading directions as rows, shape (r, d).
        eigenvalues: Those of the gradients' second-moment matrix H, the largest first.
        median_value: g at the origin, if the estimator asked for it. `run_method` fills it in.
        margin_shares: Each margin's share of pf, by how often it is the lowest.
    """

    probability: float | None
    cv: float | None = None
    status: Status = "converged"
    interval: tuple[float, float] | None = None
    parts: tuple[Draws | Lines, ...] = ()
    modes: tuple[Mode, ...] = ()
    basis: Array | None = None
    eigenvalues: Array | None = None
    median_value: float | None = None
    estimator: str | None = None
    margin_shares: dict[int, float] | None = None


@dataclass
class DrawLog:
    """Collects independent samples batch by batch, in memory that does not grow with n times d."""

    dimension: int
    count: int = 0
    _values: list[Array] = field(default_factory=list)
    _log_ratios: list[Array] = field(default_factory=list)
    _kept: list[int] = field(default_factory=list)
    _points: list[Array] = field(default_factory=list)
    _responses: list[Array] = field(default_factory=list)

    def add(self, samples: Samples) -> None:
        """Add a batch."""
        room = kept_points(self.dimension) - len(self._kept)
        failed = np.flatnonzero(samples.values <= 0)[:room]
        self._kept.extend((self.count + failed).tolist())
        self._points.append(samples.points[failed])
        self._responses.append(samples.responses[failed])
        self._values.append(samples.values)
        self._log_ratios.append(samples.log_ratios)
        self.count += len(samples)

    def draws(self) -> Draws:
        """All that was added so far. At least one batch must have been."""
        return Draws(
            values=np.concatenate(self._values),
            log_weights=np.concatenate(self._log_ratios) - np.log(self.count),
            groups=np.arange(self.count),
            kept=np.array(self._kept, dtype=np.intp),
            points=np.concatenate(self._points),
            responses=np.concatenate(self._responses),
        )
