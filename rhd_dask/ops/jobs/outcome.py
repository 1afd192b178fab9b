"""Re-exports from ``rhd_dask.ops.jobs.alerts``."""

from rhd_dask.ops.jobs.alerts import Outcome

__all__ = ["Outcome"]
