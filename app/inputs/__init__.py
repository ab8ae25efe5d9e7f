"""Distributions, the Nataf transform, kernels and Karhunen-Loève expansions."""
