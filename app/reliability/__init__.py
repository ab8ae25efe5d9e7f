"""Limit states, estimators and their results. Needs only NumPy and SciPy."""
