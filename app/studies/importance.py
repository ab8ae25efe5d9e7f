"""Each input's share in the failure, and a failure state for methods that give none."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import ndtri

from app.reliability.evidence import Estimate, Mode
from app.reliability.limit_state import Array
from app.studies.failures import Failures, conditional_mean


def point_importance(point: Array, slices: Mapping[str, slice]) -> dict[str, float] | None:
    """The squared direction cosines of a point, summed over each input's coordinates."""
    return _shares({name: float(point[block] @ point[block]) for name, block in slices.items()})


def mode_importance(modes: Sequence[Mode], slices: Mapping[str, slice]) -> dict[str, float] | None:
    """The modes' squared direction cosines, averaged with their shares of pf."""
    totals = dict.fromkeys(slices, 0.0)
    for mode in modes:
        for name, share in (point_importance(mode.point, slices) or {}).items():
            totals[name] += mode.share * share
    return _shares(totals)


def sample_importance(
    failures: Sequence[Failures], slices: Mapping[str, slice], basis: Array | None
) -> dict[str, float] | None:
    """How far failure moves each input: its squared mean, and any clear growth of its variance.

    On a plane limit state these are the squared direction cosines. The variance counts where
    failure lies on both sides of an input, so that its mean stays near 0.
    """
    mean, noise = _failed_mean(failures, basis)
    strengths = {}
    for name, block in slices.items():
        shift = max(0.0, float(mean[block] @ mean[block] - noise[block].sum()))

        def spread(sample: Failures, block: slice = block) -> Array:
            return sample.totals(np.sum(sample.points[:, block] ** 2 - 1, axis=1))

        moved, error = conditional_mean(failures, spread)
        strengths[name] = moved if moved - shift > 3 * error else shift
    return _shares(strengths)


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
