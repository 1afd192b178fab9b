"""The public functions. They turn labelled data into stages' input, and the output into results."""
