"""The cross-entropy update of one component, which moves only as far as the samples support."""

import math

import numpy as np

from app.reliability.adaptive.gaussians import Gaussian
from app.reliability.adaptive.subspace import FEW, closed_span, informed_axes, outside, span
from app.reliability.limit_state import Array

#: The effective samples that each axis needs.
_SAMPLES_AN_AXIS = 4
_LEAST_VARIANCE = 1e-4


def fit(old: Gaussian, normals: Array, points: Array, weights: Array) -> Gaussian:
    """Match the weighted moments in the subspace of the old mean and the unit gradients.

    Args:
        old: The Gaussian to improve.
        normals: Unit gradients, shape (m, d).
        points: Samples, shape (n, d).
        weights: Shape (n,); they add up to 1.
    """
    size = 1 / float(weights @ weights)
    axes = _axes(old, normals, weights @ points, size)
    along = points @ axes.T
    centre = weights @ along
    centred = along - centre
    covariance = (weights * centred.T) @ centred * size / (size - 1)
    variances, rotation = np.linalg.eigh(_denoised(covariance, centre, size))
    deviations = np.maximum(variances, _LEAST_VARIANCE) ** (size / (size + 2) / 2)
    axes, centre = rotation.T @ axes, centre @ rotation
    square = float(weights @ (np.einsum("ij,ij->i", points, points) - (along**2).sum(axis=1)))

    # Directions in which g varies, but none more than the rest, share one deviation.
    varying = closed_span(normals)
    if varying is not None and FEW < len(varying) < points.shape[1]:
        rest = span(outside(varying, axes))
        inside = float(weights @ ((points @ rest.T) ** 2).sum(axis=1))
        axes, square = np.vstack([axes, rest]), square - inside
        centre = np.append(centre, np.zeros(len(rest)))
        deviations = np.append(deviations, np.full(len(rest), _spread(inside, len(rest), size)))
    return Gaussian(axes, centre, deviations, _spread(square, points.shape[1] - len(axes), size))


def _denoised(covariance: Array, centre: Array, size: float) -> Array:
    """Level the variances across the mean's direction that differ by sampling noise alone."""
    rank = len(centre)
    if rank < 3:
        return covariance
    frame = np.linalg.qr(np.column_stack([centre, np.eye(rank)])).Q
    variances, rotation = np.linalg.eigh(frame[:, 1:].T @ covariance @ frame[:, 1:])
    # The edges of the Marchenko-Pastur law, with room for a small sample.
    noise, typical = 1.3 * math.sqrt(rank / size), np.median(variances)
    bulk = (variances < typical * (1 + noise) ** 2) & (
        variances > typical * (1 - min(noise, 0.8)) ** 2
    )
    frame[:, 1:] = frame[:, 1:] @ rotation
    local = frame.T @ covariance @ frame
    rows = 1 + np.flatnonzero(bulk)
    if len(rows):
        local[rows] = local[:, rows] = 0
        local[rows, rows] = variances[bulk].mean()
    return frame @ local @ frame.T


def _axes(old: Gaussian, normals: Array, mean: Array, size: float) -> Array:
    """All directions if the samples can afford them. Else those that gradients or means show."""
    dimension = len(mean)
    most = max(1, int(size / _SAMPLES_AN_AXIS))
    if dimension <= min(most, FEW):
        return np.eye(dimension)
    axes = informed_axes(normals)[:most]
    # Gradients miss a jump in g, so keep a shift outside their span if it is more than noise.
    for shift in (old.mean, mean):
        rest = outside(shift, axes)
        others = dimension - len(axes)
        noise = (others + 4 * math.sqrt(2 * others)) * old.spread**2 / size
        seen = float(outside(mean, axes) @ rest) / max(float(np.linalg.norm(rest)), 1e-9)
        enough = noise if shift is mean else 9 / size
        if others and rest @ rest > 1e-6 and seen > 0 and seen**2 > enough:
            axes = span(np.vstack([axes, rest / np.linalg.norm(rest)]))
    return axes


def _spread(square: float, others: int, size: float) -> float:
    """The standard deviation outside the subspace: 1 unless the samples clearly say otherwise."""
    if not others:
        return 1.0
    variance = square / others
    significant = abs(variance - 1) > 3 * math.sqrt(2 / (others * size))
    return math.sqrt(max(variance, _LEAST_VARIANCE)) if significant else 1.0
