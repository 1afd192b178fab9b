"""Reading files, frames and arrays as labelled curves. Values are read lazily, by Dask tasks."""
