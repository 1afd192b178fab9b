"""No flock, a shared kernel cache, signals, closed pipes, full disks, odd names, and limits."""

import errno
import fcntl
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import no_flock
import numpy as np
import pytest
import xarray as xr
from support import ROOT, assert_same, sst_grid, walks

import rhd_dask
from rhd_dask.errors import JobError
from rhd_dask.files.atomic import staged
from rhd_dask.files.file_locks import this_process
from rhd_dask.ops.state.locks import locked

pytestmark = pytest.mark.slow

RUN = ["run", "in.npy", "-o", "out", "--factor", "3"]


@pytest.fixture(autouse=True)
def data(rhd):
    np.save("in.npy", walks(100))


def python(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.run([sys.executable, *arguments], text=True, timeout=600, **options)


@pytest.fixture
def without_flock(monkeypatch):
    def refuse(*_):
        raise OSError(524, "Unknown error 524")

    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "flock", refuse)
        yield patch


def test_without_flock_jobs_still_take_turns(without_flock, tmp_path, monkeypatch):
    monkeypatch.setattr("rhd_dask.ops.state.locks.LEASE", 3.0)
    with locked(str(tmp_path), 0) as check:
        for _ in ("a host without flock", "a host with it"):
            with pytest.raises(JobError, match="still working"), locked(str(tmp_path), 0):
                pass
            without_flock.undo()
        check()
    with locked(str(tmp_path), 0) as check:
        check()


def test_without_flock_only_a_dead_writers_folder_is_swept(without_flock, tmp_path):
    for name, owner in [("dead", {"pid": 2**22 + 1}), ("live", {}), ("far", {"machine": "far"})]:
        (folder := tmp_path / f".x.{name}.rhd-partial").mkdir()
        (folder / "new").touch()
        (folder / "owner").write_text(json.dumps(this_process() | owner))
    with staged("x") as scratch:
        Path(scratch).write_text("new")
    assert sorted(path.name.split(".")[2] for path in tmp_path.glob(".x.*")) == ["far", "live"]
    assert Path("x").read_text() == "new"


def test_a_job_on_netcdf_runs_where_the_kernel_gives_no_flock(job):
    if not no_flock.FLOCK or python(no_flock.__file__, "-c", "").returncode:
        pytest.skip("flock cannot be taken away here")
    job.put("a.nc", sst_grid())
    done = python(no_flock.__file__, "-m", "rhd_dask", "reprocess", "job.yaml", "--workers", "2")
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    assert_same(job.result, rhd_dask.analyze(sst_grid(), factor=3, n_directions=100))
    done = python(no_flock.__file__, "-c", "import rhd_dask; rhd_dask.analyze('in/a.nc')")
    assert "Set HDF5_USE_FILE_LOCKING=FALSE" in done.stderr


def test_machine_code_has_its_own_file_for_each_processor_and_signature():
    """Each process sees an empty cache, as when several compile at one moment."""
    code = (
        "import sys, numpy as np; from rhd_dask.engine.kernels.projection import project\n"
        "project(np.ones((2, 1), sys.argv[1]), np.ones((1, 2)))"
    )
    names = []
    for k, (processor, dtype) in enumerate([("", "f8"), ("", "f4"), ("generic", "f8")]):
        variables = {"NUMBA_CACHE_DIR": str(k)} | (
            {"NUMBA_CPU_NAME": processor} if processor else {}
        )
        assert python("-c", code, dtype, env=os.environ | variables).returncode == 0
        names += [path.name for path in Path(str(k)).rglob("*.nbc")]
    assert len(set(names)) == len(names) == 3


