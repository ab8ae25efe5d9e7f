"""Samples over MPI ranks, the journal and signals."""
