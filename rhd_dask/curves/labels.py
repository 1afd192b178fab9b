"""The labels of curves and points, as text."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from rhd_dask.curves.axes import holds_dates

T_Xarray = TypeVar("T_Xarray", xr.DataArray, xr.Dataset)
COVARIATE = "covariate"  # marks a coordinate that describes the curves, and does not name them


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
