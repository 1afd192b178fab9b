"""A joined scheduler whose workers have their own addresses and share no scratch folder."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import xarray as xr

import rhd_dask
from benchmarks.commands import SIX, field, stored
from benchmarks.in_process import Rows
from benchmarks.processes import run, workers_of

_HOSTS = "127.0.0.2", "127.0.0.3"


@contextmanager
def separate_machines(folder: Path) -> Iterator[tuple[str, list[psutil.Process]]]:
    """The scheduler's file, and the two processes that each keep a worker of 1 GB."""
    file, started = str(folder / "scheduler.json"), []
    worker = ["worker", "--nthreads", "1", "--memory-limit", "1GB"]
    try:
        for host, role in [
            ("127.0.0.1", ["scheduler", "--port", "0"]),
            *((h, worker) for h in _HOSTS),
        ]:
            (own := folder / host).mkdir()
            address = ["--host", host, "--no-dashboard", "--dashboard-address", f"{host}:0"]
            started.append(
                psutil.Popen(
                    [sys.executable, "-m", "dask", *role, *address, "--scheduler-file", file],
                    env={**os.environ, "TMPDIR": str(own)},
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )
            )
        yield file, started[1:]
    finally:
        for process in started:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def machines(folder: Path) -> Rows:
    values = xr.DataArray(field((1000, 1_050_000), (8, 1_050_000)), dims=("time", "cell"))
    store = stored(folder / "machines.zarr", values.chunk(time=1))
    local = run(store, *SIX)
    expected = rhd_dask.open_result(folder / "out.zarr").depth.load()
    with TemporaryDirectory(dir=folder) as own, separate_machines(Path(own)) as (file, keepers):
        done = run(
            store,
            *SIX,
            cluster=["--scheduler-file", file],
            workers=lambda _: [worker for keeper in keepers for worker in workers_of(keeper)],
        )
    equal = expected.equals(rhd_dask.open_result(folder / "out.zarr").depth)
    yield (
        f"A chunk per day, {values.nbytes / 1e9:.1f} GB, on separate workers of 1 GB",
        f"{done}; on one machine {local.seconds:.1f} s; depths "
        f"{'equal' if equal else 'DIFFER'} ({done.stages})",
        "finishes, none killed",
        done.fits and equal,
    )


CASES = {machines.__name__: machines}
