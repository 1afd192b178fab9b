"""Refined depths: each curve searches for a direction of its own, and is counted on it."""
