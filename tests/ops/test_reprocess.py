"""Scheduled jobs, on a local disk and on S3."""

import json
import os
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from job_folder import QUICK, Folder
from support import ROOT, SECRET, assert_same, sst_grid

import rhd_dask
from rhd_dask.errors import JobError
from rhd_dask.model import pipeline
from rhd_dask.ops.state import locks, snapshots


def test_new_revised_and_removed_inputs_each_make_a_run(anywhere):
    job, data = anywhere, sst_grid()
    job.configure(output={"keep": 2})
    job.put("a.nc", data[:12])
    job.run()
    assert "unchanged" in job.run().out and len(job.names()) == 1

    job.put("b.nc", data[12:])
    job.run()
    assert_same(job.result, rhd_dask.analyze(data, **QUICK))
    assert job.json("latest.json")["path"] == f"runs/{job.names()[-1]}"

    data[12:, 3, 3] += 80
    job.put("b.nc", data[12:])
    done = job.run("--alert", status=3)
    assert job.summary["outliers"]["new"] == ["lat=10, lon=135"]
    assert {"FPCA", "Counting", "Writing"} <= set(job.summary["seconds"])
    assert job.summary["versions"]["rhd-dask"] == rhd_dask.__version__
    assert len(job.summary["inputs"]) == 2 and job.summary["settings"]["method"]["factor"] == 3
    assert "\r" not in done.err and "\x1b" not in done.err
    assert SECRET not in done.err + done.out + json.dumps(job.summary) + str(job.result.attrs)

    job.system.rm(f"{job.root}/in/b.nc")
    job.run()
    assert "lat=10, lon=135" in job.summary["outliers"]["gone"]
    assert [name[:6] for name in job.names()] == ["000003", "000004"]
    assert len(job.names("checkpoints")) == 3


@pytest.mark.slow
def test_s3_from_input_to_result(s3, rhd):
    sst_grid().chunk(time=6).to_zarr("s3://bucket/in.zarr", zarr_format=2)
    sst_grid()[12:].to_netcdf("late.nc")
    sst_grid()[:12].to_netcdf("early.nc", format="NETCDF3_64BIT")
    s3.put(["early.nc", "late.nc"], ["bucket/nc/early.nc", "bucket/nc/late.nc"])
    rhd(
        "run",
        "s3://bucket/nc",
        "-o",
        "s3://bucket/out.nc",
        "--factor",
        3,
        "--workers",
        1,
        "--timeout",
        20,
    )
    rhd("run", "s3://bucket/in.zarr", "-o", "s3://bucket/out.zarr", "--factor", 3)
    assert_same(*(rhd_dask.open_result(f"s3://bucket/out.{form}") for form in ("nc", "zarr")))
    assert_same(
        rhd_dask.open_result("s3://bucket/out.zarr"), rhd_dask.analyze(sst_grid(), factor=3)
    )
    assert (
        "reprocess"
        in rhd(
            "run", "s3://bucket/in.zarr", "-o", "s3://bucket/out.zarr", "--overwrite", status=2
        ).err
    )


@pytest.mark.parametrize("hashed", [True, False])
def test_a_chunk_rewritten_in_place_is_a_change(job, monkeypatch, hashed, tmp_path):
    if not hashed:
        monkeypatch.setattr(snapshots, "HASHED_UP_TO", 0)
    sst_grid().chunk(time=12).to_zarr(
        "in.zarr", zarr_format=2, encoding={"sst": {"compressors": None}}
    )
    job.configure(input={"path": "in.zarr"})
    job.run()
    chunk = tmp_path / "in.zarr/sst/1.0.0"
    before = chunk.stat()
    chunk.write_bytes((np.frombuffer(chunk.read_bytes()) + 1).tobytes())
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    job.run()
    assert len(job.names()) == 2 and not job.summary["resumed"]
    chunk.touch()
    assert ("unchanged" in job.run().out) == hashed


