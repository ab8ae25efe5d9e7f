"""The ``[mesh]`` table."""

from pathlib import Path
from typing import Any

from pydantic_core import core_schema

from app.mesh.spec import MeshSpec
from app.problem import limits
from app.problem.paths import find_file
from app.problem.value_types import (
    NUMBER,
    POSITIVE,
    TEXT,
    expect,
    keyword,
    named_tables,
    table_of,
    whole,
)

MESH = table_of(
    "file",
    file=TEXT,
    parameters=named_tables(NUMBER),
    order=whole(1, 2),
    element=keyword(("lagrange", "serendipity")),
    refine=whole(0, limits.REFINEMENTS),
    size=POSITIVE,
    check=expect("true or false", core_schema.bool_schema(strict=True)),
)


def read_mesh(table: dict[str, Any], folder: Path) -> MeshSpec:
    """The mesh that a checked `table` describes, with its file looked for from `folder`."""
    return MeshSpec(**table | {"file": find_file(table["file"], folder, "mesh.file")})
