"""A coordinate as the horizontal axis of a line chart, with ticks that suit dates and clocks."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.labels import clock_seconds, clock_text, label_texts
from rhd_dask.curves.weights import FOLDED

Ticks = list[tuple[float, str]]

_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_CLOCK_STEPS = [60 * minutes for minutes in (720, 360, 180, 60, 30, 15, 5, 1)]
_MOST_TICKS = 600


@dataclass(frozen=True, eq=False)
class Line:
    """An axis: a number and a label for each point."""

    name: str
    positions: np.ndarray
    texts: list[str]
    tick_sets: list[Ticks] | None = None
    """From coarse to fine. None where the numbers speak for themselves."""

    def ticks(self, most_letters: int) -> Ticks | None:
        """The finest set whose texts fit; else some of the points' own labels."""
        if self.tick_sets is None:
            return None
        fitting = [t for t in self.tick_sets if len(t) * (len(t[-1][1]) + 2) <= most_letters]
        if fitting and len(fitting[-1]) > 1:
            return fitting[-1]
        count = max(most_letters // (max(map(len, self.texts)) + 2), 2)
        step = math.ceil(len(self.texts) / count)
        return [*zip(self.positions[::step].tolist(), self.texts[::step], strict=True)]


def line_of(coordinate: xr.DataArray) -> Line:
    """Place the points of a coordinate on an axis."""
    name, texts = str(coordinate.name), label_texts(coordinate)
    places, unit = np.arange(coordinate.size, dtype=float), coordinate.attrs.get(FOLDED)
    if holds_dates(coordinate):
        return _line_of_dates(coordinate, texts)
    if unit == "year":
        months = [_MONTHS[int(text.partition("-")[0]) - 1] for text in texts]
        firsts = [(float(months.index(month)), month) for month in dict.fromkeys(months)]
        return Line("", places, months if name == "month" else texts, [firsts[::3], firsts])
    if unit in ("day", "week"):
        days = [text[:3] for text in texts] if unit == "week" else []
        firsts = [(float(days.index(day)), day) for day in dict.fromkeys(days)]
        seconds = np.array([clock_seconds(text.rpartition(" ")[2]) for text in texts])
        sets = [firsts, *_on_the_clock(places, seconds, texts)]
        return Line("time of day" if unit == "day" else "", places, texts, _useful(sets))
    if coordinate.dtype.kind not in "fiu":
        return Line(name, places, texts, [])
    places, units = coordinate.values.astype(float), coordinate.attrs.get("units")
    if coordinate.attrs.get("long_name") == "hour of the day":
        seconds = np.rint(places * 3600).astype(int) % 86_400
        texts = [*map(clock_text, seconds)]
        return Line("time of day", places, texts, _useful(_on_the_clock(places, seconds, texts)))
    return Line(f"{name} ({units})" if units else name, places, texts)


def _line_of_dates(coordinate: xr.DataArray, texts: list[str]) -> Line:
    """Its numbers are years. A tick stands at the first point of its year, month, day or hour."""
    dates = coordinate.dt
    year, month, day = dates.year.values, dates.month.values - 1, dates.day.values - 1
    seconds = (3600 * dates.hour + 60 * dates.minute + dates.second).values
    days = dates.dayofyear.values - 1 + (seconds + dates.microsecond.values / 1e6) / 86_400
    places = year + days / dates.days_in_year.values
    order = np.argsort(places)

    def firsts(period: np.ndarray, is_start: np.ndarray, n_letters: int) -> Ticks:
        begins = np.diff(period[order], prepend=period[order[0]] - is_start[order[0]]) > 0
        return [(float(places[k]), texts[k][:n_letters]) for k in order[begins]]

    years = range(math.ceil(places.min()), math.floor(places.max()) + 1)
    sets = [[(float(y), str(y)) for y in years if y % n == 0] for n in (100, 50, 20, 10, 5, 2, 1)]
    months, steps = 12 * year + month, np.diff(places[order]) * 366
    usual = np.median(steps) if len(steps) else np.inf
    for n in (n for n in (6, 3, 1) if usual < 32 * n):
        sets.append(firsts(months // n, (month % n == 0) & (day < usual), 7))
    for n in (n for n in (14, 7, 2, 1) if usual < 1.1 * n):
        part = day // n if n == 1 else np.minimum(day // n, 28 // n - 1)
        sets.append(firsts(31 * months + part, (day % n == 0) & (seconds < 86_400 * usual), 10))
    if usual < 0.6:
        sets += _on_the_clock(places, seconds, [text[11:] or text[:10] for text in texts])
    return Line("", places, texts, _useful(sets))


def _on_the_clock(places: np.ndarray, seconds: np.ndarray, texts: list[str]) -> list[Ticks]:
    chosen = (np.flatnonzero(seconds % step == 0)[: _MOST_TICKS + 1] for step in _CLOCK_STEPS)
    return [[(float(places[k]), texts[k]) for k in own] for own in chosen]


def _useful(sets: list[Ticks]) -> list[Ticks]:
    by_size = {len(own): own for own in reversed(sets) if 0 < len(own) <= _MOST_TICKS}
    return [by_size[size] for size in sorted(by_size)]


def year_text(year: int, first_month: int) -> str:
    """The name of a folded year: 1983, or 1983/84 if it begins after January."""
    return str(year) if first_month == 1 else f"{year}/{(year + 1) % 100:02}"


def dated(point: str, year: int, first_month: int) -> str:
    """A point of a folded year, such as 04-21 or Apr, with its calendar year."""
    month = _MONTHS.index(point) + 1 if point in _MONTHS else int(point[:2])
    year += month < first_month
    return f"{point} {year}" if point in _MONTHS else f"{year}-{point}"
