"""A coordinate as the horizontal axis of a line chart."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import holds_dates
from rhd_dask.curves.labels import label_texts
from rhd_dask.curves.weights import FOLDED

_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


@dataclass(frozen=True, eq=False)
class Line:
    """An axis: a number for each point, and the ticks unless the numbers speak for themselves."""

    name: str
    positions: np.ndarray
    texts: list[str]
    ticks: list[tuple[float, str]] | None


def line_of(coordinate: xr.DataArray) -> Line:
    """Place the points of a coordinate on an axis, with ticks that suit dates, months or names."""
    name, texts = str(coordinate.name), label_texts(coordinate)
    places = np.arange(coordinate.size, dtype=float)
    if holds_dates(coordinate):
        dates = coordinate.dt
        years = (dates.year + (dates.dayofyear - 1 + dates.hour / 24) / dates.days_in_year).values
        if np.ptp(years) > 3:
            whole = range(math.ceil(years.min()), math.floor(years.max()) + 1)
            return Line(
                "year", years, texts, [(y, str(y)) for y in whole] if len(whole) < 12 else None
            )
        places = years if len(np.unique(years)) == len(years) else places
    elif coordinate.attrs.get(FOLDED) == "week":
        days = [text[:3] for text in texts]
        return Line("", places, texts, [(float(days.index(d)), d) for d in dict.fromkeys(days)])
    elif coordinate.attrs.get(FOLDED) == "year":
        months = [_MONTHS[int(text.partition("-")[0]) - 1] for text in texts]
        ticks = [(float(months.index(month)), month) for month in dict.fromkeys(months)]
        return Line("", places, months if name == "month" else texts, ticks)
    elif coordinate.dtype.kind in "fiu":
        units = coordinate.attrs.get("units")
        return Line(
            f"{name} ({units})" if units else name, coordinate.values.astype(float), texts, None
        )
    some = np.unique(np.linspace(0, len(places) - 1, 6).round().astype(int))
    words = [texts[k] for k in some]
    if holds_dates(coordinate):
        some = np.abs(places - np.linspace(places.min(), places.max(), 6)[:, None]).argmin(axis=1)
        some = np.unique(some)
        days = [texts[k].partition(" ")[0] for k in some]
        words = days if len({*days}) == len(days) else [texts[k][5:] for k in some]
    return Line(name, places, texts, [*zip(places[some].tolist(), words, strict=True)])
