"""Compiled loops over NumPy arrays. They release the GIL and know nothing of Dask."""
