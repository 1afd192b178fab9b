"""The result: its layout as an xarray Dataset, its Zarr store, and what is read off it."""
