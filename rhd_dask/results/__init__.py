"""The result: its variables, its store, older formats, and selecting its curves."""
