"""What an estimate says beside pf: its subspace."""

from dataclasses import replace

from app.reliability.adaptive.subspace import informed_axes, spectrum
from app.reliability.cross_entropy.subspace import with_fixed_signs
from app.reliability.evidence import Estimate
from app.reliability.limit_state import Array


def with_subspace(estimate: Estimate, normals: Array) -> Estimate:
    """Add the eigenpairs of H, as unit gradients (m, d) near the failure surface give it."""
    if not normals.any():
        return estimate
    eigenvalues, basis = spectrum(normals)
    basis = with_fixed_signs(basis[: max(1, len(informed_axes(normals)))])
    return replace(estimate, basis=basis, eigenvalues=eigenvalues[eigenvalues > 1e-12])
