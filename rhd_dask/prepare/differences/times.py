"""Which times of two inputs are the same ones."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.alignment import require_same_units, same_values
from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.labels import label_kind, label_texts
from rhd_dask.curves.notes import note, warn_data
from rhd_dask.errors import InputError

_DAY, _MONTH = 10**6, 10**8  # the last places of a date written as YYYYMMDDhhmmss
_FIELDS = "year", "month", "day", "hour", "minute", "second"


class Matching(NamedTuple):
    """Every time of either input, in order, with its place in each; -1 where that lacks it."""

    labels: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @property
    def in_both(self) -> np.ndarray:
        return (self.first >= 0) & (self.second >= 0)


def match_times(first: xr.DataArray, second: xr.DataArray) -> Matching:
    """Match two sorted time coordinates. Daily data goes by the day, and monthly by the month."""
    for time, name in ((first, "The input"), (second, "minus")):
        if len(repeated := time[time.to_index().duplicated() | time.isnull().values]):
            raise InputError(
                f"{name} has the {time.name} {label_texts(repeated)[0]} more than once, or as no "
                "time, so the two cannot be matched. Keep one of each."
            )
    keys = _keys(first, second)
    every, at = np.unique(np.concatenate(keys), return_index=True)
    if first.dtype.kind not in "fiu" and not holds_dates(first):  # names keep their order
        every, at = every[np.argsort(at)], np.sort(at)
    places = [_places(every, own) for own in keys]
    if first.dtype.kind == second.dtype.kind and label_kind(first) == label_kind(second):
        labels = np.concatenate([first.values, second.values])
    else:
        labels = np.array(label_texts(first) + label_texts(second), object)
    matching = Matching(labels[at], *places)
    if not matching.in_both.any():
        spans = (" to ".join(label_texts(time[[0, -1]])) for time in (first, second))
        raise InputError(
            "The two inputs have no time in common: the first runs from {}, and minus from {}. "
            "Check the paths, or give both the same stamps.".format(*spans)
        )
    return matching


def _places(every: np.ndarray, own: np.ndarray) -> np.ndarray:
    place = dict(zip(own.tolist(), range(len(own)), strict=True))
    return np.array([place.get(key, -1) for key in every.tolist()])


def _keys(first: xr.DataArray, second: xr.DataArray) -> list[np.ndarray]:
    """For each time of each input, a value that it shares with its match."""
    if holds_dates(first) and holds_dates(second):
        if (first.dt.calendar == "360_day") == (second.dt.calendar == "360_day"):
            return _date_keys(first, second)
    elif label_kind(first) == label_kind(second) == "numbers":
        require_same_units(first.attrs.get("units"), second.attrs.get("units"), "minus's times")
        if same_values(first.values, second.values) and "f" in first.dtype.kind + second.dtype.kind:
            return [first.values, first.values]
        narrow = np.float32 if np.float32 in (first.dtype, second.dtype) else None
        return [np.asarray(time.values, narrow) for time in (first, second)]
    elif label_kind(first) == label_kind(second):
        return [np.array(label_texts(time)) for time in (first, second)]
    raise InputError(
        f"The input gives {first.name} as {label_kind(first)}, and minus as {label_kind(second)}. "
        "Convert one of them."
    )


def _date_keys(first: xr.DataArray, second: xr.DataArray) -> list[np.ndarray]:
    stamps = [_stamps(first), _stamps(second)]
    steps = [_usual_step(first), _usual_step(second)]
    is_monthly = any(28 <= step <= 31 for step in steps)
    is_daily = any(step >= 1 for step in steps)
    unit, word = (_MONTH, "month") if is_monthly else (_DAY, "day")
    keys = [own // unit for own in stamps]
    fits_unit = all(len(np.unique(own)) == len(own) for own in keys)
    told = f"The input has a time every {steps[0]:.3g} days, and minus every {steps[1]:.3g}."
    if is_daily and not fits_unit and not np.isnan(steps).any() and min(steps) < 0.9 * max(steps):
        raise InputError(
            f"{told} A value for the whole {word} is no version of one within it. Average the "
            "finer input first, or select the same times of both."
        )
    if not np.isnan(steps).any() and max(steps) > 1.5 * min(steps):
        warn_data(f"{told} If they are means over such steps, the differences say little.")
    if not fits_unit:
        return stamps
    _, one, other = np.intersect1d(keys[0], keys[1], return_indices=True)
    if len(apart := np.flatnonzero(stamps[0][one] != stamps[1][other])):
        own, its = label_texts(first[one[apart[:1]]]), label_texts(second[other[apart[:1]]])
        note(f"times were matched by the {word}: {own[0]} with {its[0]} of minus, and so on")
    return keys


def _stamps(time: xr.DataArray) -> np.ndarray:
    """Dates as YYYYMMDDhhmmss, which is the same number in every calendar."""
    stamps = np.zeros(time.size, np.int64)
    for field in _FIELDS:
        stamps = 100 * stamps + getattr(time.dt, field).values
    if len(np.unique(stamps)) < len(stamps):
        raise InputError("minus matches dates to the second. Give finer times as plain numbers.")
    return stamps


def _usual_step(time: xr.DataArray) -> float:
    """In days; NaN where there are too few times to tell."""
    return float(np.median(np.diff(days_since_1970(time)))) if time.size > 2 else np.nan
