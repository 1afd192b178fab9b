"""The model: fitting it to a sample, applying it to new curves, and storing it in a result."""
