"""Cases that run ``rhd`` on archives of daily files, with default options, against one read."""

import functools
import statistics
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.daily_files import daily_archive
from benchmarks.in_process import Rows, race
from benchmarks.processes import RHD, TWO_WORKERS, Run, run, timed
from benchmarks.rivals import CORES
from rhd_dask.engine.plan import DIRECT_SIDE

GLOBAL, SMALL = (720, 1440), (90, 180)
QUESTIONS = {"cells": [], "maps": ["--along", "lat,lon"]}
_ROUNDS = 3
_SVD_PASSES, _SVD_VECTORS = 4, 36  # about the least that find 20 components
# In a process of its own: forks of one that has imported rhd-dask take a third longer.
_ONE_READ = """
import glob, multiprocessing, sys, time, netCDF4
def read(path):
    with netCDF4.Dataset(path) as file:
        values = file["sst"]
        values.set_auto_maskandscale(False)
        values[:]
paths = sorted(glob.glob(sys.argv[1] + "/*.nc"))
with multiprocessing.get_context("fork").Pool(int(sys.argv[2])) as pool:
    start = time.perf_counter()
    pool.map(read, paths, chunksize=8)
    print(time.perf_counter() - start)
"""
_XEOFS = """
import sys, xarray, xeofs
sst = xarray.open_mfdataset(sys.argv[1] + "/*.nc").sst.squeeze("zlev", drop=True).load()
xeofs.single.EOF(n_modes=6, use_coslat=True).fit(sst, dim="time").components()
"""


def one_read(archive: Path) -> float:
    """Seconds for two processes to open every file with netCDF4 and inflate it, unscaled."""
    return float(subprocess.check_output([sys.executable, "-c", _ONE_READ, archive, str(CORES)]))


