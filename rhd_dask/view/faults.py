"""Suspect maps as findings: consecutive ones are one fault."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.record import times_of
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import top_level


class Fault(NamedTuple):
    """Suspect maps of one series, with no sound one between them."""

    rows: np.ndarray  # their flat positions, in the order of time
    is_over: bool  # a sound map follows


class Faults(NamedTuple):
    """Those of a result: the longest first, and then the most outlying."""

    result: xr.Dataset
    times: xr.DataArray
    found: list[Fault]

    @classmethod
    def of(cls, result: xr.Dataset) -> "Faults | None":
        """None unless suspect maps were sought."""
        if "suspect" not in result or (times := times_of(result)) is None:
            return None
        status = result["status"]

        def flat(array: xr.DataArray) -> np.ndarray:
            return array.transpose(*status.dims).values.ravel()

        is_suspect = flat(result["suspect"])
        is_judged = is_suspect | (flat(status) == Status.USED)
        places = np.arange(status.size).reshape(status.shape)
        places = np.moveaxis(places, status.dims.index(times.dims[0]), -1)
        found = []
        for rows in places.reshape(-1, times.size)[:, np.argsort(days_since_1970(times))]:
            rows = rows[is_judged[rows]]
            edges = np.flatnonzero(np.diff(is_suspect[rows], prepend=False, append=False))
            found += [Fault(rows[a:b], b < len(rows)) for a, b in edges.reshape(-1, 2).tolist()]
        sizes = np.nan_to_num(flat(result["outlyingness"].isel({LEVEL: top_level(result)})))
        found.sort(key=lambda fault: (-len(fault.rows), -sizes[fault.rows].max()))
        return cls(result, times, found)

    @property
    def n_maps(self) -> int:
        return sum(len(fault.rows) for fault in self.found)
