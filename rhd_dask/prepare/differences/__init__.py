"""The option ``minus``: one input less another, and where they differ."""
