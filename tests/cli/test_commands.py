"""The commands ``run`` and ``score``."""

import subprocess
import sys

import pytest
from support import OSTIA, assert_same, sst_grid

import rhd_dask


def listing(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_ostia_cells(rhd):
    done = rhd("run", OSTIA, "-o", "out.zarr")
    depth = rhd_dask.open_result("out.zarr").depth
    assert depth.dims == ("quantile_level", "latitude", "longitude")
    assert int(depth.count()) == 5721
    for text in (
        "5,721 used",
        "2,055 left out",
        "of the variance",
        "lambda",
        "latitude=",
        "out.zarr",
    ):
        assert text in done.out
    assert "FPCA" in done.err and "Counting" in done.err


def test_ostia_months(rhd):
    done = rhd("run", OSTIA, "-o", "out.zarr", "--along", "latitude,longitude", "--quiet")
    result = rhd_dask.open_result("out.zarr")
    assert int(result.depth.count()) == result.sizes["time"] == 54
    assert int(result.median_curve.count()) == 5721
    assert "time=20" in done.out and not done.err


def test_run_and_score_equal_the_functions(rhd):
    data = sst_grid()
    data.to_netcdf("in.nc")
    data.chunk(time=5).to_zarr("in.zarr", zarr_format=2)
    flags = "--quantile-levels 0.5,0.9 --components 4 --directions 99 --factor 1.5 --seed 3"
    rhd("run", "in.nc", "-o", "a.zarr", *flags.split())
    rhd("score", "a.zarr", "in.zarr", "-o", "b.zarr")
    expected = rhd_dask.analyze(
        data, quantile_levels=[0.5, 0.9], n_components=4, n_directions=99, factor=1.5, seed=3
    )
    assert_same(rhd_dask.open_result("a.zarr"), expected)
    assert_same(rhd_dask.open_result("b.zarr"), expected)


@pytest.fixture
def inputs(rhd, tmp_path):
    data = sst_grid()
    data.to_netcdf("in.nc")
    data.to_zarr("in.zarr", zarr_format=2)
    data[:20].to_netcdf("short.nc")
    data[:, :1, :2].to_netcdf("two.nc")
    (data * 0).to_netcdf("equal.nc")
    (tmp_path / "junk.nc").write_bytes(bytes(range(256)))
    (tmp_path / "folder").mkdir()
    (tmp_path / "link").symlink_to("in.zarr")
    rhd("run", "in.nc", "-o", "old.zarr", "--factor", 3)
    return tmp_path


def test_bad_input_exits_2_and_writes_nothing(rhd, inputs):
    before = listing(inputs)
    for command, message in [
        ("run two.nc -o out", "Too few curves"),
        ("run equal.nc -o out", "are equal"),
        ("run in.nc -o out --components 30", "rank 24"),
        ("run in.nc -o out --components many", "n_components='many'"),
        ("run in.nc -o out --regularization 1e-9", "usable from"),
        ("run in.nc -o out --var salt", "from: sst."),
        ("run in.nc -o out --along day", "time, lat, lon"),
        ("run in.nc -o out --rule best", "'paper'"),
        ("run in.nc -o out --memory-limit lots", "no size"),
        ("run in.nc -o out --memory-limit 100kB", "a quarter of the workers'"),
        ("run in.nc -o out --memory-limit 1500kB --workers 2", "half of the 1.43 MiB"),
        ("run in.nc -o out --directions 5000000", "limit is 1,000,000"),
        ("run in.nc -o out --speed 3", "unrecognized"),
        ("run nowhere.nc -o out", "does not exist"),
        ("run junk.nc -o out", "junk.nc cannot be read"),
        ("run folder -o out", "holds no NetCDF file or table"),
        ("run in.nc -o in.nc/out", "overlaps"),
        ("run in.nc -o short.nc/out", "no writable folder"),
        ("run in.nc -o old.zarr", "--overwrite"),
        ("run in.nc -o in.zarr --overwrite", "not a result"),
        ("run in.nc -o short.nc --overwrite", "not a result"),
        ("run in.zarr -o in.zarr --overwrite", "overlaps"),
        ("run in.zarr -o link/inside", "overlaps"),
        ("run in.nc -o . --overwrite", "overlaps"),
        ("run two.nc -o old.zarr --overwrite", "Too few curves"),
        ("score old.zarr short.nc -o out", "another grid"),
        ("score old.zarr in.nc -o old.zarr --overwrite", "overlaps"),
        ("score in.zarr in.nc -o out", "no result"),
    ]:
        assert message in rhd(*command.split(), status=2).err, command
        assert listing(inputs) == before, command


def test_a_dry_run_prints_the_plan_and_writes_nothing(rhd, tmp_path):
    out = rhd("run", OSTIA, "-o", "out", "--dry-run", "--workers", 3, "--memory-limit", "1GiB").out
    for text in (
        "7,776",
        "54 points",
        "direct SVD",
        "Tiles",
        "per task, of 1.00 GiB for each of 3",
    ):
        assert text in out
    assert not list(tmp_path.iterdir())


def test_overwrite_spares_a_store_with_other_files_in_it(rhd, inputs):
    rhd("run", "in.nc", "-o", "old.zarr", "--overwrite", "--seed", 4, "--factor", 3)
    assert rhd_dask.open_result("old.zarr").attrs["seed"] == 4
    (inputs / "old.zarr/notes.txt").write_text("mine")
    assert "other files" in rhd("run", "in.nc", "-o", "old.zarr", "--overwrite", status=2).err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "rhd_dask", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--quantile-levels" in done.stdout and "argparse" in imported
    assert not imported & {"numpy", "dask", "xarray", "numba", "pandas", "zarr"}


def test_an_interrupted_command_exits_1_and_writes_nothing(rhd, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("rhd_dask.model.pipeline.compute_scores", interrupt)
    assert rhd("run", OSTIA, "-o", "out", status=1).err.endswith("rhd: error: Interrupted.\n")
    assert not list(tmp_path.iterdir())


def test_maps_that_the_client_may_not_hold_are_warned_of(rhd, monkeypatch):
    maps = ["run", OSTIA, "-o", "out.zarr", "--along", "latitude,longitude", "--rule", "none"]
    assert "up to 2.73 MiB on the client" in rhd(*maps, "--dry-run").out  # 46 maps in float64
    monkeypatch.setattr("rhd_dask.model.planning._ANY_CLIENT_BYTES", 0)
    assert "in this process" not in rhd(*maps).err
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2**21)
    assert "2.73 MiB in this process, which can have 2.00 MiB" in rhd(*maps, "--overwrite").err
