"""How often the input is read, and by how many BLAS threads."""

import collections
import gc

import dask
import dask.array as da
import pytest
from support import planned, walks
from threadpoolctl import threadpool_info

import rhd_dask


@pytest.mark.parametrize(("chunks", "reads"), [((500, 40), 3), ((9000, 1), 1)])
def test_reads_per_chunk(chunks, reads, tmp_path):
    seen = collections.Counter()

    def read(chunk, block_id):
        seen[block_id] += 1
        return chunk

    curves = walks(9000, 40)
    lazy = da.from_array(curves, chunks).map_blocks(read, meta=curves[:0, :0])
    with planned(stripe_bytes=200_000), dask.config.set(temporary_directory=str(tmp_path)):
        rhd_dask.analyze(lazy, n_directions=20)
    assert set(seen.values()) == {reads}
    gc.collect()
    assert not list(tmp_path.rglob("*.records"))


def test_a_task_has_one_blas_thread_and_the_limit_is_lifted_afterwards():
    from rhd_dask.stages.tasks import fetch, task

    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]]

    before = threads()
    assert fetch([task(threads) for _ in range(4)]) == [[1]] * 4
    assert threads() == before
