"""A made-up archive in the layout of NOAA's OISST: a file a day, packed in 16 bits and deflated.

About 28% of the cells are land. The sea has a mean that falls towards the poles, a season, ice at
-1.8, and red noise on two scales. Nothing is planted as an outlier.
"""

import datetime
import functools
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
from scipy.signal import lfilter

from benchmarks.rivals import CORES

FILL = -999
_FIRST_DAY = datetime.date(2001, 1, 1)
_LAND_SHARE = 0.28
_VARIABLES = "sst", "anom", "err", "ice"
_LARGEST_CHUNK = 1200, 2400
_RUN_UP = 100  # days from which the small scale's noise is built up, for each writer


def daily_archive(folder: Path, shape: tuple[int, int], n_days: int, n_variables: int = 1) -> Path:
    """Write it, unless it is there. The first variable is ``sst``."""
    if not folder.exists():
        draft = folder.with_suffix(".new")
        draft.mkdir(exist_ok=True)
        spans = [range(n_days * k // CORES, n_days * (k + 1) // CORES) for k in range(CORES)]
        with ProcessPoolExecutor(CORES) as pool:
            list(pool.map(functools.partial(_write_days, draft, shape, n_days, n_variables), spans))
        draft.rename(folder)
    return folder


def _stretched(knots: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Bilinear interpolation from a coarse grid."""
    for axis, size in enumerate(shape):
        place = np.linspace(0, knots.shape[axis] - 1.001, size, dtype=np.float32)
        below, part = place.astype(int), np.expand_dims(place % 1, 1 - axis)
        knots = knots.take(below, axis) * (1 - part) + knots.take(below + 1, axis) * part
    return knots


def _noise(seed: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def _write_days(
    folder: Path, shape: tuple[int, int], n_days: int, n_variables: int, days: range
) -> None:
    def coarse(cells: int) -> tuple[int, int]:
        return max(shape[0] // cells, 2), max(shape[1] // cells, 2)

    north = (np.arange(shape[0]) + 0.5) * 180 / shape[0] - 90
    east = (np.arange(shape[1]) + 0.5) * 360 / shape[1]
    height, currents, coast = (
        _stretched(_noise((0, k), (9 * k, 18 * k)), shape) for k in (1, 2, 5)
    )
    height += 0.3 * coast
    land = height > np.quantile(height, 1 - _LAND_SHARE)
    radians = np.radians(north, dtype=np.float32)[:, None]
    mean = 31 * np.cos(radians) ** 2 - 3 + 1.5 * currents
    energy = 0.5 * np.exp(0.5 * _stretched(_noise((1,), coarse(30)), shape))
    shocks = _noise((2,), (n_days + 300, *coarse(40)))
    large = lfilter([0.12], [1, -0.98], shocks, axis=0)[300:].astype(np.float32)
    small = np.zeros(coarse(4), np.float32)
    for day in range(days.start - _RUN_UP, days.stop):
        small = 0.93 * small + 0.37 * _noise((3, day + _RUN_UP), small.shape)
        if day in days:
            season = 4 * np.sin(2 * radians) * np.float32(1 - np.cos(2 * np.pi * day / 365.25))
            values = (
                mean + season + energy * _stretched(small, shape) + _stretched(large[day], shape)
            )
            values = np.where(mean < -3, -1.8, values.clip(-1.8))
            codes = (np.where(land, FILL, np.rint(100 * values / 3**k)) for k in range(n_variables))
            _write_day(folder, day, north, east, codes)


def _write_day(
    folder: Path, day: int, north: np.ndarray, east: np.ndarray, codes: Iterable[np.ndarray]
) -> None:
    date = _FIRST_DAY + datetime.timedelta(day)
    with netCDF4.Dataset(folder / f"sst.{date:%Y%m%d}.nc", "w") as file:
        for name, units, values in (
            ("time", f"days since {_FIRST_DAY} 12:00", [day]),
            ("zlev", "meters", [0]),
            ("lat", "degrees_north", north),
            ("lon", "degrees_east", east),
        ):
            file.createDimension(name, len(values))
            file.createVariable(name, np.float32, name)[:] = values
            file[name].units = units
        chunks = 1, 1, *np.minimum((len(north), len(east)), _LARGEST_CHUNK)
        storage = {"compression": "zlib", "complevel": 1, "fill_value": FILL, "chunksizes": chunks}
        for name, own in zip(_VARIABLES, codes, strict=False):
            variable = file.createVariable(name, np.int16, tuple(file.dimensions), **storage)
            variable[0, 0] = own.astype(np.int16)
            variable.setncatts(
                {"scale_factor": np.float32(0.01), "add_offset": np.float32(0), "units": "degC"}
            )
