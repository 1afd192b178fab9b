"""An input once it is opened, and once it is prepared."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.grids.combining import Part
from rhd_dask.curves.shaping import Curves
from rhd_dask.stages.fpca.score_blocks import Status
from rhd_dask.stripes.view import RowView, Storage


@dataclass(frozen=True, eq=False)
class Source:
    """An opened input. Of a file, no values have been read but those of its coordinates."""

    array: xr.DataArray
    axes: Axes
    storage: Storage = field(default_factory=Storage)
    attrs: dict[str, Any] = field(default_factory=dict)  # what a result records of it
    parts: Sequence[Part] = ()  # of the files, before they were joined

    def times_by_file(self) -> dict[str, list[str]]:
        """The labels of the times that each file holds, whether or not it won an overlap."""
        return {file: own for part in self.parts for file, own in part.times_by_file().items()}


@dataclass(frozen=True, eq=False)
class PreparedCurves:
    """The curves that the stages take, with what a result records of their preparation."""

    curves: Curves
    attrs: dict[str, Any]
    subtracted: dict[str, xr.DataArray]  # the climatology and the trend
    masked: dict[Status, np.ndarray]  # the curves that were made missing, by reason
    view: RowView | None  # of the input, where the preparation cut it into whole series
    base_times: xr.DataArray | None  # that the climatology was taken over, if that was done here
    unadjusted: Curves | None = None  # new maps before anomalies and detrending, if there are such
