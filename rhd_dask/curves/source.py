"""An input once it is opened, and once it is prepared."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.notes import READING
from rhd_dask.curves.shaping import Curves
from rhd_dask.engine.scratch import Scratch
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.fpca.score_blocks import Status


@dataclass(frozen=True, eq=False)
class Source:
    """An opened input. Of a file, no values have been read but those of its coordinates."""

    array: xr.DataArray
    axes: Axes
    storage: Storage = field(default_factory=Storage)
    attrs: dict[str, Any] = field(default_factory=dict)  # what a result records of it
    times_by_file: Callable[[], dict[str, list[str]]] = dict
    notes: Sequence[str] = ()  # on how it was read
    unpacked: Scratch | None = None  # the folder that the array is read from, if it was packed


class BaseTimes(NamedTuple):
    """What a climatology was taken over."""

    times: xr.DataArray
    season_days: int  # that each of its means spans; 0 for one date or month


@dataclass(frozen=True, eq=False)
class PreparedCurves:
    """The curves that the stages take, with what a result records of their preparation."""

    curves: Curves
    attrs: dict[str, Any]
    subtracted: dict[str, xr.DataArray]  # the climatology and the trend
    masked: dict[Status, np.ndarray]  # the curves that were made missing, by reason
    view: RowView | None  # of the input, where the preparation cut it into whole series
    base: BaseTimes | None  # if a climatology was taken here
    stored: Mapping[str, np.ndarray]  # further variables of the result, with the points flat
    unadjusted: Curves | None = None  # new maps before anomalies and detrending, if there are such

    def with_notes(self, notes: Sequence[str]) -> "PreparedCurves":
        """With further notes on how the input was read."""
        known = json.loads(self.attrs[READING])
        return replace(self, attrs={**self.attrs, READING: json.dumps([*known, *notes])})
