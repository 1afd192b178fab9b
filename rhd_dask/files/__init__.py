"""Paths, URLs, small files and atomic replacement. Nothing here is slow to import."""
