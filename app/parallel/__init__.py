"""Where and when solves are made: MPI ranks, the journal and signals."""
