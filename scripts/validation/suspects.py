"""Suspect maps: planted faults in real records, and how many sound maps are blamed."""

import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import iris_sample_data
import numpy as np
import xarray as xr

import rhd_dask
from validation.real_data import DATA, or_skip
from validation.study import Setting, table

N_FITTED = 8766  # the days of 1982 to 2005
HEATWAVE = slice("2015-09-09", "2016-05-10")
MAPS: dict[str, Any] = {"along": "lat,lon", "anomalies": True}


def tasman() -> xr.DataArray:
    return xr.load_dataarray(DATA / "oisst_tasman.nc")


def fault_tools() -> dict[str, Any]:
    return runpy.run_path(str(DATA.parent / "tools/map_faults.py"))


def plain_check(fitted: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Five statistics of the change since yesterday, against their 0.1% and 99.9% points."""
    statistics, maps = fault_tools()["plain_statistics"], np.concatenate([fitted[-1:], later])
    low, high = np.nanquantile(statistics(fitted[1:], fitted[:-1]), [0.001, 0.999], axis=0)
    found = statistics(maps[1:], maps[:-1])
    return ((found < low) | (found > high)).any(axis=1)


def fault_shares(n_plantings: int) -> dict[str, np.ndarray]:
    """For each kind of day, the share that is suspect, an outlier, and beyond the plain check."""
    sst, plant = tasman(), fault_tools()["plant"]
    fitted = rhd_dask.analyze(sst[:N_FITTED], **MAPS)
    marks, kinds, is_hot = [], [], []
    for seed in range(n_plantings):
        later, names = plant(sst, N_FITTED, seed=seed)
        result = rhd_dask.score(fitted, later)
        plain = plain_check(sst.values[:N_FITTED], later.values)
        marks.append([result.suspect.values, result.outlier.values[0], plain])
        kinds.append(names)
        is_hot.append(later.time.isin(later.time.sel(time=HEATWAVE)).values)
    marked, kind = np.concatenate(marks, axis=1), np.concatenate(kinds)
    is_fault = kind != ""
    is_other = ~is_fault & ~np.roll(is_fault, 1)
    days = {name: kind == name for name in dict.fromkeys(kind[is_fault])}
    days |= {"All faults": is_fault, "The sound day after": np.roll(is_fault, 1)}
    days |= {"Other days": is_other, "Other days of the heatwave": is_other & np.hstack(is_hot)}
    return {name: marked[:, which].mean(axis=1) for name, which in days.items()}


def map_faults(setting: Setting) -> str:
    shares = fault_shares(max(round(10 * setting.effort), 1))
    rows = [[name, *(f"{share:.1%}" for share in row)] for name, row in shares.items()]
    return table(["Days of 2006 to 2016", "`suspect`", "`outlier`", "Plain check"], rows)


def lasting_faults(_: Setting) -> str:
    sst, rows = tasman(), []
    fitted = rhd_dask.analyze(sst[:N_FITTED], **MAPS)
    made = fault_tools()["faults"](sst.values, np.arange(N_FITTED, len(sst)))
    starts = np.arange(20, len(sst) - N_FITTED - 110, 110)
    for length in (3, 10, 40):
        found = []
        for turn in range(3):
            later = sst[N_FITTED:].copy()
            for number, start in enumerate(starts):
                maps = list(made.values())[(number + 3 * turn) % len(made)]
                later.values[start : start + length] = maps[start : start + length]
            suspect = rhd_dask.score(fitted, later).suspect.values
            for start in starts:
                during, after = np.split(suspect[start : start + 110], [length])
                found.append([during[0], during.all(), after[0], after[1:].mean()])
        rows.append([f"{length} days", *(f"{share:.1%}" for share in np.mean(found, axis=0))])
    return table(["Faults of", "First day", "Every day", "The day after", "Later days"], rows)


def audits(_: Setting) -> str:
    """Faults that are in the sample itself, and so in its climatology."""
    sst, rows = tasman(), []
    for n_years in (3, 6, 22):
        sound = sst.sel(time=slice(str(2004 - n_years), "2003"))
        at = np.linspace(40, len(sound) - 50, 20).astype(int)
        listed, gross, lasting = (sound.copy() for _ in range(3))
        made = [*fault_tools()["faults"](sound.values, at).values()]
        listed[at] = [made[k % len(made)][k] for k in range(len(at))]
        gross[at[3]] += 273.15
        gross[at[8], 8, 22:25] = -500
        gross[at[13]] *= 0
        lasting[at[3] : at[3] + 20] += 2
        lasting[at[11] : at[11] + 10] += 273.15
        rows.append([f"{n_years} years"])
        for maps in (sound, listed, gross, lasting):
            is_wrong = (abs(maps - sound) > 0).any(["lat", "lon"]).values
            suspect = rhd_dask.analyze(maps, **MAPS).suspect.values
            found = f"{suspect[is_wrong].sum()} of {is_wrong.sum()} / " * bool(is_wrong.any())
            rows[-1].append(f"{found}{suspect[~is_wrong].sum()}")
    kinds = ["Nothing planted", "The ten kinds", "Three gross days", "Two lasting faults"]
    return table(["Found / other days suspect", *kinds], rows)


def sound_records() -> Iterator[tuple[str, xr.DataArray, int, dict[str, Any]]]:
    """Each one's name, maps, number of fitted maps and options."""
    sst = tasman()
    yield "Tasman Sea, daily", sst, N_FITTED, MAPS
    yield "The same, without anomalies", sst, N_FITTED, {"along": "lat,lon"}
    yield "The same, 2003 to 2016", sst.sel(time=slice("2003", None)), 1096, MAPS
    yield "The same, weekly means", sst.coarsen(time=7, boundary="trim").mean(), 1252, MAPS
    yield "North Atlantic, monthly", xr.load_dataarray(DATA / "cobe_atlantic.nc"), 240, MAPS
    ostia = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc").surface_temperature
    yield "Equator, monthly", ostia, 36, MAPS | {"along": "latitude,longitude"}


def sound_maps(_: Setting) -> str:
    rows = []
    for name, maps, n_fitted, options in sound_records():
        fitted = rhd_dask.analyze(maps[:n_fitted], **options)
        both = fitted.suspect, rhd_dask.score(fitted, maps[n_fitted:]).suspect
        rows.append([name, *(f"{int(each.sum())} of {each.size:,}" for each in both)])
    return table(["Suspect, with nothing planted", "Fitted maps", "Later maps"], rows)


STUDIES = {
    study.__name__: or_skip(study) for study in (map_faults, lasting_faults, audits, sound_maps)
}