def test_nothing_to_do_loads_nothing_heavy(job):
    job.put("a.nc", sst_grid())
    job.run()
    command = [sys.executable, "-X", "importtime", "-m", "rhd_dask", "reprocess", "job.yaml"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "unchanged" in done.stdout and not imported & {"xarray", "numba", "dask.array"}


def test_only_what_a_change_touches_is_computed_again(job):
    job.put("a.nc", sst_grid())
    for flags, options, resumed in [
        ("--components 8", {"n_components": 8}, []),
        (
            "--components 8 --rule bulk",
            {"n_components": 8, "rule": "bulk"},
            ["fpca", "scores", "counts"],
        ),
        (
            "--components 8 --quantile-levels 0.5",
            {"n_components": 8, "quantile_levels": 0.5},
            ["fpca", "scores"],
        ),
        ("--components 3", {"n_components": 3}, ["fpca"]),
        ("--variance-fraction 0.9", {"variance_fraction": 0.9}, ["fpca"]),
        ("--components 9", {"n_components": 9}, []),
        ("--components 9 --detrend", {"n_components": 9, "detrend": True}, []),
    ]:
        job.run(*flags.split())
        assert job.summary["resumed"] == resumed, flags
        assert_same(job.result, rhd_dask.analyze(sst_grid(), **QUICK, **options))


def test_a_torn_checkpoint_is_not_used(job, tmp_path):
    job.put("a.nc", sst_grid())
    job.run()
    (flipped,) = tmp_path.glob("out/checkpoints/fpca-*/0.npz")
    flipped.write_bytes(flipped.read_bytes()[:900] + b"?" + flipped.read_bytes()[901:])
    next(tmp_path.glob("out/checkpoints/scores-*/1.npz")).unlink()
    next(tmp_path.glob("out/checkpoints/counts-*/manifest.json")).write_text("{")
    assert "damaged" in job.run("--factor", 2).err and not job.summary["resumed"]
    assert_same(job.result, rhd_dask.analyze(sst_grid(), factor=2, n_directions=100))


@pytest.mark.parametrize("step", ["compute_scores", "rank_counts"])
def test_an_input_that_changes_during_a_run_is_not_published(job, monkeypatch, step):
    job.put("a.nc", sst_grid())
    job.run()
    original = getattr(pipeline, step)
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, step, lambda *a: job.put("b.nc", sst_grid(30)[24:]) or original(*a))
        assert "b.nc changed during the run" in job.run("--components", 9, status=1).err
    assert len(job.names()) == 1 and job.result.sizes["time"] == 24
    job.run("--components", 9)
    assert not job.names("work")
    assert job.result.sizes["time"] == 30 and not job.summary["resumed"]


def test_a_damaged_latest_run_is_made_again(job, tmp_path):
    job.put("a.nc", sst_grid())
    job.run()
    next(tmp_path.glob("out/runs/*/depth/0.0.0")).unlink()
    job.run()
    assert job.result.depth.count() == 42


def test_retention_spares_what_is_not_ours(job, tmp_path):
    job.put("a.nc", sst_grid())
    job.run("--keep", 1)
    first = tmp_path / "out/runs" / job.names()[0]
    copy = shutil.copytree(first, first.with_name("000000-20200101T000000Z-00000000.zarr"))
    (first / "notes.txt").write_text("mine")
    (tmp_path / "out/runs/mine").mkdir()
    (tmp_path / "out/checkpoints/mine").mkdir()
    for seed in (1, 2):
        job.run("--keep", 1, "--seed", seed)
    assert [name[:6] for name in job.names()] == ["000000", "000001", "000003", "mine"]
    assert copy.exists() and "mine" in job.names("checkpoints")


def test_a_folder_that_is_not_ours_is_refused(job, tmp_path):
    job.put("a.nc", sst_grid())
    assert "overlaps" in job.run("-o", ".", status=2).err
    (tmp_path / "out").mkdir()
    (tmp_path / "out/latest.json").write_text('{"path": "../elsewhere"}')
    assert "not written by rhd-dask" in job.run(status=2).err
    assert os.listdir("out") == ["latest.json"]


@pytest.mark.slow
def test_a_monitor_keeps_its_state_on_s3(s3, rhd):
    job, data = Folder(rhd, "s3://bucket/monitored"), sst_grid(65)
    job.configure(input={"along": "lat,lon"}, method=QUICK, output={"mode": "monitor", "keep": 1})
    job.put("0.nc", data[:60])
    job.run()
    data[62] += 300
    job.put("1.nc", data[60:])
    job.run("--alert", status=3)
    expected = rhd_dask.score(rhd_dask.analyze(data[:60], along="lat,lon", **QUICK), data[60:])
    assert_same(job.history, expected, ["depth", "outlier"])
    job.put("1.nc", data[60:].assign_attrs(history="again"))
    assert "No curve is new" in job.run().out and "unchanged" in job.run().out


