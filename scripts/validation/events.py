"""Events: how often clean records have one, and whether planted and real ones are found."""

from pathlib import Path
from typing import Any, NamedTuple

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import rhd_dask
from rhd_dask.curves.labels import position_text
from validation.generators import red_noise
from validation.real_data import DATA
from validation.study import Setting, table

SIDE = 12
OSTIA = Path(iris_sample_data.path) / "ostia_monthly.nc"
COBE = DATA / "cobe_atlantic.nc"
HEATWAVE = pd.Timestamp("2015-09-09"), pd.Timestamp("2016-05-10")  # by Hobday's definition
# The scores depend on neither the rule nor the directions. Without a rule no map is suspect.
QUICK: dict[str, Any] = {"along": "lat,lon", "rule": "none", "n_directions": 20}


class Case(NamedTuple):
    n_years: int
    correlation: float  # from one map to the next
    kind: str = "plain"
    step: str = "D"
    n_scored: int = 0  # the last years

    def __str__(self) -> str:
        words = [f"{self.n_years - self.n_scored} years", f"correlation {self.correlation}"]
        words += [self.kind] * (self.kind != "plain") + ["monthly"] * (self.step == "MS")
        return ", ".join(words + [f"{self.n_scored} more scored"] * bool(self.n_scored))


def clean_maps(case: Case, seed: int) -> xr.DataArray:
    """Smooth maps with seasons, and anomalies of about 0.5 K that hold no event."""
    time = pd.date_range("1981-01-01", f"{1980 + case.n_years}-12-31", freq=case.step)
    rng = np.random.default_rng((seed, case.n_years, 1))
    angle = 2 * np.pi * time.day_of_year.values / 365

    def red(correlation: float) -> np.ndarray:
        noise = gaussian_filter(rng.normal(size=(len(time), SIDE, SIDE)), (0, 2, 2), mode="wrap")
        return red_noise(noise / noise.std(), correlation, axis=0)

    values = red(case.correlation)
    match case.kind:
        case "a slow part":  # a quarter of the variance, with a memory of a year
            values = np.sqrt(0.75) * values + 0.5 * red(1 - 1 / 365)
        case "seasonal spread":
            values *= 1 + 0.4 * np.cos(angle)[:, None, None]
        case "skewed":
            values += 0.1 * (values**2 - 1)
        case "a trend":
            values += np.linspace(0, 1.5, len(time))[:, None, None]
    coords = {"time": time, "lat": np.arange(SIDE * 1.0), "lon": np.arange(SIDE * 1.0)}
    values = 15 + 3 * np.sin(angle)[:, None, None] + 0.5 * values
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def events_of(case: Case, maps: xr.DataArray) -> pd.DataFrame:
    is_new = maps.time.dt.year > 1980 + case.n_years - case.n_scored
    result = rhd_dask.analyze(maps[~is_new], anomalies=case.kind != "no anomalies", **QUICK)
    return rhd_dask.events(rhd_dask.score(result, maps[is_new]) if case.n_scored else result)


def least_p_value(case: Case, seed: int) -> float:
    return min(events_of(case, clean_maps(case, seed)).p_value, default=1)


CLEAN = [Case(n, correlation) for n in (3, 10, 30) for correlation in (0, 0.9, 0.98)]
CLEAN += [Case(30, 0.7, step="MS"), Case(4, 0.98, n_scored=1), Case(20, 0.9, n_scored=10)]
CLEAN += [Case(20, 0.98, n_scored=10), Case(10, 0.9, "no anomalies")]
CLEAN += [Case(10, 0.9, kind) for kind in ("a slow part", "seasonal spread", "skewed", "a trend")]


def false_events(setting: Setting) -> str:
    rows = []
    for case in CLEAN:
        least = setting.repeat(200, least_p_value, case)
        rows.append([case, *(f"{(least < level).mean():.1%}" for level in (0.05, 0.01))])
    return table(["Clean records with an event", "p < 0.05", "p < 0.01"], rows)


def overlap(event: Any, start: pd.Timestamp, end: pd.Timestamp) -> float:
    """Common days over all days."""
    common = (min(event.end, end) - max(event.start, start)).days + 1
    return max(common, 0) / ((max(event.end, end) - min(event.start, start)).days + 1)


