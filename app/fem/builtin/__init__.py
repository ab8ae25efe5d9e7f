"""A model with one of the built-in physics, put together from the problem file's tables."""

import mpi4py.MPI  # noqa: F401  It must be loaded before DOLFINx.
