"""The types of the public functions' arguments."""

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

PathLike: TypeAlias = str | os.PathLike[str]
"""A path, glob, folder or URL."""

DataLike: TypeAlias = xr.DataArray | xr.Dataset | ArrayLike | PathLike | Sequence[PathLike]
"""Curves, or where they are. DataFrames and Dask arrays are ``ArrayLike``."""

ResultLike: TypeAlias = xr.Dataset | PathLike
"""A result, or where it is stored."""

CurveKey: TypeAlias = int | np.integer | Mapping[str, object]
"""One curve of a result: its flat position, or a label for each of its dimensions."""