def test_monitoring_scores_only_new_and_revised_maps(job, monkeypatch):
    data = sst_grid(70)
    data = data.copy(data=data.values - data.shift(time=1).fillna(data[0]).values + 290)
    method = QUICK | {"n_components": 3, "rule": "bulk"}
    job.configure(input={"along": "lat,lon"}, method=method, output={"mode": "monitor", "keep": 1})
    job.put("0.nc", data[:60])
    job.run()
    reference = job.result.load()
    monkeypatch.setattr(pipeline, "fit_basis", None)

    data[62] += 30
    job.put("1.nc", data[60:65])
    job.run("--alert", status=3)
    assert_same(job.result, rhd_dask.score(reference, data[60:65]))
    assert "time=2005-03-01" in job.summary["outliers"]["new"]
    assert job.summary["drift"][0]["p_value"] == rhd_dask.drift_test(reference, data[60:65]).p_value
    assert_same(job.history, job.result, ["depth", "outlier", "p_value"])

    job.put("2.nc", data[65:])
    job.run()
    assert job.result.sizes["time"] == 5 and not job.summary["outliers"]["gone"]
    assert "1.nc" not in job.result.attrs["inputs"]  # it was not even read

    data[62] -= 30
    job.put("1.nc", data[60:65])
    job.run()
    assert job.result.time.values == data.time.values[62]
    assert job.summary["outliers"]["gone"] == ["time=2005-03-01"]
    assert [name[:6] for name in job.names()] == ["000001", "000004"]

    job.put("1.nc", data[60:65].assign_attrs(history="again"))
    assert "No curve is new" in job.run().out and "unchanged" in job.run().out
    assert "--mode refit" in job.run("--seed", 1, status=2).err


def test_monitoring_cells_against_a_named_reference(job, rhd):
    data = sst_grid()
    job.put("a.nc", data)
    rhd("run", "in/a.nc", "-o", "reference.zarr", "--factor", 3)
    job.configure(output={"mode": "monitor", "reference": "reference.zarr"})
    assert "No curve is new" in job.run().out
    data[3, 0, 0] += 1
    data[3, 4, 5] += 1
    job.put("a.nc", data)
    assert "2 scored before" in job.run().out
    assert job.result.status.values.tolist() == [[0, 4], [4, 0]]


def test_the_oisst_example_fits_its_period_and_scores_the_rest(rhd, tmp_path):
    data = sst_grid(800, freq="D").assign_coords(time=xr.date_range("2019-01-01", periods=800))
    (tmp_path / "data/oisst").mkdir(parents=True)
    data.expand_dims(zlev=[0], axis=1).to_netcdf("data/oisst/days.nc")
    shutil.copytree(ROOT / "configs", "configs")
    rhd("reprocess", "configs/oisst-monitor.yaml", "--no-alert", "--factor", 3)
    assert rhd_dask.open_result("results/oisst").time.dt.year.values.tolist() == [2021] * 69


def test_a_second_job_waits_for_the_first(anywhere, monkeypatch):
    monkeypatch.setattr(locks, "LEASE", 3)
    with locks.locked(anywhere.output, 0), pytest.raises(JobError, match="Another job"):
        locks.locked(anywhere.output, 0).__enter__()
    inside, most = [], []

    def enter():
        with locks.locked(anywhere.output, 30):
            inside.append(1)
            threading.Event().wait(0.1)
            most.append(len(inside))
            inside.pop()

    threads = [threading.Thread(target=enter) for _ in range(4)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert most == [1] * 4


def test_a_silent_holder_on_s3_is_replaced_and_cannot_publish(s3, monkeypatch):
    monkeypatch.setattr(locks, "LEASE", 0.5)
    monkeypatch.setattr(locks._Lease, "_keep_alive", lambda _: None)
    with (
        locks.locked("s3://bucket/lease", 0) as first,
        locks.locked("s3://bucket/lease", 0) as second,
    ):
        second()
        with pytest.raises(JobError, match="another took its place"):
            first()
