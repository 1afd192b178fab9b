"""A local worker's memory is looked at after each task, and not only ten times a second.

Dask's own look comes too late where quick tasks each load a block that was spilled: seven blocks
take a worker of 1.5 GB from the level at which it spills to that at which it is killed. And Dask
spills in vain where the excess is freed heap, of which glibc keeps up to 450 MB in the benchmark's
fleet.
"""

from typing import Any

from distributed import WorkerPlugin

from rhd_dask.process import trim_heap


class SpillInTime(WorkerPlugin):
    """Brings a worker back to Dask's level for spilling whenever it has gained a result."""

    name = "rhd-dask-spill-in-time"

    def setup(self, worker: Any) -> None:
        self._worker = worker

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        if finish != "memory" or not self._holds_too_much():
            return
        trim_heap()
        data = self._worker.data
        while data.fast and self._holds_too_much():
            if data.evict() == -1:  # the disk is full, which Dask has logged
                return

    def _holds_too_much(self) -> bool:
        manager = self._worker.memory_manager
        level = (manager.memory_limit or 0) * manager.memory_spill_fraction  # 0 if turned off
        return 0 < level < self._worker.monitor.get_process_memory()
