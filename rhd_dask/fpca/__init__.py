"""Functional principal components through a distributed SVD."""
