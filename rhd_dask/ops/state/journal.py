"""Re-exports from ``rhd_dask.ops.state.pointer``."""

from rhd_dask.ops.state.pointer import Journal

__all__ = ["Journal"]
