"""A local worker spills as it gains results, without waiting for Dask's next look."""

import dask
import numpy as np
import pytest
from distributed import Client, wait
from support import LOOPBACK

from rhd_dask.ops.clusters import spilling

LIMIT, PART = 10**8, 10**7


@pytest.fixture
def client():
    settings = {
        "distributed.worker.memory.monitor-interval": "1h",
        "distributed.worker.memory.target": False,
    }
    worker = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": LIMIT, "processes": False}
    with dask.config.set(settings), Client(protocol="tcp", **worker, **LOOPBACK) as client:
        client.register_plugin(spilling.SpillInTime())
        yield client


@pytest.mark.parametrize(
    ("other_bytes", "freed_bytes", "n_held"),
    [(0, 0, 6), (35 * 10**6, 0, 3), (0, 6 * PART, 6), (LIMIT, 0, 0)],
    ids=["room for all", "room for some", "freed heap is returned first", "room for none"],
)
def test_a_worker_keeps_what_it_has_room_for(client, other_bytes, freed_bytes, n_held, monkeypatch):
    (worker,), heap = client.cluster.workers.values(), [freed_bytes]

    def process_memory():
        return other_bytes + sum(heap) + PART * len(worker.data.fast)

    monkeypatch.setattr(worker.monitor, "get_process_memory", process_memory)
    monkeypatch.setattr(spilling, "trim_heap", heap.clear)
    parts = client.map(np.full, [10] * 6, range(6))
    wait(parts)
    assert (len(worker.data.fast), len(worker.data.slow)) == (n_held, 6 - n_held)
    assert [part.sum() for part in client.gather(parts)] == [10 * k for k in range(6)]
