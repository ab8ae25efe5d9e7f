"""What an estimate says beside pf: its modes and its subspace."""

from dataclasses import replace

import numpy as np

from app.reliability.adaptive.descent import Plane
from app.reliability.adaptive.subspace import informed_axes, spectrum
from app.reliability.cross_entropy.subspace import with_fixed_signs
from app.reliability.evidence import Estimate, Mode
from app.reliability.limit_state import Array

_LEAST_SHARE = 1e-3


def with_subspace(estimate: Estimate, normals: Array) -> Estimate:
    """Add the eigenpairs of H, as unit gradients (m, d) near the failure surface give it."""
    if not normals.any():
        return estimate
    eigenvalues, basis = spectrum(normals)
    basis = with_fixed_signs(basis[: max(1, len(informed_axes(normals)))])
    return replace(estimate, basis=basis, eigenvalues=eigenvalues[eigenvalues > 1e-12])


def listed_modes(planes: list[Plane], probabilities: Array) -> tuple[Mode, ...]:
    """The modes that hold a visible share of pf, the largest first."""
    listed = np.flatnonzero(probabilities > _LEAST_SHARE * probabilities.sum())
    shares = probabilities[listed] / probabilities[listed].sum()
    order = np.argsort(-shares.round(6), kind="stable")
    return tuple(Mode(float(shares[i]), planes[listed[i]].point) for i in order)
