"""The expansion on a meshed domain, at a cost that does not grow with the mesh.

Each standard normal coefficient is a combination of the field's averages over patches, and its
mode is its covariance with the field. The combinations that explain the most variance over the
domain come from a Rayleigh-Ritz problem of the size of the number of patches. So the modes exist
at every point, their variance never exceeds 1, and the eigenvalues are what they really hold.

Terms come in stages. Each stage expands, on smaller patches, what the stages before it left over.
Few terms are therefore cheap, and asking for more never changes the first ones.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from app.inputs.expansion import spectrum, voxels
from app.inputs.expansion.spectrum import Expansion, Truncation
from app.inputs.expansion.voxels import Domain
from app.inputs.kernels import Kernel, row_chunks
from app.reliability.limit_state import Array
from app.support.cache import cached_arrays, digest
from app.support.errors import InputError
from app.support.memory import require_memory

# The terms and the patches of each stage.
STAGES = ((64, 512), (192, 1024), (768, 3072), (1024, 5120), (2952, 10_000))
MAX_TERMS = sum(terms for terms, _ in STAGES)

_CHUNK = 2**23
_MOST_NODES = 20_000

# The patches' `nodes`, `weights` and `starts`; the modes' `coefficients` on the patches and their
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
        if count is not None or len(stages[-1]["eigenvalues"]) < terms:
            break
        _require_reachable(kernel, len(domain.sides), eigenvalues, truncation)
    count = count or len(eigenvalues)
    return Expansion(
        digest(name, count),
        eigenvalues[:count],
        partial(_modes, kernel, stages, count=count),
        _joined(stages, "shift")[:count],
        max(0.0, float(_joined(stages, "missed")[count - 1])),
        float(eigenvalues[:count].sum()),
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
    if kernel.name != "gaussian" and left > 0:
        seen = math.log2((1 - found[: len(found) // 2].sum()) / left)
        decay = max(1.2 * seen, 2 * (kernel.smoothness or 0.5) / gdim)
        hoped = max(hoped, left * (len(found) / MAX_TERMS) ** decay)
    if len(found) == MAX_TERMS or hoped > max(1 - truncation.variance, 1e-9):
        raise InputError(
            f"keeping {100 * truncation.variance:g}% of the variance would take more than "
            f"{MAX_TERMS:,} terms, the limit: the first {len(found):,} hold {found.sum():.1%}. "
            "Give `terms` or a lower `variance`, and let `converge` show whether pf needs more."
        )


def _next_stage(
    kernel: Kernel, domain: Domain, earlier: Sequence[Stage], terms: int, count: int
) -> dict[str, Array]:
    require_memory(48 * count**2, what="The expansion", remedy="Ask for fewer `terms`.")
    patches, (points, weights) = _discretise(domain, count)
    known = _average(patches, _modes(kernel, earlier, patches["nodes"]).T).T
    factor, kept = _factorise(_patch_covariance(kernel, patches) - known @ known.T)
    modes = _modes(kernel, earlier, points)

    def unexplained(rows: slice) -> Array:
        """The covariance of the field with the patches, less what the earlier modes explain."""
        return (_to_patches(kernel, patches, points[rows]) - modes[rows] @ known.T)[:, kept]

    chunks = list(row_chunks(len(points), count, _CHUNK))
    weighted = (unexplained(rows) * np.sqrt(weights[rows, None]) for rows in chunks)
    eigenvalues, combinations = _rayleigh_ritz(factor, weighted, terms + 8)
    values = np.vstack([unexplained(rows) @ combinations for rows in chunks])
    spectrum.make_unique(eigenvalues, values, combinations)
    eigenvalues, values = eigenvalues[:terms], values[:, :terms]
    coefficients = np.zeros((len(known), len(eigenvalues)))
    coefficients[kept] = combinations[:, :terms]
    rest = 1 - modes @ _joined(earlier, "shift")
    shift = (weights * rest) @ values / eigenvalues
    return {
        **patches,
        "coefficients": coefficients,
        "overlap": known.T @ coefficients,
        "eigenvalues": eigenvalues,
        "shift": shift,
        "missed": weights @ rest**2 - np.cumsum(shift**2 * eigenvalues),
    }


def _discretise(domain: Domain, count: int) -> tuple[dict[str, Array], voxels.Rule]:
    """About `count` patches, each a run of weighted nodes, and a rule to measure variance by.

    The rule's points must differ from the nodes, where the modes hold more than elsewhere.
    """
    sides, gdim = domain.sides, len(domain.sides)
    finest = max(2, int((_MOST_NODES / count) ** (1 / gdim)))
    rule = domain.rule(count * finest**gdim * 2**gdim)
    grid = voxels.grid_for(rule, sides, count)
    # A patch needs more nodes the wider it is. On a line they are cheap.
    split = finest if gdim == 1 else int(np.clip(4 * np.max(sides / grid), 2, finest))
    split = min(split, 16)
    nodes, weights = voxels.lump(rule, sides, grid * split)
    owners = voxels.voxel_numbers(nodes, sides, grid)
    order = np.argsort(owners, kind="stable")
    _, starts, sizes = np.unique(owners[order], return_index=True, return_counts=True)
    shares = weights[order] / np.repeat(np.add.reduceat(weights[order], starts), sizes)
    patches = {"nodes": nodes[order], "weights": shares, "starts": starts}
    return patches, voxels.lump(rule, sides, np.ceil(grid * split * 0.873).astype(np.int64))


def _average(patches: Stage, at_nodes: Array) -> Array:
    """From values at the nodes, (m, nodes), to their averages, (m, patches)."""
    return np.add.reduceat(at_nodes * patches["weights"], patches["starts"], axis=1)


def _to_patches(kernel: Kernel, patches: Stage, points: Array) -> Array:
    """The covariance of the field at `points` with each patch's average; (p, patches)."""
    covariance = np.empty((len(points), len(patches["starts"])))
    for rows in row_chunks(len(points), len(patches["nodes"])):
        covariance[rows] = _average(patches, kernel.matrix(points[rows], patches["nodes"]))
    return covariance


