"""A solve that is spread over ranks gives what one rank gives."""

import numpy as np
import pytest
from mpi4py import MPI

from app.fem.model import Model
from tests.fem.models import coupled, draw, first, reduction


def results(spec, mesh, comm):
    """The values, their slopes along each input, and the quantities to draw."""
    model = Model(spec, mesh, comm)
    inputs, directions = draw(spec, model, 1), first(draw(spec, model, 2))
    linear = model.linearise(first(inputs))
    found = {"values": linear.values}
    for name, gradients in linear.adjoint(reduction(model, linear.values)).items():
        slopes = np.dot(gradients, directions[name])
        found[name] = comm.allreduce(slopes) if name in spec.fields else slopes
    fields = {name: np.full(len(mesh.points), spec.medians[name]) for name in spec.fields}
    return found | model.state(inputs, fields)


@pytest.mark.slow
def test_heat_springs_cut_cells_pressures_and_eigenvalues_on_two_ranks(python):
    done = python("-m", "mpi4py", "-m", "tests.fem.test_ranks", ranks=2)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    for case in (("plane-stress", "quadrilateral", 4), ("axisymmetric", "triangle", 3, 2, 0.499)):
        alone, together = (results(*coupled(*case), c) for c in (MPI.COMM_SELF, MPI.COMM_WORLD))
        for name, values in alone.items():
            assert together[name] == pytest.approx(values, abs=1e-5 * np.abs(values).max()), name
