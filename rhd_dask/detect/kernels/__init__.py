"""Compiled loops for the statistics of the outlier tests."""
