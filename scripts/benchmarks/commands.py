"""Cases that run ``rhd`` from Zarr to Zarr, with start-up, while its memory is watched."""

import functools
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import iris_sample_data
import numpy as np
import xarray as xr

import rhd_dask
from benchmarks.in_process import MILLION, Rows, race
from benchmarks.processes import RHD, run

SAME_MEMORY = "2 workers of 1.5 GB, none killed; client under 1 GB"
SIX = "--components", "6"
_ROOT, _RELEASE = Path(__file__).resolve().parents[2], "ba69da2"
_LIBRARIES = """
import gc, os
gc.disable()
import dask.array, netCDF4, numba, xarray, zarr
numba.core.registry.cpu_target.target_context.refresh()  # as before its first kernel
os._exit(0)
"""


def stored(path: Path, data: xr.DataArray) -> Path:
    if not path.exists():
        data.rename("x").to_zarr(path.with_suffix(".new"), mode="w", zarr_format=2)
        path.with_suffix(".new").rename(path)
    return path


def field(shape: tuple[int, int], chunks: tuple[int, int]) -> da.Array:
    """float32 in kelvin: 40 modes whose variances fall as 1 / j^2, and white noise."""
    rng = da.random.default_rng(0)
    left = rng.standard_normal((shape[0], 40), chunks=(chunks[0], 40), dtype=np.float32)
    right = rng.standard_normal((40, shape[1]), chunks=(40, chunks[1]), dtype=np.float32)
    noise = rng.standard_normal(shape, chunks=chunks, dtype=np.float32)
    modes = da.blockwise(
        np.dot,
        "ik",
        left / np.arange(1, 41, dtype=np.float32),
        "ij",
        right,
        "jk",
        concatenate=True,
        dtype=np.float32,
    )
    return 290 + modes + noise / 2


def ten_million(folder: Path) -> Rows:
    small, large = (
        stored(folder / f"{n}.zarr", rhd_dask.simulate(n).curves) for n in (MILLION, 10 * MILLION)
    )
    run(small, *SIX)  # fills the compiler's cache
    one, ten = run(small, *SIX), run(large, *SIX)
    alone = run(large, *SIX, cluster=["--workers", "1", "--memory-limit", "1.5GB"], n_workers=1)
    yield "n = 1,000,000, Zarr to Zarr", f"{one} ({one.stages})", "", None
    ratio = ten.seconds / one.seconds
    measured = f"{ten}; {ratio:.1f}x the million ({ten.stages})"
    yield "n = 10,000,000, Zarr to Zarr", measured, f"{SAME_MEMORY}; 12x", ten.fits and ratio <= 12
    gain = alone.seconds / ten.seconds
    measured = f"{ten.seconds:.1f} s against {alone.seconds:.1f} s: {gain:.2f}x"
    yield "Two workers against one, n = 10,000,000", measured, "1.7x", gain >= 1.7


def maps(folder: Path) -> Rows:
    values = field((500, MILLION), (5, MILLION)).reshape(500, 1000, 1000).rechunk((1, -1, -1))
    coords = {"lat": np.linspace(-60, 60, 1000), "lon": np.linspace(0, 359, 1000)}
    store = stored(folder / "maps.zarr", xr.DataArray(values, coords, ("time", "lat", "lon")))
    done = run(store, *SIX, "--along", "lat,lon")
    yield "Maps, 500 x 1,000,000, a chunk each", f"{done} ({done.stages})", SAME_MEMORY, done.fits


def both_large(folder: Path) -> Rows:
    shape = (50_000, 10_000)
    store = stored(
        folder / "both.zarr", xr.DataArray(field(shape, (800, 10_000)), dims=("id", "time"))
    )
    done = run(store, *SIX)
    result = rhd_dask.open_result(folder / "out.zarr")
    if not (folder / "both.npy").exists():
        curves = xr.open_zarr(store).x.values.astype(float)
        curves -= curves.mean(axis=0)
        exact = np.linalg.eigvalsh(curves.T @ curves)[::-1][:6] / (shape[0] - 1) / shape[1]
        np.save(folder / "both.npy", exact)
    error = np.abs(result.eigenvalue.values / np.load(folder / "both.npy") - 1).max()
    yield (
        "Both sides large, 50,000 x 10,000",
        f"{done}; {result.attrs['solver']}; eigenvalues within {error:.0e}",
        "the same memory; 1e-6, or a warning",
        done.fits and (error <= 1e-6 or done.warned),
    )


def daily(folder: Path) -> Rows:
    values = xr.DataArray(field((3650, 100_000), (365, 20_000)), dims=("time", "cell"))
    good = run(stored(folder / "cells.zarr", values.chunk(time=-1, cell=2000)), *SIX)
    bad = run(stored(folder / "days.zarr", values.chunk(time=1, cell=-1)), *SIX)
    ratio = bad.seconds / good.seconds
    yield (
        "Daily archive, 3,650 x 100,000, a chunk per day",
        f"{bad}; well chunked {good.seconds:.1f} s: {ratio:.2f}x",
        "the same memory; 3x",
        bad.fits and ratio <= 3,
    )


def start_up(folder: Path) -> Rows:
    start = time.perf_counter()
    command = [sys.executable, "-X", "importtime", *RHD[1:], "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    seconds = time.perf_counter() - start
    heavy = set(re.findall(r"\| +(numpy|dask|xarray|numba|pandas|zarr)$", imports, re.M))
    yield "`rhd --help`", f"{seconds:.2f} s; {len(heavy)} heavy imports", "none", not heavy

    release = folder / _RELEASE
    if not release.exists():
        release.mkdir()
        files = subprocess.check_output(["git", "archive", _RELEASE, "rhd_dask"], cwd=_ROOT)
        subprocess.run(["tar", "-x"], input=files, cwd=release, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", release], check=True)
    trees, stamp = (_ROOT, release), time.time_ns()
    runs = [
        functools.partial(_demo, tree, folder, folder / f"cache-{stamp}-{k}")
        for k, tree in enumerate(trees)
    ]
    for name, rounds in ("first", 1), ("warm", 5):
        now, then = race(*runs, rounds=rounds)
        measured = f"{now:.1f} s; {_RELEASE} {then:.1f} s: {now / then:.2f}x"
        yield f"The demo's run, {name}", measured, "0.5x", now <= then / 2
    (floor,) = race(lambda: subprocess.run([sys.executable, "-c", _LIBRARIES], check=True))
    yield "... importing its libraries alone", f"{floor:.1f} s", "", None


def _demo(tree: Path, folder: Path, cache: Path) -> None:
    sst = f"{iris_sample_data.path}/ostia_monthly.nc"
    command = [*RHD, "run", sst, "-o", str(folder / f"{cache.name}.zarr"), "--overwrite"]
    env = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(tree)}
    subprocess.run(command, capture_output=True, check=True, env=env, cwd=tree)


CASES = {case.__name__: case for case in (ten_million, maps, both_large, daily, start_up)}
