"""The expansion on a meshed domain, at a cost that does not grow with the mesh.

Each standard normal coefficient is a combination of the field's averages over patches, and its
mode is its covariance with the field. The combinations that explain the most variance over the
domain come from a Rayleigh-Ritz problem of the size of the number of patches. So the modes exist
at every point, their variance never exceeds 1, and the eigenvalues are what they really hold.

Terms come in stages. Each stage expands, on smaller patches, what the stages before it left over.
Few terms are therefore cheap, and asking for more never changes the first ones.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from app.inputs import spectrum
from app.inputs.kernels import Kernel, row_chunks
from app.inputs.patches import Domain, average, discretise, patch_covariance, to_patches
from app.inputs.spectrum import Expansion, Indices, Truncation
from app.reliability.limit_state import Array
from app.support.cache import cached_arrays, digest
from app.support.errors import InputError
from app.support.memory import require_memory

# The terms and the patches of each stage.
STAGES = ((64, 512), (192, 1024), (768, 3072), (1024, 5120), (2952, 10_000))
MAX_TERMS = sum(terms for terms, _ in STAGES)

_CHUNK = 2**23
_NOTHING_LEFT = 1e-10
# So many take about two seconds. The error is of the Gaussian field, whose own size is 1.
_MANY_DISTANCES, _SINGLE_ERROR = 4e8, 1e-4

# The `Patches`; the modes' `coefficients` on the patches and their
# `overlap` with earlier modes; and for each term its `eigenvalues`, `shift` and `missed`.
type Stage = Mapping[str, Array]


def expand_on_mesh(kernel: Kernel, domain: Domain, truncation: Truncation) -> Expansion:
    """The expansion, with each stage from the cache if it is there."""
    stages: list[Stage] = []
    name = digest(spectrum.VERSION, kernel, domain.name)
    for index, (terms, patches) in enumerate(STAGES):
        compute = partial(_next_stage, kernel, domain, tuple(stages), terms, patches)
        stages.append(cached_arrays("expansions", f"{name}-{index}", compute))
        eigenvalues = _joined(stages, "eigenvalues")
        count = truncation.count(eigenvalues)
        exhausted = len(stages[-1]["eigenvalues"]) < terms or eigenvalues.sum() > 1 - _NOTHING_LEFT
        if count is not None or exhausted:
            break
        _require_reachable(kernel, len(domain.sides), eigenvalues, truncation)
    count = count or len(eigenvalues)
    return Expansion(
        digest(name, count),
        eigenvalues[:count],
        partial(_fast_modes, kernel, stages, count),
        _joined(stages, "shift")[:count],
        max(0.0, float(_joined(stages, "missed")[count - 1])),
        float(eigenvalues[:count].sum()),
        len(eigenvalues) if exhausted else MAX_TERMS,
    )


def _joined(stages: Sequence[Stage], key: str) -> Array:
    return np.concatenate([np.empty(0), *(stage[key] for stage in stages)])


def _require_reachable(kernel: Kernel, gdim: int, found: Array, truncation: Truncation) -> None:
    """Refuse as soon as even a hopeful forecast shows that the limit on terms is too low."""
    if truncation.terms is not None:
        if truncation.terms > MAX_TERMS:
            raise InputError(f"the limit on a mesh is {MAX_TERMS:,} terms. Lower `terms`.")
        return
    left = 1 - found.sum()
    hoped = left - (MAX_TERMS - len(found)) * found[-1]
    if kernel.name != "gaussian":
        seen = math.log2((1 - found[: len(found) // 2].sum()) / left)
        decay = max(1.2 * seen, 2 * (kernel.smoothness or 0.5) / gdim)
        hoped = max(hoped, left * (len(found) / MAX_TERMS) ** decay)
    if len(found) == MAX_TERMS or hoped > max(1 - truncation.variance, 1e-9):
        raise InputError(
            f"keeping {100 * truncation.variance:g}% of the variance would take more than "
            f"{MAX_TERMS:,} terms, the limit: the first {len(found):,} hold {found.sum():.1%}. "
            "Give `terms` or a lower `variance`: each run checks whether pf needs more."
        )


def _next_stage(
    kernel: Kernel, domain: Domain, earlier: Sequence[Stage], terms: int, count: int
) -> dict[str, Array]:
    from scipy.linalg import blas, solve_triangular

    require_memory(48 * count**2, what="The expansion", remedy="Ask for fewer `terms`.")
    patches, (points, weights) = discretise(domain, count)
    known = average(patches, _modes(kernel, earlier, patches["nodes"]))
    factor, pivots = _factorise(patch_covariance(kernel, patches) - known @ known.T)
    rank = factor.shape[1]
    solve = partial(solve_triangular, np.asfortranarray(factor[:rank]), lower=True)

    # The patches' averages, less what is known of them, are `factor` times independent standard
    # normals. `features` are the covariances of those with the field.
    gram, overlap_with_rest, rest_norm = np.zeros((rank, rank), order="F"), np.zeros(rank), 0.0
    for rows in row_chunks(len(points), count, _CHUNK):
        modes, roots = _modes(kernel, earlier, points[rows]), np.sqrt(weights[rows])
        covariance = to_patches(kernel, patches, points[rows]) - modes @ known.T
        features = solve(covariance[:, pivots[:rank]].T) * roots
        gram = blas.dsyrk(1.0, features, beta=1.0, c=gram, lower=True, overwrite_c=True)
        rest = roots * (1 - modes @ _joined(earlier, "shift"))
        overlap_with_rest += features @ rest
        rest_norm += float(rest @ rest)

    eigenvalues, vectors = spectrum.leading_eigenpairs(gram.T, terms + 8)
    spectrum.make_unique(eigenvalues, (factor @ vectors)[np.argsort(pivots)], vectors)
    eigenvalues, vectors = eigenvalues[:terms], vectors[:, :terms]
    coefficients = np.zeros((len(known), len(eigenvalues)))
    coefficients[pivots[:rank]] = solve(vectors, trans="T")
    shift = overlap_with_rest @ vectors / eigenvalues
    return {
        **patches,
        "coefficients": coefficients,
        "overlap": known.T @ coefficients,
        "eigenvalues": eigenvalues,
        "shift": shift,
        "missed": rest_norm - np.cumsum(shift**2 * eigenvalues),
    }


def _factorise(covariance: Array) -> tuple[Array, Indices]:
    """The pivoted Cholesky factor, (n, rank), of an upper triangle, and the order of its rows."""
    from scipy.linalg.lapack import dpstrf

    factor, pivots, rank, _ = dpstrf(
        covariance.T, tol=10 * spectrum.ROUND_OFF, lower=True, overwrite_a=True
    )
    return np.tril(factor[:, :rank]), pivots - 1


def _fast_modes(kernel: Kernel, stages: Sequence[Stage], count: int, points: Array) -> Array:
    """At very many points in single precision, if some of them show that it is accurate.

    A smooth kernel's modes are small differences of large sums, and always need double precision.
    """
    distances = len(points) * sum(len(stage["nodes"]) for stage in stages)
    if distances > _MANY_DISTANCES and kernel.name == "exponential":
        modes, checked = _modes(kernel, stages, points, count, np.float32), slice(None, None, 199)
        errors = modes[checked] - _modes(kernel, stages, points[checked], count)
        if np.linalg.norm(errors, axis=1).max() < _SINGLE_ERROR:
            return modes
    return _modes(kernel, stages, points, count)


def _modes(
    kernel: Kernel,
    stages: Sequence[Stage],
    points: Array,
    count: int | None = None,
    kind: type = np.float64,
) -> Array:
    modes: Array = np.empty((len(points), count or len(_joined(stages, "eigenvalues"))), kind)
    for stage in stages:
        first = len(stage["overlap"])
        width = min(len(stage["eigenvalues"]), modes.shape[1] - first)
        own: Array = stage["coefficients"][:, :width].astype(kind)
        overlap: Array = stage["overlap"][:, :width].astype(kind)
        for rows in row_chunks(len(points), len(stage["starts"]), _CHUNK):
            modes[rows, first : first + width] = (
                to_patches(kernel, stage, points[rows], kind) @ own - modes[rows, :first] @ overlap
            )
    return modes
