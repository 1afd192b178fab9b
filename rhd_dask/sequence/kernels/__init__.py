"""The compiled loop that sketches maps."""
