"""Re-exports from ``rhd_dask.io.discovery``."""

from rhd_dask.io.discovery import NETCDF_FORMS, PACKED_FORMS, TABLE_FORMS, form_of

__all__ = ["NETCDF_FORMS", "PACKED_FORMS", "TABLE_FORMS", "form_of"]
