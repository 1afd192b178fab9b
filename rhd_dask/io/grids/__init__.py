"""NetCDF files and Zarr stores, one or many."""
