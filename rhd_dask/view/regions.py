"""A result's flagged curves as regions: patches of cells, or runs in time."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.areas import area_in_km2, on_sphere
from rhd_dask.curves.axes import Axes
from rhd_dask.curves.labels import label_texts, position_text
from rhd_dask.curves.neighbours import Regions, find_regions, joining_dims
from rhd_dask.detect.flags import OutlierKind
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import pick
from rhd_dask.view.reasons import Comparison, Reasons, departure_of

_FIGURES = ["kind", "outlyingness", "departs_at", "departure", "against", "position"]
PLACE = ["latitude", "longitude", "south", "north", "west", "east"]
_OF_PATCH = ["area_km2", *PLACE]


def has_regions(result: xr.Dataset) -> bool:
    """Whether the result's curves have neighbours."""
    return bool(joining_dims(result["status"], Axes.of(result["status"])))


@dataclass(frozen=True, eq=False)
class FlaggedRegions:
    """The regions at one level of a result whose curves have neighbours."""

    result: xr.Dataset
    level: int
    _compared: dict[int | None, dict[int, Comparison]] = field(default_factory=dict)

    @cached_property
    def _axes(self) -> Axes:
        return Axes.of(self.result["status"])

    @cached_property
    def _dims(self) -> list[str]:
        return joining_dims(self.result["status"], self._axes)

    @cached_property
    def rows(self) -> np.ndarray:
        """The flat positions of the flagged curves."""
        return np.flatnonzero(self.result["outlier"].isel({LEVEL: self.level}).values)

    @cached_property
    def _flagged(self) -> xr.Dataset:
        at = self.result[["outlyingness", "outlier_kind", "status"]].isel({LEVEL: self.level})
        return pick(at, self.rows).compute()

    @cached_property
    def found(self) -> Regions:
        if not len(self.rows):
            return Regions(self.rows, self.rows, np.empty(0))
        return find_regions(
            self.result["status"], self._axes, self.rows, self._flagged["outlyingness"].values
        )

    @cached_property
    def is_spatial(self) -> bool:
        status = self.result["status"]
        return bool(self._axes.positions(status)) and self._dims == self._axes.horizontal_dims(
            status
        )

    def compared(self, most: int | None = None) -> dict[int, Comparison]:
        """By position, those peaks of the first regions that the result keeps as examples."""
        if most not in self._compared:
            peaks = self.rows[self.found.peak[:most]]
            self._compared[most] = Reasons(self.result).of_examples(peaks, self.level)
        return self._compared[most]

    def table(self, most: int | None = None) -> pd.DataFrame:
        """A row for each of the first regions, numbered from 1. ``regions`` describes it."""
        peaks = self.found.peak[:most]
        others = [dim for dim in curve_dims(self.result) if dim not in self._dims]
        extent = _OF_PATCH if self.is_spatial else ["start", "end"]
        columns = ["name", *others, "n_cells", *extent, *_FIGURES]
        order = np.argsort(self.found.number, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(self.found.number)))[: len(peaks)]
        compared = self.compared(most)
        departures = [departure_of(compared, row) for row in self.rows[peaks]]
        kinds, outlyingness = (self._flagged[k].values for k in ("outlier_kind", "outlyingness"))
        labels = {dim: self._flagged[dim].values[peaks] for dim in others}
        texts = {dim: label_texts(self._flagged[dim][peaks]) for dim in others}
        records = []
        for k, (own, peak, departure) in enumerate(zip(members, peaks, departures, strict=True)):
            name, *ends = self._patch(own) if self.is_spatial else self._run(own)
            name = ", ".join([name, *(f"{dim}={texts[dim][k]}" for dim in others)])
            place = [name, *(labels[dim][k] for dim in others), len(own), *ends]
            kind = OutlierKind(kinds[peak]).name.lower()
            records.append([*place, kind, outlyingness[peak], *departure, self.rows[peak]])
        return pd.DataFrame(records, pd.RangeIndex(1, len(peaks) + 1, name="region"), columns)

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        positions = self._axes.positions(self._flagged)
        assert positions is not None
        return [c.values.astype(float) for c in positions]

    @cached_property
    def _whole_area(self) -> float:
        return area_in_km2(self.result["status"], self._axes)

    def _patch(self, own: np.ndarray) -> list[Any]:
        """The name, the area, the centre and the extent."""
        latitude, longitude = (values[own] for values in self._positions)
        share = self.found.share[own]
        place = place_of(latitude, longitude, share, self._has_western_longitudes)
        return [position_text(place[0], place[1], 1), share.sum() * self._whole_area, *place]

    @cached_property
    def _has_western_longitudes(self) -> bool:
        return bool(self.result[self._axes.longitudes[0]].min() < 0)

    def _run(self, own: np.ndarray) -> list[Any]:
        """The name, and the first and last time."""
        (dim,) = self._dims
        ends = np.sort(self._flagged[dim].values[own])[[0, -1]]
        return [" to ".join(dict.fromkeys(label_texts(xr.DataArray(ends)))), *ends]


def place_of(
    latitude: np.ndarray, longitude: np.ndarray, areas: np.ndarray, has_western: bool
) -> list[float]:
    """The ``PLACE`` of some cells: their centre, and their extent eastwards from west to east."""
    x, y, z = np.nansum(on_sphere(latitude, longitude) * areas[:, None], axis=0)
    around = longitude[np.argsort(longitude % 360)]
    seam = np.diff(around % 360, append=around[0] % 360 + 360).argmax()
    west, east = around[(seam + 1) % len(around)], around[seam]
    north = float(np.degrees(np.arctan2(z, np.hypot(x, y))))
    lowest = -180 if has_western else 0
    middle = (round(np.degrees(np.arctan2(y, x)), 9) - lowest) % 360 + lowest
    return [north, middle, latitude.min(), latitude.max(), west, east]


def size_text(region: Any, noun: str) -> str:
    """As in "12 cells, 45,000 km²", for a row of the table."""
    text = f"{region.n_cells:,} {noun if region.n_cells > 1 else noun.removesuffix('s')}"
    area = getattr(region, "area_km2", np.nan)
    return f"{text}, {float(f'{area:.2g}'):,.0f} km²" if area >= 10 else text
