"""Each input's share in the failure, and a failure state for methods that give none."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from scipy.special import ndtri

from app.reliability.evidence import Estimate, Mode
from app.reliability.limit_state import Array
from app.reliability.subspace import unit_rows
from app.reliability.weights import normal_hazard
from app.studies.failures import FEWEST_EFFECTIVE, Failures, conditional_mean, effective_size

#: The samples overrule a smaller figure for an input if they exceed it by so many standard errors.
_SIGNIFICANT = 3.0


def mode_importance(mode: Mode, slices: Mapping[str, slice]) -> dict[str, float] | None:
    """The squared direction cosines of a mode's design points, averaged with their shares."""
    return _shares(_squared_cosines([mode], slices))


def importance(
    estimate: Estimate, failures: Sequence[Failures], slices: Mapping[str, slice]
) -> dict[str, float] | None:
    """How far failure moves each input: the growth of its mean square, in standard normal space.

    On a plane that is the squared direction cosine, times one factor for all inputs. So the design
    points give it without noise, or else the mean of the failed samples does. Neither sees an input
    that acts on both sides, through a curvature, or in a mode that was not told apart. There the
    samples' own mean square is clearly larger, and is taken.
    """
    if estimate.modes:
        indices = np.array([np.linalg.norm(mode.point) for mode in estimate.modes])
        growth = float([mode.share for mode in estimate.modes] @ (indices * normal_hazard(indices)))
        moves = {k: growth * v for k, v in _squared_cosines(estimate.modes, slices).items()}
    elif failures:
        mean, noise = _failed_mean(failures, estimate.basis)
        moves = {k: max(0.0, float(np.sum(mean[b] ** 2 - noise[b]))) for k, b in slices.items()}
    else:
        return None
    if estimate.cv is not None and failures and effective_size(failures) >= FEWEST_EFFECTIVE:
        for name, block in slices.items():
            moved, error = conditional_mean(failures, partial(_growth, block=block))
            if moved - moves[name] > _SIGNIFICANT * error:
                moves[name] = moved
    return _shares(moves)


def typical_failure(failures: Sequence[Failures], estimate: Estimate) -> Mode:
    """A stand-in for the most likely failure point, from the failed samples alone.

    It lies towards their mean, as far out as a plane with this pf. If the mean is too near the
    origin for that, as between two modes, it is the most likely of the samples.
    """
    mean, noise = _failed_mean(failures, estimate.basis)
    length = max(0.0, float(mean @ mean - noise.sum())) ** 0.5
    index = -ndtri(estimate.probability)
    if length > index > 0:
        return Mode(1.0, mean * index / length)
    points = np.concatenate([sample.points for sample in failures])
    return Mode(1.0, points[np.argmin(np.einsum("ij,ij->i", points, points))])


def _squared_cosines(modes: Sequence[Mode], slices: Mapping[str, slice]) -> dict[str, float]:
    """Summed over each input's coordinates, and over the design points with their shares."""
    members = [member for mode in modes for member in mode.members or [mode]]
    squares = sum(each.share * unit_rows(each.point[None])[0] ** 2 for each in members)
    return {name: float(np.sum(np.asarray(squares)[block])) for name, block in slices.items()}


def _growth(sample: Failures, block: slice) -> Array:
    return sample.totals(np.sum(sample.points[:, block] ** 2 - 1, axis=1))


def _failed_mean(failures: Sequence[Failures], basis: Array | None) -> tuple[Array, Array]:
    """The mean failed point and the variance of each coordinate, both of shape (d,).

    Outside a failure-informed subspace the mean is noise, so it is left out.
    """
    mean = np.sum([sample.weights @ sample.points for sample in failures], axis=0)
    noise = np.zeros_like(mean)
    if basis is not None:
        return (basis @ mean) @ basis, noise
    for sample in failures:
        labels, rows = np.unique(sample.groups, return_inverse=True)
        totals = np.zeros((len(labels), len(mean)))
        np.add.at(totals, rows, sample.weights[:, None] * (sample.points - mean))
        noise += np.einsum("ij,ij->j", totals, totals)
    return mean, noise


def _shares(strengths: Mapping[str, float]) -> dict[str, float] | None:
    total = sum(strengths.values())
    return {name: value / total for name, value in strengths.items()} if total > 0 else None
