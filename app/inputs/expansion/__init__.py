"""Karhunen-Loève expansions of Gaussian fields, on a mesh or on its bounding box."""
