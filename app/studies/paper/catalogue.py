"""The studies by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from app.studies.paper import analytic, plate
from app.studies.paper.bench import Bench
from app.studies.paper.summary import Row
from app.support.errors import InputError, suggest


@dataclass(frozen=True)
class Study:
    """What one table or figure shows, and the function that gives its rows."""

    shows: str
    compute: Callable[[Bench], list[Row]]


STUDIES = {
    "linear-cv": Study("cv against pf, by indicator, dimension and samples", analytic.linear_cv),
    "linear-dimension": Study("CE, iCE and iCEred against dimension", analytic.linear_dimension),
    "linear-calls": Study("calls and cv with refinement", analytic.linear_calls),
    "quadratic-eigenvalues": Study("eigenvalues of H", analytic.quadratic_eigenvalues),
    "quadratic-eigenvectors": Study("first two eigenvectors", analytic.quadratic_eigenvectors),
    "quadratic-calls": Study("calls and cv with refinement", analytic.quadratic_calls),
    "plate-table": Study("iCEred and subset simulation, beside the paper's", plate.table),
    "plate-ranks": Study("rank against level", plate.ranks),
    "plate-terms": Study("pf against the number of field terms", plate.terms),
}


def chosen_studies(names: Sequence[str]) -> list[str]:
    """The studies that `names` mean, each once. An example's name means all of its; none, all."""
    groups = {name: [name] for name in STUDIES}
    for name in STUDIES:
        groups.setdefault(name.partition("-")[0], []).append(name)
    for name in names:
        if name.lower() not in groups:
            raise InputError(f"{name!r} is not a result of the paper. {suggest(name, groups)}")
    return list(dict.fromkeys(each for name in names or STUDIES for each in groups[name.lower()]))