def _patch_covariance(kernel: Kernel, patches: Stage) -> Array:
    """The covariance of the patches' averages; only the upper triangle is filled."""
    nodes, weights, starts = patches["nodes"], patches["weights"], patches["starts"]
    covariance = np.zeros((len(starts), len(starts)))
    for patch, (start, end) in enumerate(zip(starts, [*starts[1:], len(nodes)], strict=True)):
        row = weights[start:end] @ kernel.matrix(nodes[start:end], nodes[start:])
        covariance[patch, patch:] = np.add.reduceat(row * weights[start:], starts[patch:] - start)
    return covariance


def _factorise(covariance: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of the patches that differ beyond round-off, and their indices."""
    from scipy.linalg.lapack import dpstrf

    tolerance = 10 * spectrum.ROUND_OFF
    factor, pivots, rank, _ = dpstrf(covariance.T, tol=tolerance, lower=True, overwrite_a=True)
    return np.asfortranarray(factor[:rank, :rank]), pivots[:rank] - 1


def _rayleigh_ritz(factor: Array, chunks: Iterable[Array], count: int) -> tuple[Array, Array]:
    """The leading eigenpairs of B'B v = eigenvalue L L' v, from L and the rows of B in chunks."""
    from scipy.linalg import blas, solve_triangular

    if not len(factor):
        return np.empty(0), np.empty((0, 0))
    solve = partial(solve_triangular, factor, lower=True, check_finite=False)
    gram = np.zeros_like(factor, order="F")
    for chunk in chunks:
        gram = blas.dsyrk(1.0, solve(chunk.T), beta=1.0, c=gram, lower=True, overwrite_c=True)
    eigenvalues, vectors = spectrum.leading_eigenpairs(gram.T, count)
    return eigenvalues, solve(vectors, trans="T")


def _modes(
    kernel: Kernel, stages: Sequence[Stage], points: Array, count: int | None = None
) -> Array:
    modes = np.empty((len(points), count or len(_joined(stages, "eigenvalues"))))
    for stage in stages:
        first = len(stage["overlap"])
        width = min(len(stage["eigenvalues"]), modes.shape[1] - first)
        for rows in row_chunks(len(points), len(stage["starts"]), _CHUNK):
            modes[rows, first : first + width] = (
                _to_patches(kernel, stage, points[rows]) @ stage["coefficients"][:, :width]
                - modes[rows, :first] @ stage["overlap"][:, :width]
            )
    return modes
