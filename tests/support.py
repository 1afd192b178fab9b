"""Data and settings that several test modules use."""

import dataclasses
import re
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from rhd_dask.detect.outlier_tests import TESTS
from rhd_dask.engine import plan
from rhd_dask.engine.tasks import run_context
from rhd_dask.io.opening import open_curves
from rhd_dask.model.planning import Analysis
from rhd_dask.options import InputOptions, MethodOptions, PreparationOptions
from rhd_dask.prepare.step import fit_steps
from rhd_dask.prepare.steps import shaping_steps

ROOT = Path(__file__).parents[1]
IRIS = Path(iris_sample_data.path)
OSTIA = IRIS / "ostia_monthly.nc"
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
SECRET = "not-a-real-secret"
PER_CURVE = ["depth", "depth_rank", "outlier", "status", "scores", "outlyingness", "outlier_kind"]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is absent; it is not part of the repository")
    return path


def opened(data, **options):
    return open_curves(data, InputOptions.parse(options)).data


def prepared(data, reading=(), **options):
    """The curves that the stages would get."""
    reading, steps = InputOptions.parse(dict(reading)), PreparationOptions.parse(options)
    with run_context(0):
        source = open_curves(data, reading, preparation=steps)
        curves = Analysis.of(source, steps, MethodOptions()).preview
        if curves.dry_run:
            _, curves = fit_steps(shaping_steps(steps), source)
        return curves.data.compute()


def walks(n, p=12, seed=0):
    return np.random.default_rng(seed).normal(size=(n, p)).cumsum(axis=1)


def eventful_maps(seed=0):
    """Six years of days: 2 K warmer in the south in spring 1984, and 1.5 K wrong in June 1982."""
    time, rng = xr.date_range("1981-01-01", "1986-12-31"), np.random.default_rng(seed)
    noise = gaussian_filter(rng.normal(size=(len(time), 8, 8)), (0, 1.5, 1.5), mode="wrap")
    values = lfilter([0.2 / noise.std()], [1, -0.8], noise, axis=0)
    values += 288 + 3 * np.sin(2 * np.pi * time.day_of_year.values / 365)[:, None, None]
    ramps = xr.date_range("1984-02-25", periods=101)[[0, 10, 90, 100]]
    south = np.array([1, 1, 1, 0.8, 0.3, 0, 0, 0])[:, None]  # a sharp edge would be suspect
    values += np.interp(time.asi8, ramps.asi8, [0, 2, 2, 0])[:, None, None] * south
    coords = {"time": time, "lat": np.arange(8.0), "lon": np.arange(8.0)}
    maps = xr.DataArray(values, coords, name="sst", attrs={"units": "K"})
    maps.loc["1982-06-01":"1982-06-20"] -= 1.5
    return maps


def sst_grid(n_time=24, n_lat=6, n_lon=8, seed=0, freq="MS"):
    """A small temperature field with one column of land."""
    values = 290 + walks(n_lat * n_lon, n_time, seed).T.reshape(n_time, n_lat, n_lon)
    values[:, :, 2] = np.nan
    coords = {
        "time": xr.date_range("2000-01-01", periods=n_time, freq=freq),
        "lat": ("lat", np.linspace(-50, 50, n_lat), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(n_lon) * 360 / n_lon, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "K"})


def fleet(n_meters=20, n_days=30, seed=0):
    """Hourly series of meters that differ a thousandfold in size, each with a habit of its own."""
    habits, hours = np.random.default_rng(0), np.arange(24 * n_days)
    size, phase = 10 ** habits.uniform(-1, 2, (n_meters, 1)), habits.uniform(0, 6, (n_meters, 1))
    noise = np.random.default_rng(seed + 1).normal(size=(len(hours), n_meters)).T
    coords = {
        "meter": [f"m{k}" for k in range(n_meters)],
        "time": xr.date_range("2024-01-01", periods=len(hours), freq="h"),
    }
    values = size * (3 + np.sin(hours * np.pi / 12 + phase) + 0.5 * noise)
    return xr.DataArray(values, coords, ("meter", "time"), "energy", {"units": "kWh"})


def day_of(k):
    """The hours of a day of ``fleet``."""
    return slice(24 * k, 24 * k + 24)


def uneven_chunks(size, rng, most=5):
    cuts = np.unique([0, *rng.integers(0, size, rng.integers(most)), size])
    return tuple(np.diff(cuts).tolist())


@contextmanager
def planned(**changes):
    """Override parts of the plan, so that small data takes the paths of large data."""
    original = plan.Plan
    with mock.patch.object(plan, "Plan", lambda **k: dataclasses.replace(original(**k), **changes)):
        yield


def small_tiles(**changes):
    sizes = {"block_rows": 40, "tile_directions": 16, "batch_pairs": 128, "subsample_size": 32}
    return planned(**{"n_bins": 32, "most_in_doubt": 0, **sizes, **changes})


def assert_same(one, other, names=PER_CURVE):
    for name in names:
        expected = other[name]
        if set(one[name].dims) == set(expected.dims):
            expected = expected.transpose(*one[name].dims)
        np.testing.assert_array_equal(one[name].values, expected.values, err_msg=name)


def retune(monkeypatch):
    """Change every number that the rules and the steps name, as a later release might.

    The sizes that kernels are compiled for, and the length of a day, are not for tuning.
    """
    for name, module in [*sys.modules.items()]:
        if re.match(r"rhd_dask\.(detect\.|prepare\.|depth\.refining)(?!kernels)", name):
            for constant, value in vars(module).copy().items():
                is_number = isinstance(value, int | float) and constant.isupper()
                if is_number and constant not in ("LANES", "RUN", "_DAY"):
                    monkeypatch.setattr(module, constant, type(value)(value * 0.7))
    for name, test in TESTS.items():
        monkeypatch.setitem(TESTS, name, dataclasses.replace(test, power=2))
