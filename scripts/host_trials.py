"""Analyse a grid of daily maps on three hosts, with one fault in each trial.

A trial passes if the job gives the result of one machine, or if it fails in time and names the
cause, whichever the trial expects. Each has a network, a scheduler and workers of its own.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hosts
import numpy as np
import xarray as xr

import rhd_dask

DATA = Path(__file__).resolve().parents[2] / "shared/data/oisst_tasman.nc"
WORKERS = ["w1", "w2", "w3"]
TIMEOUT = 30
EQUAL = ["depth", "depth_rank", "depth_order", "outlier", "outlier_kind", "status"]
CLOSE = ["scores", "outlyingness"]  # sums over stripes, whose number depends on the workers
_DASK = sys.executable, "-m", "dask"
_NO_PAGES = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
_HELD_BYTES = "lambda dask_scheduler: {w.name: w.nbytes for w in dask_scheduler.workers.values()}"
_TASKS_DONE = "lambda dask_worker: (dask_worker.name, dask_worker.state.executed_count)"
_PAUSE = """lambda name, dask_worker: setattr(
    dask_worker.memory_manager, "memory_pause_fraction", 1e-9 if dask_worker.name == name else 0.8
)"""
_BUSY_SERVER = """
import http.server, itertools, sys
turns = itertools.count()
class Handler(http.server.SimpleHTTPRequestHandler):  # which ignores Range
    def do_GET(self):
        self.send_error(503) if next(turns) % 7 == 0 else super().do_GET()
make = lambda *a: Handler(*a, directory=sys.argv[2])
http.server.ThreadingHTTPServer((sys.argv[1], 8000), make).serve_forever()
"""


class Failed(Exception):
    """A trial did not end as it should."""


class Trial:
    """A scheduler, its workers and a job, each on a host."""

    def __init__(self, network: hosts.Network, folder: Path) -> None:
        self.network, self.folder, self.source = network, folder, ""
        self.data, self.output = folder / "data", folder / "out"
        self.workers: dict[str, subprocess.Popen] = {}
        self.log, self.seconds = "", 0.0  # of the last run; the seconds count from its last fault
        shutil.rmtree(self.output, ignore_errors=True)
        address = network.wire("sched")
        self.scheduler = f"tcp://{address}:8786"
        network.start("sched", *_DASK, "scheduler", "--host", address, *_NO_PAGES)

    def join(self, *names: str, preload: str = "") -> None:
        for name in names:
            command = *_DASK, "worker", self.scheduler, "--name", name, *_NO_PAGES
            size = "--nthreads", 1, "--memory-limit", "1GB", "--host", self.network.wire(name)
            first = ("--preload", preload) if preload else ()
            self.workers[name] = self.network.start(name, *command, *size, *first)
        while not self.held_bytes().keys() >= {*names}:
            if any(self.workers[name].poll() is not None for name in names):
                raise Failed("a worker did not start")

    def held_bytes(self) -> dict[str, int]:
        return self.ask(f"client.run_on_scheduler({_HELD_BYTES})")

    def ask(self, expression: str) -> Any:
        """The value of an expression that uses ``client``, a client of the scheduler."""
        code = (
            f"import distributed, json\nwith distributed.Client({self.scheduler!r}, "
            f"timeout=120) as client: print(json.dumps({expression}))"
        )
        program = self.network.start("client", sys.executable, "-c", code, stdout=subprocess.PIPE)
        return json.loads(program.communicate(timeout=300)[0])

    def busiest(self) -> str:
        """The worker that holds the most of the job's data."""
        held = self.held_bytes()
        if not max(held.values()):
            raise Failed("no worker held anything when the fault came")
        return max(held, key=held.get)

    def run(
        self,
        source: str = "sst.nc",
        faults: dict[str, Callable[[], Any]] | None = None,
        **cluster: Any,
    ) -> int:
        """Run the job. It is held at the start of a stage while that stage's fault is made."""
        self.source = source.rpartition("/")[2]
        write_job(self.folder, source, scheduler=self.scheduler, timeout=TIMEOUT, **cluster)
        command = sys.executable, "-m", "rhd_dask", "reprocess", self.folder / "job.yaml"
        job = self.network.start("client", "timeout", 600, *command, stderr=subprocess.PIPE)
        self.log, since, pending = "", time.monotonic(), dict(faults or {})
        for line in job.stderr or ():
            self.log += line
            if fault := pending.pop(line.partition(" ")[2].removesuffix(" ...\n"), None):
                os.killpg(job.pid, signal.SIGSTOP)
                fault()
                os.killpg(job.pid, signal.SIGCONT)
                since = time.monotonic()
        status = job.wait()
        self.seconds = time.monotonic() - since
        if pending:
            raise Failed(f"the job never came to {', '.join(pending)}")
        return status

    def same(self, status: int, *told: str) -> str:
        """Require the result of one machine."""
        self._require(status, 0, told)
        found = rhd_dask.open_result(self.output)
        expected = rhd_dask.open_result(self.folder / f"alone-{self.source}-out")
        for name in EQUAL:
            if not found[name].equals(expected[name]):
                raise Failed(f"{name} differs from that of one machine")
        for name in CLOSE:
            if not np.allclose(found[name], expected[name], 1e-6, 1e-9, equal_nan=True):
                raise Failed(f"{name} differs from that of one machine")
        return f"the same result, after {self.seconds:.0f} s"

    def fails(self, status: int, *told: str) -> str:
        """Require exit status 1, in time, and nothing published."""
        self._require(status, 1, told, self.log.splitlines()[-1])
        if (self.output / "latest.json").exists():
            raise Failed("a result was published")
        if self.seconds > TIMEOUT + 15:  # the job also does what work it can, and shuts down
            raise Failed(f"it took {self.seconds:.0f} s to fail")
        return f"exit 1 after {self.seconds:.0f} s, naming the cause"

    def _require(self, status: int, wanted: int, told: tuple[str, ...], text: str = "") -> None:
        if status != wanted or "Traceback" in self.log:
            raise Failed(f"exit status {status}, or a traceback")
        if untold := [part for part in told if part not in (text or self.log)]:
            raise Failed(f"the log lacks {untold}")

    def unmount_data(self, name: str) -> None:
        hosts.mount(self.workers[name], "-t", "tmpfs", "none", self.data)


