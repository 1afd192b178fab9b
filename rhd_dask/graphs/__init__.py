"""Building and running Dask graphs. Nothing here knows of curves or of the method."""
