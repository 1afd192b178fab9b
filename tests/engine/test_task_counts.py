"""How the tasks of a fit grow with its blocks."""

import collections
import math
from contextlib import contextmanager

import dask
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.utils import key_split
from support import assert_same, planned, sst_grid, walks

import rhd_dask
from rhd_dask.engine import resources
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.resources import Resources
from rhd_dask.io.grids import stored
from rhd_dask.results.store import write_zarr


@contextmanager
def counting():
    names = collections.Counter()
    with (
        dask.config.set(scheduler="sync"),
        Callback(pretask=lambda key, *_: names.update([key_split(key)])),
    ):
        yield names


def n_tasks(n_blocks, rows=100):
    """With a stripe to a block, in one group."""
    sizes = {"block_rows": rows, "stripe_bytes": rows * 8 * 8, "group": n_blocks}
    with planned(**sizes, most_in_doubt=0), counting() as names:
        rhd_dask.analyze(walks(n_blocks * rows, 8), n_directions=50)
    return names.total()


def test_each_block_adds_a_fixed_number_of_tasks():
    few, more, most = map(n_tasks, (8, 16, 32))
    assert 0 < (more - few) / 8 <= 56 and 0 < (most - more) / 16 <= 56


@pytest.mark.parametrize("steps", [{}, {"anomalies": True, "fold": "year"}], ids=str)
@pytest.mark.parametrize("chunks", [{"lat": 1}, {"time": 1}], ids=str)
def test_a_task_reads_many_stripes_in_turn_and_gives_the_same(chunks, steps, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "READ_BYTES", 32 * 48 * 8)
    monkeypatch.setattr(resources, "MOST_STRIPE_BYTES", 32 * 48 * 8)
    grid = sst_grid(48, 24, 32).transpose("lat", "lon", "time")
    grid.chunk(chunks).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    results, counts = [], []
    for pass_tasks in (1000, 5):
        with planned(pass_tasks=pass_tasks), counting() as names:
            results.append(rhd_dask.analyze(tmp_path / "in.zarr", n_directions=50, **steps))
        counts.append(names["score"])
    assert counts == [24, 5]
    assert_same(*results, ["eigenfunction", "scores", "depth", "p_value", "example_curve"])


def test_one_task_writes_all_the_variables_of_some_curves(tmp_path):
    result = rhd_dask.analyze(walks(1000, 8), n_directions=50)
    per_curve = [name for name in result.data_vars if "curve" in result[name].dims]
    with counting() as names:
        write_zarr(result.assign(result[per_curve].chunk(curve=300)), str(tmp_path / "out"))
    assert len(per_curve) > 10 and names["write"] == 4
    xr.testing.assert_equal(rhd_dask.open_result(tmp_path / "out"), result)


def test_a_billion_curves_are_counted_in_few_batches_and_groups():
    plan = make_plan((10**9, 50), 6, 1000, 0, Resources(1000, 4 * 10**9))
    n_groups = math.ceil(10**9 / plan.block_rows / plan.group)
    assert n_groups * 10**9 / plan.batch_pairs < 4_000
