"""Make `rhd reprocess` fail in every way that it promises to survive.

Each trial starts from a published old result and changed inputs. After the fault, the published
result must be the old or the new one, whole; and the next run must end with the values of an
undisturbed one. Only processes that this script starts are killed, and all listen on loopback.
"""

import argparse
import io
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import psutil
import xarray as xr
from benchmarks.processes import workers_of

import rhd_dask
from rhd_dask.cli.main import main as rhd

STAGES = ["FPCA", "Scores", "Counting", "Ranks", "Outliers", "Median and examples", "Writing"]
COMPARED = ["depth", "depth_rank", "depth_order", "outlier", "outlyingness", "scores"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Bench:
    """A job whose output is one version behind its input."""

    def __init__(self, folder: Path, n: int, may_mount: bool = False) -> None:
        self.folder, self.output, self.may_mount = folder, folder / "out", may_mount
        (folder / "job.yaml").write_text("input: in.zarr\noutput: out\n")
        self.expected: dict[str, xr.Dataset] = {}
        for seed, name in enumerate(["old", "new"]):
            data = rhd_dask.simulate(n, outlier_fraction=0.01, seed=seed, chunk_size=n // 8)
            data.to_zarr(folder / "in.zarr", mode="w", zarr_format=2)
            self.expected[name] = rhd_dask.analyze(data.curves)[COMPARED]
            if name == "old":
                job = self.start()
                wait_for(job, "FPCA ...")  # before that it has only been starting up
                start = time.monotonic()
                self.finish(job)
                self.seconds = time.monotonic() - start  # that the stages of a run take
                shutil.copytree(self.output, folder / "before")

    def reset(self) -> None:
        for path in self.output.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        shutil.copytree(self.folder / "before", self.output, dirs_exist_ok=True)

    def start(self, *flags: str, file_limit: int | None = None) -> subprocess.Popen:
        def limit() -> None:
            import resource

            resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))

        command = [sys.executable, "-m", "rhd_dask", "reprocess", str(self.folder / "job.yaml")]
        return subprocess.Popen(
            [*command, *flags],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            preexec_fn=limit if file_limit else None,
        )

    def finish(self, job: subprocess.Popen, status: int = 0) -> str:
        try:
            log = job.communicate(timeout=300)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
        assert job.returncode == status, f"exit status {job.returncode}:\n{log}"
        return log

    def published(self) -> str:
        result = rhd_dask.open_result(self.output)[COMPARED].compute()
        (name,) = (name for name, expected in self.expected.items() if result.equals(expected))
        return name

    def verdict(self) -> list[str]:
        """What was published after the fault, and whether the next run resumed."""
        found = self.published()
        for run in (self.output / "runs").iterdir():
            rhd_dask.open_result(run)
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
            status = rhd(["reprocess", str(self.folder / "job.yaml")])
        log = printed.getvalue()
        assert status == 0, log
        assert self.published() == "new" and len(list((self.output / "runs").iterdir())) == 2
        assert not list((self.output / "work").glob("*.zarr*"))
        return [found, *["resumed"] * ("Resumed" in log)]


def wait_for(job: subprocess.Popen, text: str) -> None:
    assert any(text in line for line in iter(job.stdout.readline, "")), f"never came to {text}"


def client_killed(bench: Bench, trials: int) -> Iterator[list[str]]:
    rng = random.Random(0)
    for _ in range(trials):
        bench.reset()
        job = bench.start()
        wait_for(job, "FPCA ...")
        time.sleep(rng.uniform(0, bench.seconds))
        job.kill()
        job.communicate()
        yield bench.verdict()


def worker_killed(bench: Bench, trials: int) -> Iterator[list[str]]:
    for stage in (STAGES[2:] + STAGES[:2])[:trials]:
        bench.reset()
        job = bench.start("--workers", "2")
        wait_for(job, f"{stage} ...")
        workers_of(psutil.Process(job.pid))[0].kill()
        bench.finish(job)
        yield bench.verdict()


def scheduler_lost(bench: Bench, trials: int) -> Iterator[list[str]]:
    for stage in ["Counting", "FPCA", "Outliers"][:trials]:
        bench.reset()
        file = bench.folder / "scheduler.json"
        file.unlink(missing_ok=True)
        shared = ["--scheduler-file", str(file), "--host", "127.0.0.1", "--no-dashboard"]
        shared += ["--dashboard-address", "127.0.0.1:0"]
        scheduler, worker = (
            subprocess.Popen([sys.executable, "-m", "dask", *role, *shared], **QUIET)
            for role in (["scheduler", "--port", "0"], ["worker", "--no-nanny"])
        )
        try:
            job = bench.start("--scheduler-file", str(file), "--timeout", "15")
            wait_for(job, f"{stage} ...")
            scheduler.kill()
            assert "rhd: error: The scheduler was lost" in bench.finish(job, status=1)
        finally:
            for process in (scheduler, worker):
                process.kill()
                process.wait()
        yield bench.verdict()


@contextmanager
def small_disk(bench: Bench, share: float) -> Iterator[int | None]:
    """Room for a share of a run: on a tmpfs where one can be mounted, else by a limit per file."""
    files = [path.stat().st_size for path in (bench.folder / "before").rglob("*") if path.is_file()]
    mount = ["mount", "-t", "tmpfs", "-o", f"size={4 * sum(files)}", "tmpfs", str(bench.output)]
    if not bench.may_mount or subprocess.run(mount, **QUIET).returncode:
        bench.reset()
        yield int(share * max(files))
        return
    try:
        bench.reset()
        run = sum(p.stat().st_size for p in (bench.output / "runs").rglob("*"))
        filler = bench.output / "filler"  # the old checkpoints make way for the new
        filler.write_bytes(bytes(shutil.disk_usage(bench.output).free - int(share * run)))
        yield None
        filler.unlink()
        shutil.copytree(bench.output, bench.folder / "after")
    finally:
        subprocess.run(["umount", str(bench.output)], check=True)
    shutil.rmtree(bench.output)
    (bench.folder / "after").rename(bench.output)


def disk_full(bench: Bench, trials: int) -> Iterator[list[str]]:
    for share in [0.5, 0.01, 0.25, 0.75, 0.9][:trials]:
        with small_disk(bench, share) as file_limit:
            log = bench.finish(bench.start(file_limit=file_limit), status=1)
        assert "rhd: error" in log and "Traceback" not in log, log
        yield bench.verdict()


def two_at_once(bench: Bench, trials: int) -> Iterator[list[str]]:
    for _ in range(trials):
        bench.reset()
        logs = [bench.finish(job) for job in [bench.start(), bench.start()]]
        assert sum("unchanged" in log for log in logs) == 1
        yield bench.verdict()


FAULTS: dict[Callable[[Bench, int], Iterator[list[str]]], tuple[str, int]] = {
    client_killed: ("SIGKILL of the client at a random moment", 50),
    worker_killed: ("A worker killed, in each stage", len(STAGES)),
    scheduler_lost: ("The scheduler killed", 3),
    disk_full: ("A full disk", 5),
    two_at_once: ("Two jobs at once", 5),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [fault.__name__ for fault in FAULTS]
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--curves", type=int, default=200_000)
    arguments = parser.parse_args()
    print("| Fault | Trials | Old result stood | New result stood | Next run resumed |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.curves, may_mount=True)
        for fault, (name, trials) in FAULTS.items():
            if fault.__name__ not in arguments.only:
                continue
            seen = Counter(word for verdict in fault(bench, trials) for word in verdict)
            print(
                f"| {name} | {trials} | {seen['old']} | {seen['new']} | {seen['resumed']} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
