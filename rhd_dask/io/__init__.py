"""Reading files, frames and arrays as labelled curves. Values are read lazily, by Dask tasks.

An array in a file enters the graph as a description of a few hundred bytes
(``io/grids/stored.py``). Dask must never get an open file or an xarray object to tokenize, which it
would load on the client.

Every read runs inside ``files.faults.reading``, which tells a fault of the disk or the server
(``AccessFault``) from a damaged file. Code that catches errors to try another way, or to set a file
aside, must let an ``AccessFault`` pass. ``filesystem()`` gives our own classes for HTTP and S3,
since fsspec's take a fault for "not found", and Zarr is read through a ``CheckedStore``.

Of many NetCDF files the workers make a catalogue: times, packing, and a digest of the grid, units
and variables. One file of each digest is opened and checked through xarray, and stands for the
others. Deflated chunks are inflated with ISA-L; anything else goes through the NetCDF library. A
box is merged into the reads (``engine/slicing.py``), so only the stored chunks that it touches are
inflated.
"""
