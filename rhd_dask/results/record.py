"""The curves of a result as a series in time."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes, holds_dates, is_time_name
from rhd_dask.curves.calendars import as_years, days_since_1970, within
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.accessors import curve_dims, preparation_of
from rhd_dask.results.schema import COMPONENT, MINUS
from rhd_dask.sequence.events import Record

_MOST_KEPT = 2**14  # of a sample's curves, in a result of scored ones: 44 years of days


def times_of(result: xr.Dataset) -> xr.DataArray | None:
    """The labels of the dimension of time, if the curves have one."""
    axes, dims = Axes.of(result["status"]), curve_dims(result)
    if axes.time in dims and (times := axes.times(result["status"])) is not None:
        return times
    named = [dim for dim in dims if dim in (axes.time, "year") or is_time_name(dim)]
    return result[named[0]] if named else None


class Chronology(NamedTuple):
    """The curves that have a time, in its order."""

    rows: np.ndarray  # their positions in the result
    times: xr.DataArray
    days: np.ndarray  # since 1970; or the times themselves, if they are numbers
    is_suspect: np.ndarray
    is_sound: np.ndarray  # judged, and not suspect

    @classmethod
    def of(cls, result: xr.Dataset) -> "Chronology | None":
        """None unless the curves are enumerated by time alone."""
        status = result["status"]
        if status.ndim != 1 or (times := times_of(result)) is None:
            return None
        rows = np.flatnonzero(times.notnull().values)
        days = days_since_1970(times[rows])
        order = np.argsort(days, kind="stable")
        rows = rows[order]
        is_suspect = np.zeros(len(rows), bool)
        if "suspect" in result:
            is_suspect = result["suspect"].values[rows].astype(bool)
        is_sound = (status.values[rows] == Status.USED) & ~is_suspect
        return cls(rows, times[rows], days[order], is_suspect, is_sound)

    def record(self, result: xr.Dataset, places: np.ndarray) -> Record:
        """The scores of the curves at some places in the chronology."""
        scores = result["scores"].transpose(COMPONENT, ...)[:, self.rows[places]].values
        # A change between two versions in one year says nothing of that season in others.
        has_seasons = holds_dates(self.times) and len(places) and MINUS not in result.attrs
        return Record(scores, as_years(self.times[places]) if has_seasons else None)

    def usual(self, sample: xr.Dataset) -> np.ndarray:
        """The places of a sample's sound curves; of its base period, if it has one."""
        period = preparation_of(sample).base_period or ("", "")
        return np.flatnonzero(self.is_sound & within(self.times, period, "base_period"))


def sample_record_variables(sample: xr.Dataset) -> dict[str, np.ndarray]:
    """What a result of scored curves keeps of its sample, so that it can tell events alone."""
    if (chronology := Chronology.of(sample)) is None or not len(usual := chronology.usual(sample)):
        return {}
    scores, years = chronology.record(sample, usual[-_MOST_KEPT:])
    years = np.full(scores.shape[1], np.nan) if years is None else years
    return {"sample_scores": scores.astype(np.float32), "sample_years": years}


def sample_record(scored: xr.Dataset) -> Record | None:
    """The record that those variables hold. Results of earlier releases lack them."""
    if "sample_scores" not in scored:
        return None
    years = scored["sample_years"].values
    return Record(
        scored["sample_scores"].values.astype(float), None if np.isnan(years[0]) else years
    )
