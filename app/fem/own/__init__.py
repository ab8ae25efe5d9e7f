"""The user's own model: a UFL residual, supports and responses from a Python file."""

import mpi4py.MPI  # noqa: F401  It must be loaded before DOLFINx.
