"""Outlier rules: the paper's Algorithm 2, and the bulk rule for large collections."""
