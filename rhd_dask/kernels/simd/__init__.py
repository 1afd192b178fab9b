"""Explicit vectors for numba, and arrays laid out for them."""
