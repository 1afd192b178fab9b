"""Re-exports from ``rhd_dask.io.grids.opening``."""

from rhd_dask.io.grids.opening import with_checked_stores

__all__ = ["with_checked_stores"]
