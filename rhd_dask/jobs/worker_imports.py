"""Imported by the fork server, so that every local worker begins with all that it needs."""

import gc

import distributed  # noqa: F401
from numba.core.registry import cpu_target

import rhd_dask.api.analysis  # noqa: F401

cpu_target.target_context.refresh()  # numba does this before it loads its first kernel
gc.freeze()  # collections would walk these objects, and so copy their pages into each worker
