"""Estimating the values that curves lack."""
