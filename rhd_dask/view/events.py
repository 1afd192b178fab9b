"""A result's lasting departures, as a table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.errors import InputError
from rhd_dask.results.accessors import curve_dims, preparation_of
from rhd_dask.results.examples import has_all_points
from rhd_dask.results.record import Chronology, sample_record
from rhd_dask.sequence.events import FEWEST_USUAL, Departures, Event, Record, find_events
from rhd_dask.sequence.patterns import sums_over
from rhd_dask.view.footprints import Footprint, Grid
from rhd_dask.view.peers import groups_of

_FIGURES = ["n_times", "mean_departure", "peak_departure", "p_value", "strength"]
_SHORTEST_OF_DAYS = 5  # times in an event, as is usual for heatwaves
_SHORTEST = 3  # where they are two days apart or more, or have no dates
_HALF_A_YEAR = 183
_LONGEST_GAP = 3  # shortest events: an event runs on across so long a time without maps


@dataclass(frozen=True, eq=False)
class Events:
    """The events of a result in its declared order."""

    result: xr.Dataset

    @cached_property
    def chronology(self) -> Chronology:
        if (chronology := Chronology.of(self.result)) is None:
            raise InputError(
                "Events need one curve for each time, and the curves of this result are enumerated "
                f"by {', '.join(curve_dims(self.result))}. Select one series, or name all the "
                "dimensions but time in along, as in --along lat,lon."
            )
        return chronology

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.result)

    @cached_property
    def sound(self) -> np.ndarray:
        """The places of the sound curves in the chronology."""
        return np.flatnonzero(self.chronology.is_sound)

    @cached_property
    def _record(self) -> Record:
        return self.chronology.record(self.result, self.sound)

    @cached_property
    def _sample(self) -> Record | None:
        """The curves that tell what is usual, unless they are the record itself.

        They are a sample's base period; or the sample of scored curves, if the result keeps it and
        it has their time step.
        """
        if self.result.attrs["kind"] == "sample":
            usual = self.chronology.usual(self.result)
            is_part = 0 < len(usual) < len(self.sound)
            return self.chronology.record(self.result, usual) if is_part else None
        sample, years = sample_record(self.result), self._record.years
        if sample is None or (sample.years is None) != (years is None):
            return None
        if sample.years is None or years is None or min(len(years), len(sample.years)) < 2:
            return sample
        own, its = np.median(np.diff(years)), np.median(np.diff(sample.years))
        return sample if its <= 2 * own else None

    @cached_property
    def _departures(self) -> Departures:
        if self.result.attrs["kind"] == "scored" and self._sample is None:
            years = self._record.years
            has_seasons = years is not None and np.ptp(years) > 2
            if preparation_of(self.result).anomalies or not has_seasons:
                return Departures.as_given(self._record)
        return Departures.of(self._record, self._sample)

    @cached_property
    def _shortest(self) -> int:
        is_daily = self._record.years is not None and self._step < 2
        return _SHORTEST_OF_DAYS if is_daily else _SHORTEST

    @cached_property
    def _step(self) -> float:
        steps = np.diff(np.unique(self.chronology.days))
        return float(np.median(steps)) if len(steps) else 1

    @property
    def has_seasons_in(self) -> bool:
        """Whether the departures still hold the seasons, so that a summer may be an event."""
        is_seasonal = self._record.years is not None and self._step < _HALF_A_YEAR
        are_out = preparation_of(self.result).anomalies or self._departures.less_seasons
        return is_seasonal and not are_out

    @property
    def can_tell(self) -> bool:
        """Whether there are enough sound curves to hold an event, and to tell what is usual."""
        n_usual = (self._sample or self._record).scores.shape[1]
        return len(self.sound) >= self._shortest and n_usual >= FEWEST_USUAL

    @cached_property
    def found(self) -> list[Event]:
        if not has_all_points(self.result):
            raise InputError("The result has been cut along its points. Pass it with all of them.")
        if not self.can_tell:
            return []
        # A suspect map still came, so no run of them is a gap.
        came = np.flatnonzero(self.chronology.is_sound | self.chronology.is_suspect)
        apart = np.diff(self.chronology.days[came], prepend=np.nan)
        n_gaps = np.cumsum(apart > _LONGEST_GAP * self._shortest * self._step)
        after_gap = np.diff(n_gaps[self.chronology.is_sound[came]], prepend=0) > 0
        return find_events(self._departures, self.grid.patterns(), after_gap, self._shortest)

    def field(self, event: Event) -> np.ndarray:
        """An event's mean departure at each point; NaN at those that were dropped."""
        scores = self._departures.own.scores[:, event.start : event.stop].mean(axis=1)
        return np.where(self.grid.areas > 0, scores @ self.grid.functions, np.nan)

    def rows(self, event: Event) -> np.ndarray:
        """The positions in the result of an event's first and last curves."""
        return self.chronology.rows[self.sound[[event.start, event.stop - 1]]]

    def footprint(self, event: Event) -> Footprint:
        return self.grid.footprint(np.nan_to_num(self.field(event)))

    def by_row(self, footprint: Footprint) -> np.ndarray:
        """The ``series`` in the result's order, with NaN for the curves that are not sound."""
        values = np.full(self.result["status"].size, np.nan)
        values[self.chronology.rows[self.sound]] = self.series(footprint)
        return values

    def series(self, footprint: Footprint) -> np.ndarray:
        """The mean departure of each sound curve over a footprint, in the data's unit."""
        if not len(self.sound):
            return np.empty(0)
        points, shares = footprint.points, footprint.shares
        series = sums_over(self.grid.functions, points, shares) @ self._departures.own.scores
        if "peer_group" not in self.result:
            return series
        rows = self.chronology.rows[self.sound]
        _, firsts, which = np.unique(self.result["peer_group"].values[rows], True, True)
        scales = [g.scale[points[0]] for g in groups_of(self.result, rows[firsts]) if g is not None]
        return series * np.array(scales)[which]

    def table(self, most: int | None = None) -> pd.DataFrame:
        """A row for each of the first events, numbered from 1. ``events`` describes it."""
        found = self.found[:most]
        places, records = np.zeros((len(found), 3), int), list[list[Any]]()
        for k, event in enumerate(found):
            footprint = self.footprint(event)
            series = self.series(footprint)[event.start : event.stop]
            peak = int((footprint.sign * series).argmax())
            places[k] = self.sound[[event.start, event.stop - 1, event.start + peak]]
            figures = len(series), series.mean(), series[peak], event.p_value, event.strength
            records.append([*figures, *self.grid.described(footprint)])
        index = pd.RangeIndex(1, len(records) + 1, name="event")
        table = pd.DataFrame(records, index, [*_FIGURES, *self.grid.columns])
        for k, name in enumerate(("start", "end", "peak")):
            table.insert(k, name, self.chronology.times.values[places[:, k]])
        types = {name: float for name in table.columns[3:] if name not in ("variable", "footprint")}
        return table.astype(types | {"n_times": int})
