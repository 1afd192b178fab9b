"""Compiled loops for seasonal means and for filling gaps."""
