"""The lines along one design point's direction: their roots, their estimate and their checks."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtrit

from app.reliability.batches import pieces, values_at
from app.reliability.cross_entropy.indicators import normal_hazard
from app.reliability.design_point.cells import across, cell_entries
from app.reliability.design_point.descent import Tangent
from app.reliability.design_point.roots import Crossings, find_roots
from app.reliability.errors import BudgetExhausted
from app.reliability.evidence import KEPT_COORDINATES, Estimate, Lines
from app.reliability.limit_state import Array
from app.reliability.run import Run
from app.reliability.weights import effective_size, log_mean, log_sum, mean_cv

#: The roots' tolerance, and for how many lines it holds. With a first step as short as that, a
#: line whose root is near the guess takes two calls.
_TOLERANCE, _LINES_AT_TOLERANCE = 2e-3, 200
#: Whenever the lines have doubled, this many are probed for a second crossing.
_PROBED = 2
#: The probes beyond a root are this far apart, until only this share of its probability is left.
_PROBE_SPACING, _UNPROBED_SHARE = 0.3, 0.03
#: Lines that all agree do not prove that all would: the cv is at least this over their count.
_LEAST_SCATTER = 0.1
#: No root is taken to be more exact than this, whatever the search says.
_LEAST_ERROR = 1e-6
#: A root this much nearer than the design point, as a distance from the origin, disproves it.
_NEARER = 0.02
_FEWEST_EFFECTIVE = 8
#: After Cochran's rule: a mean of skewed terms needs this many for each unit of squared skewness.
_LINES_PER_SKEW = 20


class Bundle:
    """Lines along `plane`'s direction, within its cell among `planes`."""

    def __init__(self, plane: Tangent, planes: Sequence[Tangent]):
        self.plane = plane
        self._planes = planes
        self._feet = np.empty((0, len(plane.point)))
        self._roots, self._errors, self._slopes, self._values = np.empty((4, 0))
        self._nearest = math.inf
        self._recrossed = False
        self._probed_at = 0

    @property
    def count(self) -> int:
        """The number of lines."""
        return len(self._roots)

    @property
    def log_terms(self) -> Array:
        """The log of each line's probability, shape (n,)."""
        return log_ndtr(-self._roots)

    @property
    def log_probability(self) -> float:
        """The log of the probability of failure within the cell."""
        return log_mean(self.log_terms)

    @property
    def root_error(self) -> float:
        """What the tolerance of the roots can change in the probability, as a share of it."""
        found = self._roots < np.inf
        roots, errors = self._roots[found], np.maximum(self._errors[found], _LEAST_ERROR)
        shares = np.exp(log_ndtr(-roots) - log_sum(self.log_terms))
        return float(shares @ (normal_hazard(np.maximum(roots, -30)) * errors))

    def is_settled(self, allowed: float) -> bool:
        """Whether the lines are enough for their skewness, or their error far below `allowed`."""
        terms = np.exp(self.log_terms) / allowed
        if terms.std() <= 0.1 * math.sqrt(self.count):
            return True
        skewness = np.mean(((terms - terms.mean()) / terms.std()) ** 3)
        return bool(self.count >= _LINES_PER_SKEW * max(skewness, 0) ** 2)

    def extend(self, run: Run, count: int) -> None:
        """Add lines. Near the cap, it adds those that it can probably pay for, and then raises."""
        affordable = min(count, run.remaining // 2)
        if affordable < count:
            affordable = min(count, run.remaining // 3)
        for rows in pieces(affordable, run.dimension):
            normal = run.rng.standard_normal((rows.stop - rows.start, run.dimension))
            self._add(run, across(normal, self.plane.direction), probe=affordable == count)
        if affordable < count:
            raise BudgetExhausted

    def lines(self) -> Lines:
        """The lines whose base_points were kept, as evidence."""
        kept = len(self._feet)
        return Lines(
            direction=self.plane.direction,
            base_points=self._feet,
            roots=self._roots[:kept],
            slopes=self._slopes[:kept],
            values=self._values[:kept],
            log_weights=np.full(kept, -math.log(kept)),
        )

    def report(self, run: Run, total: Estimate) -> None:
        """Warn of what the lines have shown against the method's assumptions."""
        if self._recrossed:
            run.warn(
                "several-crossings",
                "A line crosses g = 0 more than once, which line sampling cannot count: there may "
                "be another failure mode, or a bounded one. Use the default icered, or is.",
            )
        if self._nearest < self.plane.index - _NEARER:
            run.warn(
                "missed-region",
                f"A line fails at {self._nearest:.2f} from the origin, nearer than its design "
                "point: there is another failure mode. Raise `starts`, or use the default icered.",
            )
        matters = math.exp(self.log_probability) > 0.1 * (total.probability or 0.0)
        if matters and effective_size(self.log_terms) < min(_FEWEST_EFFECTIVE, self.count / 2):
            run.warn(
                "degenerate-weights",
                "A few lines carry much of the estimate, so its cv is unreliable. Ask for a lower "
                "--target-cv, or use the default icered.",
            )

    def _add(self, run: Run, base_points: Array, *, probe: bool) -> None:
        plane = self.plane
        entries = cell_entries(self._planes, plane, base_points)
        # The roots' error must fall with the sampling error, or a low target could never be met.
        tolerance = _TOLERANCE / math.sqrt(max(1, self.count / _LINES_AT_TOLERANCE))
        found = find_roots(
            run,
            base_points,
            plane.direction,
            plane.index,
            -plane.steepness,
            lower=entries,
            tolerance=tolerance,
            first_step=_TOLERANCE,
        )
        self._roots = np.append(self._roots, found.roots)
        self._errors = np.append(self._errors, found.errors)
        self._slopes = np.append(self._slopes, found.slopes)
        self._values = np.append(self._values, found.values)
        if self._feet.size < KEPT_COORDINATES:
            self._feet = np.concatenate([self._feet, base_points])
        distances = np.hypot(np.linalg.norm(base_points, axis=1), np.maximum(found.roots, 0))
        self._nearest = min(self._nearest, float(distances.min()))
        if probe and self.count >= 2 * self._probed_at:
            self._probed_at = self.count
            self._probe(run, base_points, entries, found)

    def _probe(self, run: Run, base_points: Array, entries: Array, found: Crossings) -> None:
        """Test the likeliest lines: failed beyond the root; safe before it and behind 0."""
        chosen = np.argsort(found.roots.round(3), kind="stable")[:_PROBED]
        roots = found.roots[chosen, None].clip(-5, self.plane.index + 5)
        reach = -ndtri_exp(log_ndtr(-roots) + np.log(_UNPROBED_SHARE)) - roots
        count = math.ceil(reach.max() / _PROBE_SPACING - 0.5) or 1
        staggered = np.arange(1, count + 1) - np.arange(len(chosen))[:, None] / _PROBED
        beyond = roots + reach * staggered / count
        before = np.hstack([np.minimum(roots / 2, roots - 0.5), -np.abs(roots) - 0.5])
        distances = np.hstack([beyond, before])
        margins = distances - found.roots[chosen, None]
        lines, probes = np.nonzero((distances > entries[chosen, None]) & (np.abs(margins) > 0.01))
        points = base_points[chosen[lines]] + distances[lines, probes, None] * self.plane.direction
        failed = values_at(run, points) <= 0
        self._recrossed |= bool(np.any(failed != (margins[lines, probes] > 0)))


def combine(bundles: Sequence[Bundle]) -> Estimate:
    """The sum over the cells. The interval is Student's, widened by the tolerance of the roots."""
    if any(bundle.count < 2 for bundle in bundles):
        return Estimate(None)
    useful = [bundle for bundle in bundles if bundle.log_probability > -np.inf]
    parts = np.exp([bundle.log_probability for bundle in useful])
    probability = float(parts.sum())
    if not probability:
        return Estimate(None)
    shares = parts / probability
    sampling = float(np.linalg.norm(shares * [mean_cv(bundle.log_terms) for bundle in useful]))
    sampling = max(sampling, _LEAST_SCATTER / sum(bundle.count for bundle in bundles))
    rooting = float(shares @ [bundle.root_error for bundle in useful])
    freedom = useful[int(np.argmax(shares))].count - 1
    factor = math.exp(stdtrit(freedom, 0.975) * math.sqrt(math.log1p(sampling**2)) + rooting)
    interval = (probability / factor, probability * factor)
    return Estimate(probability, math.hypot(sampling, rooting), interval=interval)
