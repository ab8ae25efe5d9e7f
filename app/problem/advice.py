"""What can be said of a problem before any sample is drawn."""

from collections.abc import Iterator

import numpy as np

from app.inputs import RandomField
from app.mesh import MeshData
from app.problem.spec import ProblemSpec

_LOW_SHARE = 0.8


def usage_notes(problem: ProblemSpec, responses: tuple[str, ...]) -> Iterator[str]:
    """Notes on what is declared but has no effect on g."""
    used = problem.g.names | problem.g.constants | problem.model_names
    for table in ("constants", "variables", "fields"):
        unused = [name for name in problem.document.get(table, ()) if name not in used]
        if unused:
            more = ", ..." if len(unused) > 10 else ""
            yield f"No formula uses these {table}: {', '.join(unused[:10])}{more}."
    if responses and problem.g.names.isdisjoint(responses):
        yield "g uses no response, so the model has no effect on it."


def field_notes(name: str, field: RandomField, mesh: MeshData, order: int) -> Iterator[str]:
    """Notes on a field that its terms, its quadrature or the mesh do not resolve."""
    truncation, share = field.spec.truncation, field.variance_share
    if truncation.count(field.eigenvalues) is None:
        yield (
            f"Field {name} keeps {field.terms:,} terms, which hold {share:.4%} of its variance. "
            "The other eigenvalues were dropped: round-off made them zero or negative."
        )
    if field.expansion.realised < share - 0.03:
        yield (
            f"The box of field {name} has too few points for its correlation length: between them, "
            f"the terms hold about {field.expansion.realised:.0%} of the variance, not "
            f"{share:.0%}. Raise `points`."
        )
    elif share < _LOW_SHARE:
        yield (
            f"The {field.terms:,} terms of field {name} hold only {share:.0%} of its variance, "
            "which tends to make pf too low. `converge` shows by how much."
        )
    widths = np.ptp(field.scaled(mesh.points)[mesh.vertices], axis=1)
    sizes = widths.prod(axis=1)
    if sizes[widths.max(axis=1) > order * (1 + 1e-6)].sum() > 0.25 * sizes.sum():
        yield (
            f"The mesh is too coarse for field {name}: cells are up to {widths.max():.2g} "
            "correlation lengths wide. Refine it, or check the unit of `length`."
        )
