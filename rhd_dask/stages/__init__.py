"""The method as Dask graphs over unlabelled arrays: FPCA, then depth, then outliers."""
