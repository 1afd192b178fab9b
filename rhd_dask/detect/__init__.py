"""Detectors, which turn scores and depths into flags: the paper's rule, and the bulk rule."""
