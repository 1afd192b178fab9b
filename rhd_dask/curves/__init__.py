"""Labelled curves, and what their coordinates mean: times, positions, areas and weights."""
