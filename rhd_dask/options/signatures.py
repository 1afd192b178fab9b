"""Re-exports from ``rhd_dask.options.declaring``."""

from rhd_dask.options.declaring import with_options

__all__ = ["with_options"]
