"""Re-exports from ``rhd_dask.curves.calendars``."""

from rhd_dask.curves.calendars import SKIPPED_HOUR, is_hour_of_change

__all__ = ["SKIPPED_HOUR", "is_hour_of_change"]