def write_job(folder: Path, source: str, output: str = "out", **cluster: Any) -> None:
    path = source if "://" in source else str(folder / "data" / source)
    job = {"input": {"path": path, "along": ["lat", "lon"]}, "output": str(folder / output)}
    (folder / "job.yaml").write_text(json.dumps(job | {"cluster": cluster}))


def undisturbed(trial: Trial) -> str:
    """No fault"""
    trial.join(*WORKERS)
    return trial.same(trial.run())


def killed(trial: Trial) -> str:
    """A worker's host dies midway"""
    trial.join(*WORKERS)
    faults = {"Counting": lambda: hosts.kill(trial.workers[trial.busiest()])}
    return trial.same(trial.run(faults=faults))


def cut_off(trial: Trial) -> str:
    """A worker's network goes silent midway"""
    trial.join(*WORKERS)
    faults = {"Counting": lambda: trial.network.cut(trial.busiest())}
    return trial.same(trial.run(faults=faults), "no sign of life")


def frozen(trial: Trial) -> str:
    """A worker freezes midway"""
    trial.join(*WORKERS)
    faults = {"Counting": lambda: os.killpg(trial.workers[trial.busiest()].pid, signal.SIGSTOP)}
    return trial.same(trial.run(faults=faults), "no sign of life")


def paused(trial: Trial) -> str:
    """A worker is paused for memory midway"""

    def pause() -> None:
        trial.ask(f"client.run({_PAUSE}, {trial.busiest()!r})")

    trial.join(*WORKERS)
    return trial.same(trial.run(faults={"Counting": pause}))


def hanging(trial: Trial) -> str:
    """A worker's reads never return"""
    trial.join(*WORKERS)
    pipe = trial.folder / "pipe"  # which nobody writes
    pipe.unlink(missing_ok=True)
    os.mkfifo(pipe)
    for chunk in trial.data.glob("sst.zarr/*/*.0.0"):
        hosts.mount(trial.workers["w1"], "--bind", pipe, chunk)
    return trial.same(trial.run("sst.zarr"), "(w1) hangs in a task")


def late(trial: Trial) -> str:
    """Two workers join midway, one of another version"""

    def join() -> None:
        trial.join("w2")
        trial.join("w3", preload="import rhd_dask; rhd_dask.__version__ = '0.0.1'")

    trial.join("w1")
    verdict = trial.same(
        trial.run(faults={"Scores": join}, max_workers=3), "(w3) has rhd-dask 0.0.1"
    )
    done = dict(trial.ask(f"[*client.run({_TASKS_DONE}).values()]"))
    if done["w3"] or not done["w2"]:
        raise Failed(f"the workers did so many tasks: {done}")
    return verdict


