"""Running ``rhd`` as a user would, while its memory and its scratch folder are watched."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

RHD = [sys.executable, "-m", "rhd_dask"]
TWO_WORKERS = ["--workers", "2", "--memory-limit", "1.5GB"]


@dataclass(frozen=True)
class Run:
    seconds: float
    client: float  # peak resident GB
    worker: float
    restarts: int
    scratch: float  # peak GB under TMPDIR, the workers' spilled data included
    stages: str
    warned: bool

    @property
    def fits(self) -> bool:
        return self.client < 1 and not self.restarts

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s; client {self.client:.2f} GB, worker {self.worker:.2f} GB, "
            f"{self.restarts} killed"
        )


def workers_of(command: psutil.Process) -> list[psutil.Process]:
    """The local workers of a command: forks of its fork server, or else spawned by it."""
    found = []
    for child in command.children():
        words = " ".join(child.cmdline())
        if "forkserver" in words:
            found += child.children()
        elif "spawn_main" in words:
            found.append(child)
    return found


def run(
    source: Path,
    *flags: str,
    cluster: Sequence[str] = TWO_WORKERS,
    n_workers: int = 2,
    workers: Callable[[psutil.Process], list[psutil.Process]] = workers_of,
) -> Run:
    """``rhd run``, writing ``out.zarr`` beside the source."""
    command = [*RHD, "run", str(source), "-o", str(source.parent / "out.zarr"), "--overwrite"]
    log, scratch = source.parent / "log.txt", source.parent / "tmp"
    scratch.mkdir(exist_ok=True)
    peaks: dict[int, int] = {}
    most_scratch, turn, watched, start = 0, 0, [], time.perf_counter()
    with log.open("w") as stream:
        env = {**os.environ, "TMPDIR": str(scratch)}
        client = psutil.Popen([*command, *cluster, *flags], stdout=stream, stderr=stream, env=env)
        while client.poll() is None:
            with suppress(psutil.Error, OSError):
                if turn % 10 == 0:  # these two are too slow for every turn
                    watched, most_scratch = workers(client), max(most_scratch, size_of(scratch))
                for process in (client, *watched):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
            turn += 1
            time.sleep(0.05)
    seconds, text = time.perf_counter() - start, log.read_text()
    if client.returncode:
        raise SystemExit(text)
    stages = ", ".join(f"{name} {s}" for name, s in re.findall(r"Z (.+): ([\d.]+) s$", text, re.M))
    own, worker = peaks.pop(client.pid) / 1e9, max(peaks.values(), default=0) / 1e9
    restarts = len(peaks) - n_workers
    return Run(seconds, own, worker, restarts, most_scratch / 1e9, stages, "off by" in text)


def size_of(folder: Path) -> int:
    return sum(os.path.getsize(f"{top}/{n}") for top, _, names in os.walk(folder) for n in names)


def timed(command: Sequence[str]) -> tuple[float, float]:
    """The seconds and the peak resident GB of one process."""
    start, child = time.perf_counter(), subprocess.Popen(command)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
