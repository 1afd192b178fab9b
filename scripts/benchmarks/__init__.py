"""rhd-dask against a baseline, a limit and its peers, side by side on the same cores."""
