"""Quartiles of the projections, and distances from the bulk of the curves."""
