"""An input once it is opened, and once it is prepared."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.grids.combining import Part
from rhd_dask.curves.notes import READING
from rhd_dask.curves.shaping import Curves
from rhd_dask.graphs.scratch import Scratch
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
    notes: Sequence[str] = ()  # on how it was read
    unpacked: Scratch | None = None  # the folder that the array is read from, if it was packed

    def times_by_file(self) -> dict[str, list[str]]:
        """The labels of the times that each file holds, whether or not it won an overlap."""
        times: dict[str, dict[str, None]] = {}
        for part in self.parts:
            for file, own in part.times_by_file().items():
                times.setdefault(file, {}).update(dict.fromkeys(own))
        return {file: [*own] for file, own in times.items()}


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
