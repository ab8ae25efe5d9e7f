"""The inputs at which the model gave no answer, stored for the user as they come."""

import csv
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from app.parallel.journal import cannot_store
from app.reliability.limit_state import Array


class FailedSolves:
    """A CSV file with a row for each failed call: the variables, then the standard normal point.

    A resumed run meets its failed solves again in the journal, so it writes the file afresh.

    Args:
        path: The file, or None to count only.
        to_variables: From points (n, d) to each variable's values, of shape (n,) or (n, size).
    """

    def __init__(
        self, path: Path | None, to_variables: Callable[[Array], Mapping[str, Array]] | None
    ):
        self._path = path
        self._to_variables = to_variables
        self._count = 0

    def add(self, call: str, points: Array) -> None:
        """Store the points (n, d) at which a `call`, "value" or "gradient", failed."""
        if self._path and len(points):
            columns = self._columns(points)
            try:
                with self._path.open("a" if self._count else "w", encoding="utf-8") as file:
                    table = csv.writer(file, lineterminator="\n")
                    if not self._count:
                        table.writerow(["call", *columns])
                    table.writerows([call, *row] for row in np.column_stack([*columns.values()]))
            except OSError as error:
                raise cannot_store(self._path, error) from None
        self._count += len(points)

    def notes(self) -> list[str]:
        """Where the user finds them, if there are any."""
        if not self._count:
            return []
        if self._path is None:
            return ["To have the inputs of the failed solves stored, give an output folder."]
        return [f"The inputs of the failed solves are in {self._path.name}, in the run's folder."]

    def _columns(self, points: Array) -> dict[str, Array]:
        variables = self._to_variables(points) if self._to_variables else {}
        columns = {}
        for name, values in [*variables.items(), ("standard normal", points)]:
            if values.ndim == 1:
                columns[name] = values
            else:
                columns |= {f"{name}[{index}]": column for index, column in enumerate(values.T)}
        return columns
