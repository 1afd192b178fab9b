"""The labels of curves and points, as text."""

import re
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import holds_dates

T_Xarray = TypeVar("T_Xarray", xr.DataArray, xr.Dataset)
COVARIATE = "covariate"  # marks a coordinate that describes the curves, and does not name them
_ID = re.compile(
    r"(.*[\W_])?(id|ids|name|code|key|label)|curve|subject|station|site|country|entity|sample"
    r"|cell|patient|sensor|series|unit|individual"
)


def is_name_of_ids(name: str) -> bool:
    """Whether a column or a variable of that name would say which curve is which."""
    return bool(_ID.fullmatch(name.lower()) or re.search("[a-z]I[dD]$", name))


def with_positions(data: T_Xarray, dims: Sequence[str]) -> T_Xarray:
    """Label unlabelled dimensions by position, so that the positions survive a selection."""
    return data.assign_coords({d: np.arange(data.sizes[d]) for d in dims if d not in data.coords})


def label_texts(coordinate: xr.DataArray) -> list[str]:
    """Labels as a person would write them."""
    values = coordinate.values.ravel()
    if holds_dates(coordinate):
        stamps = np.datetime_as_string(values, "s") if values.dtype.kind == "M" else values
        texts = [str(stamp).replace("T", " ") for stamp in stamps]
        return [text.removesuffix(":00").removesuffix(" 00:00") for text in texts]
    if values.dtype.kind == "f":
        return [
            np.format_float_positional(v, 4, trim="-") if abs(v) > 0.01 else f"{v:.4g}"
            for v in values
        ]
    return [str(value) for value in values]


def label_kind(coordinate: xr.DataArray) -> str:
    """What the labels of a dimension are, in words, so that two can be compared."""
    if isinstance(index := coordinate.to_index(), xr.CFTimeIndex):
        return f"dates of the {index.calendar} calendar"
    kinds = {"M": "dates of the standard calendar", "O": "text", "U": "text", "T": "text"}
    return kinds.get(coordinate.dtype.kind, "numbers")


def clock_text(seconds: int) -> str:
    """A time of day, as 06:30 or 06:30:15."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}".removesuffix(":00")


def clock_seconds(text: str) -> int:
    """The inverse of ``clock_text``; 0 for a text that is no time."""
    parts = text.split(":") if ":" in text else []
    return sum(int(part) * unit for part, unit in zip(parts, (3600, 60, 1), strict=False))


def position_text(latitude: float, longitude: float, decimals: int = 3) -> str:
    """As in "2.5°S, 270°E"."""
    north, east = (round(float(degrees), decimals) for degrees in (latitude, longitude))
    return f"{abs(north):g}°{'S' if north < 0 else 'N'}, {abs(east):g}°{'W' if east < 0 else 'E'}"


def number_text(value: float, sign: str = "") -> str:
    """Three digits, and no exponent for everyday sizes. ``sign`` may be "+"."""
    if 1e2 <= abs(value) < 1e9:
        rounded = float(f"{value:.3g}")
        return f"{rounded:{sign},.0f}"
    return f"{value:{sign}.3g}"


def curve_keys(labelled: xr.DataArray | xr.Dataset, dims: Sequence[str]) -> np.ndarray:
    """A 64-bit hash of each curve's labels (or position), in any order of the dimensions."""
    keys = np.zeros((), np.uint64)
    for dim in dims:
        labels = labelled[dim]
        is_integer = labels.dtype.kind in "iu"
        values = (
            labels.values.astype(np.int64) if is_integer else np.array(label_texts(labels), object)
        )
        salt = pd.util.hash_array(np.array([dim], object))
        keys = keys[..., None] + pd.util.hash_array(pd.util.hash_array(values) ^ salt)
    return keys
