"""Meshes, physics as UFL, responses, the solver and the adjoint."""
