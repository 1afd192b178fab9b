"""Compiled loops for exact halfspace counts, and for the search that refines them."""
