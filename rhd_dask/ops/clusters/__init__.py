"""Starting, joining and watching the Dask cluster that a command runs on."""
