"""The tables and keys of a problem file, and the type of each value.

What depends on several keys is checked where the tables are turned into objects.
"""

from app.inputs.box_expansion import MAX_TERMS
from app.inputs.kernels import KERNELS
from app.inputs.marginal import KINDS
from app.problem.mesh_table import MESH
from app.problem.model_schema import MODEL_TABLES
from app.problem.responses import RESPONSE
from app.problem.value_types import (
    NUMBER,
    PLACE,
    POSITIVE,
    SCALAR,
    TEXT,
    VALUE,
    expect,
    keyword,
    list_of,
    named_tables,
    number,
    one_an_axis,
    share,
    table_of,
    whole,
)
from app.reliability.limit_state import MAX_DIMENSION

FORMAT = 1


_DISTRIBUTION = {
    "distribution": TEXT | {"metadata": {"choices": KINDS}},  # Or one of SciPy's.
    "mean": NUMBER,
    "std": POSITIVE,
    "cv": share(POSITIVE),
    "lower": NUMBER,
    "upper": NUMBER,
    "mode": NUMBER,
    "log_mean": NUMBER,
    "log_std": POSITIVE,
    "location": NUMBER,
    "shape": POSITIVE,
    "scale": POSITIVE,
    "parameters": named_tables(NUMBER),
}
_FIELD = table_of(
    "distribution kernel length",
    **_DISTRIBUTION,
    kernel=keyword(KERNELS),
    smoothness=number("a number from 0.1 to 50", ge=0.1, le=50),
    length=one_an_axis(POSITIVE),
    terms=whole(1, MAX_TERMS),
    variance=share(number("a share above 0 and at most 1, such as 0.95", gt=0, le=1)),
    domain=keyword(("mesh", "box")),
    points=one_an_axis(whole(1, 20_000)),
    angle=number("an angle in degrees, from -360 to 360", ge=-360, le=360),
    measurements=TEXT,
    **PLACE,
)
_CORRELATION = table_of(
    "between value",
    between=expect("a list of two names", list_of(TEXT, min_length=2, max_length=2)),
    value=share(number("a number strictly between -1 and 1", gt=-1, lt=1)),
)

PROBLEM = table_of(
    "failure",
    format=expect(f"{FORMAT}, the only format that this version reads", whole(FORMAT, FORMAT)),
    title=TEXT,
    description=TEXT,
    constants=named_tables(share(NUMBER)),
    variables=named_tables(table_of("distribution", **_DISTRIBUTION, size=whole(1, MAX_DIMENSION))),
    correlations=list_of(_CORRELATION),
    fields=named_tables(_FIELD),
    mesh=MESH,
    **MODEL_TABLES,
    responses=named_tables(RESPONSE),
    failure=table_of("g", g=VALUE),
    method=named_tables(SCALAR) | {"metadata": {"keywords": True}},
)
