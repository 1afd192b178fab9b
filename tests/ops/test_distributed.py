"""On a real cluster of two processes."""

import dask
import dask.array as da
import psutil
import pytest
from support import PER_CURVE, assert_same, fleet, planned, sst_grid, walks

import rhd_dask
from rhd_dask.engine import gathering, regroup
from rhd_dask.ops.clusters.cluster import connect
from rhd_dask.ops.clusters.spilling import SpillInTime
from rhd_dask.options import ClusterOptions
from rhd_dask.results.store import write_store

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    with connect(ClusterOptions(workers=2)) as client:
        yield client


def test_the_workers_spill_in_time(cluster):
    plugins = cluster.run(lambda dask_worker: [*dask_worker.plugins])
    assert [SpillInTime.name in own for own in plugins.values()] == [True, True]


def alone(function, *args, **options):
    with dask.config.set(scheduler="synchronous"):
        return function(*args, **options)


@pytest.mark.parametrize(
    ("chunks", "one_machine"), [((700, 20), True), ((6000, 1), True), ((6000, 1), False)]
)
def test_two_workers_give_the_bits_of_none(cluster, chunks, one_machine, monkeypatch):
    monkeypatch.setattr(regroup, "workers_share_scratch", lambda: one_machine)
    curves = walks(6000, 20)
    curves[::7] = curves[0]
    options = {"quantile_levels": [0.5, 0.95], "n_directions": 100, "seed": 3}
    before = cluster.run(lambda dask_worker: dask_worker.state.executed_count)
    with planned(block_rows=2000, tile_directions=50, stripe_bytes=60_000, batch_pairs=2000):
        result = rhd_dask.analyze(da.from_array(curves, chunks), **options)
        scored = rhd_dask.score(result, da.from_array(curves[:500], 200))
    after = cluster.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(after) == 2 and all(after[worker] > before[worker] for worker in after)
    assert_same(result, alone(rhd_dask.analyze, curves, **options))
    assert_same(scored, result.isel(curve=slice(500)))


def test_large_results_stay_on_the_workers_and_are_written_from_there(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.setattr(gathering, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(gathering, "_CHUNK_CURVES", 70)
    data = sst_grid(12, 11, 20)
    with planned(block_rows=90):
        result = rhd_dask.analyze(data.chunk(lat=4), factor=2)
    assert result.depth.chunks == ((1,), (3, 3, 3, 2), (20,))
    write_store(result, str(tmp_path / "out.zarr"))
    assert_same(
        rhd_dask.open_result(tmp_path / "out.zarr"), alone(rhd_dask.analyze, data, factor=2)
    )


def test_what_is_measured_against_the_groups_stays_there_too(cluster, monkeypatch):
    monkeypatch.setattr(gathering, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(gathering, "_CHUNK_CURVES", 70)
    data, options = fleet(), {"fold": "day", "by": "meter", "n_directions": 50}
    names = [*PER_CURVE, "peer_group", "peer_distance", "peer_texture_distance", "peer_gain"]
    with planned(block_rows=190):
        result = rhd_dask.analyze(data.chunk(meter=7), **options)
        scored = rhd_dask.score(result, fleet(seed=1).chunk(meter=7))
    assert result.peer_distance.chunks and scored.peer_distance.chunks
    expected = alone(rhd_dask.analyze, data, **options)
    assert_same(result, expected, names)
    assert_same(scored, alone(rhd_dask.score, expected, fleet(seed=1)), names)


def test_every_server_listens_on_loopback(cluster):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [
        s for process in processes for s in process.net_connections() if s.status == "LISTEN"
    ]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_the_command_joins_a_scheduler(cluster, rhd):
    sst_grid().to_netcdf("in.nc")
    done = rhd(
        "run", "in.nc", "-o", "out.zarr", "--factor", 2, "--scheduler", cluster.scheduler.address
    )
    assert cluster.scheduler.address in done.err
    assert_same(rhd_dask.open_result("out.zarr"), alone(rhd_dask.analyze, sst_grid(), factor=2))