@functools.cache
def measured(archive: Path, *flags: str) -> tuple[Run, float]:
    """The median run and the median read, taken in turns after a run that fills the caches."""
    run(archive, *flags)
    reads, runs = zip(
        *((one_read(archive), run(archive, *flags)) for _ in range(_ROUNDS)), strict=True
    )
    return sorted(runs, key=lambda done: done.seconds)[_ROUNDS // 2], statistics.median(reads)


def _against_one_read(name: str, archive: Path, flags: list[str], most: int, aim: str) -> Rows:
    done, read = measured(archive, *flags)
    ratio = done.seconds / read
    text = f"{done}; one read {read:.2f} s: {ratio:.1f}x ({done.stages})"
    yield name, text, f"{most}x{aim}", done.fits and ratio <= most


def year(folder: Path) -> Rows:
    archive = daily_archive(folder / "year", GLOBAL, 365)
    for question, flags in QUESTIONS.items():
        name = f"365 files of 720 x 1440, {question}"
        yield from _against_one_read(name, archive, flags, 5, "")
    yield from _floor(archive, 365)


def _floor(archive: Path, n_days: int) -> Rows:
    """What any run does before it has a component: start, open the files, read, and multiply."""
    with netCDF4.Dataset(next(archive.iterdir())) as file:
        n_cells = file["sst"][:].count()
    name, n_rows, product = _gram_matrix(n_days) if n_days <= DIRECT_SIDE else _sweeps(n_days)

    def multiply() -> None:
        with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
            sum(pool.map(product, range(n_cells // n_rows)))

    dry = [*RHD, "run", archive, "-o", archive.parent / "unused.zarr", "--dry-run", *TWO_WORKERS]
    start, products = race(lambda: subprocess.run(dry, capture_output=True, check=True), multiply)
    read = statistics.median(one_read(archive) for _ in range(_ROUNDS))
    text = f"start and catalogue {start:.1f} s, one read {read:.2f} s, {name} {products:.1f} s"
    yield "... the floor", f"{text}: {(start + read + products) / read:.1f}x", "", None


Products = tuple[str, int, Callable[[int], float]]
"""A name, the cells of a panel, and the function that multiplies the panel of some number."""


def _gram_matrix(n_days: int) -> Products:
    panel = np.random.default_rng(0).normal(size=(2048, n_days))
    return "Gram matrix", len(panel), lambda _: (panel.T @ panel)[0, 0]


def _sweeps(n_days: int) -> Products:
    """The passes of an iterative SVD by BLAS, over 16-bit codes that are too many for the cache."""
    rng = np.random.default_rng(0)
    panels = rng.integers(-999, 999, (512, 256, n_days), np.int16)
    vectors = rng.standard_normal((n_days, _SVD_VECTORS), np.float32)

    def product(k: int) -> float:
        own = (panels[(k + n * 101) % len(panels)].astype(np.float32) for n in range(_SVD_PASSES))
        return sum((panel.T @ (panel @ vectors))[0, 0] for panel in own)

    return f"{_SVD_PASSES} passes of an SVD", panels.shape[1], product


def many_files(folder: Path) -> Rows:
    archive, name = daily_archive(folder / "many", SMALL, 7305), "7,305 files of 90 x 180"
    years = ["--region", "nino34", "--regional-mean", "--fold", "year"]
    yield from _against_one_read(f"{name}, Niño 3.4 years", archive, years, 4, "; aim 2x")
    maps = [*QUESTIONS["maps"], "--anomalies"]
    yield from _against_one_read(f"{name}, maps of anomalies", archive, maps, 7, "")


def _of_anomalies(archive: Path, n_days: int, question: str) -> Rows:
    """A single run, after one read, which leaves in the page cache what fits there."""
    with netCDF4.Dataset(next(archive.iterdir())) as file:
        packed_sea = 2 * n_days * file["sst"][:].count() / 1e9
    read, done = one_read(archive), run(archive, *QUESTIONS[question], "--anomalies")
    ratio = done.seconds / read
    yield (
        f"{n_days:,} files of 720 x 1440, {question} of anomalies",
        f"{done}; one read {read:.1f} s: {ratio:.1f}x; scratch {done.scratch:.2f} GB, packed sea "
        f"cells {packed_sea:.2f} GB ({done.stages})",
        "6x; none killed; client under 1 GB; scratch no larger",
        done.fits and ratio <= 6 and done.scratch <= packed_sea,
    )


def decade(folder: Path) -> Rows:
    archive = daily_archive(folder / "decade", GLOBAL, 3650)
    one_read(archive)
    for question in QUESTIONS:
        yield from _of_anomalies(archive, 3650, question)
    yield from _floor(archive, 3650)


def oisst_maps(folder: Path) -> Rows:
    yield from _of_anomalies(daily_archive(folder / "oisst", GLOBAL, 16_000), 16_000, "maps")


def oisst_cells(folder: Path) -> Rows:
    yield from _of_anomalies(daily_archive(folder / "oisst", GLOBAL, 16_000), 16_000, "cells")


def month(folder: Path) -> Rows:
    archive = daily_archive(folder / "month", (3600, 7200), 31, n_variables=4)
    for question, flags in {"a box of 5°": ["--box", "0,5,10,15"], **QUESTIONS}.items():
        done = run(archive, "--var", "sst", *flags)
        name = f"31 files of 3600 x 7200 with four variables, {question}"
        yield name, f"{done} ({done.stages})", "none killed", not done.restarts


def xeofs(folder: Path) -> Rows:
    archive = daily_archive(folder / "year", GLOBAL, 365)
    ours, _ = measured(archive, *QUESTIONS["maps"])
    seconds, memory = timed([sys.executable, "-W", "ignore", "-c", _XEOFS, str(archive)])
    ratio = seconds / ours.seconds
    text = f"{seconds:.1f} s, {memory:.1f} GB; `rhd run` {ours.seconds:.1f} s: {ratio:.1f}x"
    yield "`xeofs`, six EOFs alone, of the 365 maps", text, "3x", ratio >= 3


CASES = {
    case.__name__: case
    for case in (year, many_files, decade, oisst_maps, oisst_cells, month, xeofs)
}
