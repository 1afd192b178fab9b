"""The steps of preparation in any allowed combination, against plain xarray."""

import numpy as np
import xarray as xr
from drawing import doubts, drawn

from rhd_dask.engine.tasks import run_context
from rhd_dask.io.opening import open_curves
from rhd_dask.options import InputOptions, PreparationOptions
from rhd_dask.prepare.step import apply_steps, fit_steps
from rhd_dask.prepare.steps import shaping_steps

CHOICES = {
    "fill_values": [[-5.0]],
    "box": [(-30, 60, 50, 200)],
    "time_range": [("2002", "2006"), ("2003", "")],
    "regional_mean": [True],
    "monthly": [True],
    "anomalies": [True],
    "base_period": [("2001", "2004"), ("2003", "2005")],
    "detrend": [True],
    "fold": ["year"],
    "first_month": [7],
    "gaps": ["interpolate"],
    "transform": [("log",), ("standardize",), ("log", "standardize")],
}


def drawn_options(draw):
    options = {name: draw.choice(own) for name, own in CHOICES.items() if draw.chance()}
    for name, needed in (("base_period", "anomalies"), ("first_month", "fold")):
        if needed not in options:
            options.pop(name, None)
    return options


def drawn_data(draw, options):
    """Seven years, of days or months, with a cell of land."""
    freq = "D" if "monthly" in options or draw.chance(0.3) else "MS"
    time = xr.date_range("2001", "2007-12-30", freq=freq, calendar=draw.one("noleap", "360_day"))
    coords = {"time": time, "lat": [-50.0, -20, 10, 40], "lon": [0.0, 60, 120, 180]}
    values = draw.numbers.gamma(9, size=(len(time), 4, 4))
    values += np.linspace(0, 5, len(time))[:, None, None]
    values[:, 1, 1] = -5 if "fill_values" in options else np.nan
    if "gaps" in options and not {"regional_mean", "monthly"} & {*options}:
        values[int(len(time) * 0.55), 2, 2] = np.nan
    return xr.DataArray(values, coords, name="sst")


def by_xarray(data, options):
    data = data.where(data != -5)
    if "box" in options:
        data = data.sel(lat=slice(*options["box"][:2]), lon=slice(*options["box"][2:]))
    if "regional_mean" in options:
        data = data.weighted(np.cos(np.radians(data.lat))).mean(["lat", "lon"])
    if "monthly" in options:
        data = data.resample(time="MS").mean()
    if "gaps" in options and not {"anomalies", "detrend"} & {*options}:
        data = data.interpolate_na("time", use_coordinate="fold" not in options)
    if "log" in options.get("transform", ()):
        data = np.log(data)
    data = data.assign_coords(season=100 * data.time.dt.month + data.time.dt.day)
    kept = options.get("time_range", ("", ""))
    base = data.sel(time=slice(*options.get("base_period", (kept[0] or None, kept[1] or None))))
    data = data.sel(time=slice(kept[0] or None, kept[1] or None))
    if "anomalies" in options:
        data = data - base.groupby("season").mean().sel(season=data.season)
    if "detrend" in options:
        data = data - xr.polyval(data.time, data.polyfit("time", 1).polyfit_coefficients)
    if "gaps" in options:
        data = data.interpolate_na("time", use_coordinate="fold" not in options)
    data = data.transpose(..., "time")
    values = data.values
    if "fold" in options:
        starts = np.flatnonzero(data.season == 100 * options.get("first_month", 1) + 1)
        length = starts[1] - starts[0]
        years = [values[..., k : k + length] for k in starts if k + length <= len(data.time)]
        values = np.stack(years, -2)
    if "standardize" in options.get("transform", ()):
        values = (values - values.mean(-1, keepdims=True)) / values.std(-1, keepdims=True)
    return values


@drawn(40)
def test_any_combination(draw):
    options = drawn_options(draw)
    if "regional_mean" in options:  # or there would be one curve
        options["fold"] = "year"
    data = drawn_data(draw, options)
    expected, steps = by_xarray(data, options), PreparationOptions.parse(options)
    data = data.chunk(time=len(data) // 3) if draw.chance() else data
    with run_context(0), doubts():
        source = open_curves(data, InputOptions(), preparation=steps)
        fitted, curves = fit_steps(shaping_steps(steps), source)
        for found in (curves, apply_steps(fitted, source)):
            np.testing.assert_allclose(found.data, expected, atol=2e-3, err_msg=str(options))
