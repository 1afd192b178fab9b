"""What one more day costs a monitoring job, with a short archive and with a long one."""

import shutil
import statistics
import subprocess
from pathlib import Path

import netCDF4

from benchmarks.daily_files import daily_archive
from benchmarks.in_process import Rows, once
from benchmarks.processes import RHD

_DAYS = 3
_JOB = """
input: {path: data/*.nc, var: sst, along: [lat, lon]}
output: {path: out, mode: monitor, report: true}
"""


def _seconds(job: Path) -> float:
    command = [*RHD, "reprocess", str(job / "job.yaml"), "--quiet"]
    seconds, done = once(lambda: subprocess.run(command, capture_output=True, text=True))
    if done.returncode:
        raise SystemExit(done.stderr)
    return seconds


def one_more_day(folder: Path) -> Rows:
    """All the earlier files are the reference. The last days come as preliminary files first."""
    files = sorted(daily_archive(folder / "many", (90, 180), 7305).iterdir())
    jobs = {size: folder / f"monitor-{size}" for size in (400, 7305)}
    for size, job in jobs.items():
        shutil.rmtree(job, ignore_errors=True)
        (job / "data").mkdir(parents=True)
        (job / "job.yaml").write_text(_JOB)
        for file in files[-size:-_DAYS]:
            (job / "data" / file.name).symlink_to(file)
        _seconds(job)

    def new(job: Path, file: Path) -> None:
        preliminary = shutil.copy(file, job / "data" / f"{file.stem}_preliminary.nc")
        with netCDF4.Dataset(preliminary, "a") as dataset:
            dataset["sst"][:] += 0.01

    def replaced(job: Path, file: Path) -> None:
        (job / "data" / f"{file.stem}_preliminary.nc").unlink()
        shutil.copy(file, job / "data")

    for change in (new, replaced):
        times: dict[int, list[float]] = {size: [] for size in jobs}
        for file in files[-_DAYS:]:
            for size, job in jobs.items():
                change(job, file)
                times[size].append(_seconds(job))
        short, long = map(statistics.median, times.values())
        measured = f"{long:.2f} s against {short:.2f} s: {long / short:.2f}x"
        case = f"Monitoring, a {change.__name__} day: 7,305 files against 400"
        yield case, measured, "1.5x", long <= 1.5 * short


CASES = {"one_more_day": one_more_day}