def planted_trial(case: Case, height: float, days: int, side: int, seed: int) -> list[float]:
    """Of the first event: its overlap, whether it is significant too, its size and its area."""
    maps, rng = clean_maps(case, seed), np.random.default_rng(seed)
    first = len(maps) - days - rng.integers(30, 365 * (case.n_scored or case.n_years) - days - 30)
    # It comes and goes over a fifth of its length; a step would be suspect, and no event.
    inside = np.minimum(np.arange(len(maps)) - first, first + days - 1 - np.arange(len(maps)))
    maps[:, :side, :side] += height * ((inside + 0.5) / (days / 5) + 0.5).clip(0, 1)[:, None, None]
    event = next(events_of(case, maps).itertuples())
    common = overlap(event, *maps.indexes["time"][[first, first + days - 1]])
    return [common, common >= 0.7 and event.p_value < 0.05, event.mean_departure, event.area_share]


def planted_events(setting: Setting) -> str:
    rows = []
    for case in (Case(10, 0.9), Case(10, 0.98), Case(11, 0.9, n_scored=1)):
        for height, days, side in (
            (0.75, 240, SIDE),
            (1, 120, SIDE),
            (1.5, 40, SIDE),
            (1.5, 90, 6),
        ):
            found = setting.repeat(30, planted_trial, case, height, days, side)
            name = f"{case}: +{height} K for {days} days on {side**2 / SIDE**2:.0%}"
            is_first = found[:, 0] >= 0.7
            size, area = np.median(found[is_first, 2:], axis=0) if is_first.any() else [np.nan] * 2
            shares = (f"{share.mean():.0%}" for share in (is_first, found[:, 1]))
            rows.append([name, *shares, f"{size:+.2f}", f"{area:.0%}"])
    header = ["Planted", "First, overlap of 0.7", "And p < 0.05", "mean_departure", "area_share"]
    return table(header, rows)


def tasman_event(last_fitted: str | None = None) -> Any:
    """The first event of the whole record, or of the years after a fit."""
    maps = xr.load_dataarray(DATA / "oisst_tasman.nc")
    result = rhd_dask.analyze(maps.sel(time=slice(last_fitted)), along="lat,lon", anomalies=True)
    if last_fitted:
        result = rhd_dask.score(result, maps[result.sizes["time"] :])
    return next(rhd_dask.events(result).itertuples())


def heatwave(_: Setting) -> str:
    rows = []
    for name, last in (("1982 to 2016", None), ("Scored after a fit up to 2005", "2005")):
        e = tasman_event(last)
        figures = f"{overlap(e, *HEATWAVE):.2f}", f"{e.mean_departure:+.2f}", f"{e.area_share:.0%}"
        rows.append([name, f"{e.start:%F} to {e.end:%F}", *figures, f"{e.p_value:.2g}"])
    return table(["Tasman Sea", "First event", "Overlap", "K", "Area", "p"], rows)


def by_hand(maps: xr.DataArray) -> str:
    """The run of the area's mean anomaly beyond 1.645 standard deviations with the greatest sum."""
    mean = maps.weighted(np.cos(np.radians(maps[maps.dims[1]]))).mean(maps.dims[1:]).to_series()
    anomaly = mean - mean.groupby(mean.index.month).transform("mean")
    side = np.sign(anomaly) * (anomaly.abs() > 1.645 * anomaly.std())
    runs = anomaly[side != 0].groupby((side != side.shift()).cumsum())
    run = runs.get_group(runs.sum().abs().idxmax())
    return f"{run.index[0]:%Y-%m} to {run.index[-1]:%Y-%m}, {run.mean():+.2f}"


def monthly_events(_: Setting) -> str:
    rows = []
    for name, path in (("OSTIA, tropics", OSTIA), ("COBE, North Atlantic", COBE)):
        dataset = xr.load_dataset(path)
        maps = next(each for each in dataset.data_vars.values() if each.ndim == 3)
        found = rhd_dask.events(rhd_dask.analyze(maps, along=maps.dims[1:], anomalies=True))
        for e in found[:2].itertuples():
            place = position_text(e.latitude, e.longitude, 0)
            figures = f"{e.mean_departure:+.2f}", place, f"{e.area_share:.0%}", f"{e.p_value:.2g}"
            plain = by_hand(maps) if e.Index == 1 else ""
            rows.append([name, f"{e.start:%Y-%m} to {e.end:%Y-%m}", *figures, plain])
    return table(["Monthly maps", "Event", "K", "Centre", "Area", "p", "The area's mean"], rows)


STUDIES = {
    "false_events": false_events,
    "planted_events": planted_events,
    "heatwave": heatwave,
    "monthly_events": monthly_events,
}
