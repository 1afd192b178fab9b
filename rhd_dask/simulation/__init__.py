"""Synthetic curves with known outliers: the designs of the paper's section 4, and a few more."""