def _without_mount(trial: Trial, source: str, stage: str) -> str:
    trial.join(*WORKERS)
    status = trial.run(source, {stage: lambda: trial.unmount_data("w2")})
    verdict = trial.fails(status, f"//{trial.network.wire('w2')}:", str(trial.data / source))
    hosts.kill(trial.workers.pop("w2"))
    trial.same(trial.run(source))
    return f"{verdict}; the next run gives the same result"


def no_zarr_mount(trial: Trial) -> str:
    """A worker lacks the mount of a Zarr input"""
    return _without_mount(trial, "sst.zarr", "Opening")


def zarr_mount_lost(trial: Trial) -> str:
    """A worker loses that mount after FPCA"""
    return _without_mount(trial, "sst.zarr", "Scores")


def no_netcdf_mount(trial: Trial) -> str:
    """A worker lacks the mount of a NetCDF input"""
    return _without_mount(trial, "sst.nc", "Opening")


def busy_web_server(trial: Trial) -> str:
    """A web server ignores `Range`, and answers every seventh request with 503"""
    address = trial.network.wire("web")
    trial.network.start("web", sys.executable, "-c", _BUSY_SERVER, address, trial.data)
    trial.join(*WORKERS)
    return trial.same(trial.run(f"http://{address}:8000/sst.nc"))


def all_cut_off(trial: Trial) -> str:
    """Every worker's network goes silent midway"""
    trial.join(*WORKERS)
    status = trial.run(faults={"Counting": lambda: [*map(trial.network.cut, WORKERS)]})
    return trial.fails(status, *(f"({name})" for name in WORKERS))


def scheduler_cut_off(trial: Trial) -> str:
    """The scheduler's network goes silent midway"""
    trial.join(*WORKERS)
    status = trial.run(faults={"Counting": lambda: trial.network.cut("sched")})
    return trial.fails(status, "The scheduler was lost")


TRIALS = {
    trial.__name__: trial
    for trial in (
        undisturbed,
        killed,
        cut_off,
        frozen,
        paused,
        hanging,
        late,
        no_zarr_mount,
        zarr_mount_lost,
        no_netcdf_mount,
        busy_web_server,
        all_cut_off,
        scheduler_cut_off,
    )
}


def on_one_machine(folder: Path, grid: Path) -> xr.Dataset:
    """Put the grid in the shared folder, as NetCDF and Zarr, and analyse it without a cluster."""
    (folder / "data").mkdir()
    shutil.copy(grid, folder / "data/sst.nc")
    with xr.open_dataset(grid, decode_cf=False) as data:
        data.drop_encoding().chunk(time=500).to_zarr(folder / "data/sst.zarr", zarr_format=2)
    command = sys.executable, "-m", "rhd_dask", "reprocess", folder / "job.yaml", "--quiet"
    for source in ("sst.zarr", "sst.nc"):  # a scale factor in Zarr has another precision
        write_job(folder, source, f"alone-{source}-out")
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return rhd_dask.open_result(folder / "alone-sst.nc-out")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=f"of: {', '.join(TRIALS)}")
    parser.add_argument("--data", type=Path, default=DATA, help="a NetCDF file of time, lat, lon")
    arguments = parser.parse_args()
    if unknown := set(arguments.trials) - set(TRIALS):
        parser.error(f"there is no trial {min(unknown)}")
    absent = not arguments.data.exists() and f"{arguments.data} is absent; name a grid with --data"
    if reason := absent or hosts.why_not():
        print(f"Skipped: {reason}.")
        return 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the hosts are removed
    n_failed = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        expected = on_one_machine(folder, arguments.data)
        print(f"{expected['status'].size:,} maps, {int(expected['outlier'].sum())} outliers\n")
        print("| Fault | Outcome |\n|---|---|")
        for key in arguments.trials or TRIALS:
            with hosts.Network(folder) as network:
                trial = Trial(network, folder)
                try:
                    verdict = TRIALS[key](trial)
                except Failed as error:
                    n_failed, verdict = n_failed + 1, f"FAILED: {error}"
                    print(trial.log, file=sys.stderr)
            print(f"| {TRIALS[key].__doc__} | {verdict} |", flush=True)
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
