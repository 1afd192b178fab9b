"""Unlabelled arrays as Dask graphs: tasks, stripes, the scratch copy and the plan."""
