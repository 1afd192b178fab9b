"""What the summary and the report both say of maps in time: their events and their faults."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.curves.labels import label_texts, number_text, position_text
from rhd_dask.prepare.new_maps import is_map
from rhd_dask.results.accessors import curve_dims, grid_of, preparation_of
from rhd_dask.results.arrangement import in_declared_order
from rhd_dask.results.examples import has_all_points
from rhd_dask.results.record import Chronology
from rhd_dask.results.schema import MINUS
from rhd_dask.results.selection import pick
from rhd_dask.sequence.events import SIGNIFICANT
from rhd_dask.sequence.reasons import SuspectReason
from rhd_dask.view.events import Events
from rhd_dask.view.faults import Faults


class EventWords(NamedTuple):
    when: str
    length: str
    departure: str
    chance: str
    where: str


class FaultWords(NamedTuple):
    when: str
    length: str
    reasons: str
    state: str  # empty once it is over


def events_of_maps(result: xr.Dataset) -> Events | None:
    """None unless these are whole maps in time, and enough of them to hold an event."""
    if MINUS in result.attrs:  # the comparison says exactly when two inputs differ
        return None
    grid = grid_of(result)
    if preparation_of(result).fold or not is_map(grid, Axes.of(grid)) or not Chronology.of(result):
        return None
    events = Events(in_declared_order(result))
    return events if events.can_tell and has_all_points(result) else None


def events_text(events: Events, most: int) -> str:
    """How many are listed, and how many are beyond chance."""
    if not events.found:
        return "none"
    n_sure = sum(event.p_value < SIGNIFICANT for event in events.found)
    listed = f"the {most} strongest" if len(events.found) > most else f"{len(events.found)} found"
    text = f"{listed}; {n_sure or 'none'} with p < {SIGNIFICANT:g}"
    return text + "; the record is too short to take out the seasons" * events.has_seasons_in


def event_words(events: Events, most: int) -> list[EventWords]:
    """For the first events."""
    table, words = events.table(most), []
    starts, ends, peaks = (label_texts(xr.DataArray(table[k])) for k in ("start", "end", "peak"))
    for k, row in enumerate(table.itertuples()):
        units = events.grid.units(events.footprint(events.found[k]).variable)
        mean, peak = (number_text(size, "+") for size in (row.mean_departure, row.peak_departure))
        where = f"at {row.footprint}"
        if "latitude" in table:
            where = f"around {position_text(row.latitude, row.longitude, 1)}"
            where = f"{row.variable} {where}" if "variable" in table else where
        words.append(
            EventWords(
                f"{starts[k]} to {ends[k]}",
                _maps(row.n_times),
                f"{f'{mean} {units}'.strip()} on average, {peak} on {peaks[k]}",
                f"p = {row.p_value:.2g}" if row.p_value >= 1e-6 else "p < 1e-06",
                f"{row.area_share:.0%} of the area, {where}",
            )
        )
    return words


def faults_text(faults: Faults, most: int) -> str:
    """How many maps are suspect, and how many runs are listed."""
    if not (n_runs := len(faults.found)):
        return "no map breaks with those before it"
    if faults.n_maps == 1:
        return "1 map breaks with those before it"
    text = f"{faults.n_maps:,} maps break with those before them, in {n_runs:,} run"
    return text + "s" * (n_runs > 1) + f"; the {most} longest" * (n_runs > most)


def fault_words(faults: Faults, most: int) -> list[FaultWords]:
    """For the first faults."""
    result, times, words = faults.result, faults.times, []
    series = [dim for dim in curve_dims(result) if dim not in times.dims]
    for rows, is_over in faults.found[:most]:
        own = pick(result[["suspect_reason", "status"]], rows)
        when = " to ".join(dict.fromkeys(label_texts(own[times.name][[0, -1]])))
        labels = [f"{dim}={label_texts(own[dim][:1])[0]}" for dim in series]
        codes = dict.fromkeys(np.asarray(own["suspect_reason"]).tolist())
        reasons = ", ".join(SuspectReason(code).words for code in codes)
        state = "" if is_over else "not over by the last map"
        words.append(FaultWords(", ".join([*labels, when]), _maps(len(rows)), reasons, state))
    return words


def _maps(count: int) -> str:
    return f"{count:,} map{'s' * (count > 1)}"