@pytest.mark.parametrize(
    "moment",
    [
        # while LLVM calls back
        "from llvmlite.binding.executionengine import ExecutionEngine as E\n"
        "find = E._find_module_ptr\n"
        "E._find_module_ptr = lambda *a: (once(), find(*a))[1]",
        # in a finalizer
        "from rhd_dask.model import pipeline\n"
        "fit = pipeline.fit_basis; Gone = type('Gone', (), {'__del__': lambda _: once()})\n"
        "pipeline.fit_basis = lambda *a: (Gone() and None, time.sleep(5), fit(*a))[2]",
        # where a library makes another error of it
        "from rhd_dask.model import pipeline\n"
        "def fit(*_):\n"
        "    try: once()\n"
        "    except BaseException: raise ImportError from None\n"
        "pipeline.fit_basis = fit",
    ],
    ids=["kernel", "finalizer", "import"],
)
def test_sigterm_at_an_awkward_moment_stops_the_run_cleanly(moment):
    code = (
        "import signal, sys, time\nsent = []\n"
        "def once():\n    if not sent: sent.append(1); signal.raise_signal(signal.SIGTERM)\n"
        "from rhd_dask.model import fitting; fitting.compile_ahead = lambda _: None\n"
        f"{moment}\nfrom rhd_dask.cli.main import main\nsys.exit(main())"
    )
    done = python("-c", code, *RUN, "--quiet")
    assert (done.returncode, done.stderr) == (1, "rhd: error: Interrupted.\n")
    assert os.listdir() == ["in.npy"]


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize("arguments", [["--help"], [*RUN, "--dry-run"]])
def test_a_closed_pipe_is_no_error(arguments, closed_pipe):
    done = python("-m", "rhd_dask", *arguments, stdout=closed_pipe, stderr=closed_pipe)
    assert done.returncode == 0


def test_with_a_closed_pipe_the_work_is_finished_and_alerts_wait(job, closed_pipe, monkeypatch):
    job.configure(output={"mode": "monitor"})
    job.put("a.nc", sst_grid())
    job.run()
    job.put("a.nc", sst_grid() + 1)
    Path("in/torn.nc").write_bytes(b"CDF")
    with open(closed_pipe, "w", closefd=False) as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        job.run()
        os.dup2(os.open(os.devnull, os.O_WRONLY), closed_pipe)
    assert job.summary["alerts"]
    assert "rhd: alert:" in job.run().err


@pytest.mark.parametrize("output", ["out", "out.nc"])
def test_a_full_disk_names_the_path(output):
    limit = "import resource as r, sys; r.setrlimit(r.RLIMIT_FSIZE, (2000, 2000))\n"
    code = f"{limit}from rhd_dask.cli.main import main; sys.exit(main(sys.argv[1:]))"
    done = python("-c", code, "simulate", "500", "-o", output, "--quiet")
    assert done.returncode == 1
    assert f"{Path(output).resolve()} cannot be written: File too large" in done.stderr


def test_a_full_disk_under_a_job_names_the_path(job, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    job.put("a.nc", sst_grid())
    monkeypatch.setattr("fsspec.implementations.local.LocalFileSystem.pipe_file", full)
    told = job.run(status=1).err
    assert re.search(f"{job.output}/\\S+ cannot be written: No space left on device", told)


@pytest.mark.parametrize("name", ["#station", "-id", "site\t1", "e\u0301tat"])
def test_names_that_netcdf_forbids_survive_a_history_and_a_netcdf_result(name, job, rhd):
    job.configure(input={"path": "in.zarr"}, output={"mode": "monitor"})
    for n in (60, 65, 70):
        labels = {name: (name, np.arange(n), {"#note": "kept"})}
        data = xr.Dataset({"v": ((name, "t"), walks(70)[:n])}, labels)
        data.to_zarr("in.zarr", mode="w", zarr_format=2)
        job.run()
    assert job.history[name].values.tolist()[-10:] == list(range(60, 70))
    rhd("run", "in.zarr", "-o", "out.nc", "--factor", 3)
    result = rhd_dask.open_result("out.nc")
    assert (result["depth"].dims[-1], result[name].attrs) == (name, {"#note": "kept"})
    assert_same(result, rhd_dask.analyze(data, factor=3))


@pytest.mark.parametrize("dry", [[], ["--dry-run"]])
@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--quantile-levels 1e-5 --count-directions accepted", "the limit is 1,000,000"),
        (
            "--quantile-levels 0.002,0.9 --count-directions accepted --memory-limit 400MB",
            "Counting on 449,776 directions needs",
        ),
        ("--memory-limit 1e999", "is no size"),
        ("--memory-limit 1kB", "Raise the memory limit"),
    ],
)
def test_limits_hold_however_they_are_reached(flags, told, dry, rhd):
    assert told in rhd(*RUN, *flags.split(), *dry, status=2).err


def test_a_plan_counts_on_no_more_memory_than_the_machine_has(rhd, monkeypatch):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2**30)
    assert "of 1.00 GiB for each" in rhd(*RUN, "--memory-limit", "1TB", "--dry-run").out


def test_any_user_can_enter_the_working_folder_of_the_image():
    assert re.findall(r"^WORKDIR (\S+)", (ROOT / "docker/Dockerfile").read_text(), re.M) == ["/tmp"]
