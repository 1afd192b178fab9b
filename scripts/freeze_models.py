"""Freeze some models of the installed release, with its verdicts on new curves.

    python scripts/freeze_models.py tests/fixtures

writes `format-N-models.zip`, which `tests/project/test_compatibility.py` holds every later release
to. Run it once for each format, when that is released. The data is made up, and is passed in
memory, so that the archive names no path.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import rhd_dask

MAPS = {"along": ["lat", "lon"]}
CASES = {  # name: (the first format that has its options, the input, the options)
    "paper": (1, "walks", {"rule": "paper", "factor": 2, "quantile_levels": [0.95, 0.5]}),
    "bulk": (1, "walks", {"rule": "bulk", "quantile_levels": [0.95, 0.5]}),
    "given-factor": (1, "walks", {"rule": "bulk", "factor": 2.5}),
    "anomalies": (1, "maps", {**MAPS, "rule": "bulk", "anomalies": True, "detrend": True}),
    "years": (1, "maps", {"rule": "bulk", "box": [-60, 60, 0, 100], "fold": "year"}),
    "refine": (2, "walks", {"refine": True, "false_discovery_rate": 0.1}),
    "estimate": (2, "gappy", {"gaps": "estimate"}),
    "region": (2, "maps", {"regional_mean": True, "anomalies": True, "fold": "year"}),
    "none": (3, "walks", {"rule": "none"}),
    "clean": (3, "walks", {"clean": True}),
}
VERDICTS = ["depth", "depth_rank", "outlier", "outlier_kind", "outlyingness", "p_value", "status"]
VERDICTS += ["depth_order"]


def inputs() -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """Samples and new curves, each with a few outliers."""
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(190, 16)).cumsum(axis=1).round(2)
    walks[::37] += 25
    walks[5::41, 9] += 12
    gappy = np.where(rng.random(walks.shape) < 0.1, np.nan, walks)
    maps = 290 + rng.normal(size=(180, 4, 5)).cumsum(axis=2).round(2)
    maps += 4 * np.sin(np.arange(180) * np.pi / 6).round(2)[:, None, None]
    maps[::55, 1] += 9
    maps[:, 0, 0] = maps[[20, 150, 170], 2, 3] = np.nan
    coords = {
        "time": xr.date_range("2000-01-01", periods=180, freq="MS"),
        "lat": ("lat", np.linspace(-45, 45, 4), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(5) * 30.0, {"units": "degrees_east"}),
    }
    arrays = {
        "walks": xr.DataArray(walks, dims=("curve", "time"), name="value"),
        "gappy": xr.DataArray(gappy, dims=("curve", "time"), name="value"),
        "maps": xr.DataArray(maps, coords, ("time", "lat", "lon"), "sst", {"units": "K"}),
    }
    return {name: (array[:144], array[144:]) for name, array in arrays.items()}


def main(output: str) -> None:
    data = inputs()
    version = rhd_dask.analyze(data["walks"][0], factor=3).attrs["format_version"]
    with tempfile.TemporaryDirectory() as folder:
        for name, (since, kind, options) in CASES.items():
            if since <= version:
                sample, new = data[kind]
                result = rhd_dask.analyze(sample, n_directions=60, **options)
                scored = rhd_dask.score(result, new)
                result.to_netcdf(f"{folder}/{name}.nc")
                new.to_netcdf(f"{folder}/{name}-new.nc")
                scored[[v for v in VERDICTS if v in scored]].to_netcdf(f"{folder}/{name}-scored.nc")
        shutil.make_archive(str(Path(output) / f"format-{version}-models"), "zip", folder)


if __name__ == "__main__":
    main(sys.argv[1])
