"""The scratch folder, and the disk space that is free for a copy of the input."""

import itertools
import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np

from rhd_dask.dask_private import new_work_folder
from rhd_dask.engine.tasks import (
    Lazy,
    active_client,
    in_batches,
    keep_alive,
    literal,
    persist,
    task,
    within_reader,
)
from rhd_dask.files.faults import writing
from rhd_dask.files.file_locks import has_flock

_SENT_BYTES = 2**22


def scratch_parent() -> str:
    """The folder in which scratch folders are made."""
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def scratch_settings() -> dict[str, bool]:
    """Dask settings for that folder: no file locking where the file system lacks it."""
    return {} if has_flock(scratch_parent()) else {"distributed.worker.use-file-locking": False}


class Scratch:
    """A folder that is removed when this object is collected, or by the next run after a kill.

    Its pickle holds only the path, so a worker's copy does not keep the folder alive.
    """

    def __init__(self) -> None:
        with dask.config.set(scratch_settings()), writing(scratch_parent()):
            parent = os.path.join(scratch_parent(), "dask-scratch-space")
            self.path, remove = new_work_folder(parent, "rhd-")
        weakref.finalize(self, remove)


def table_parts(fields: Sequence[np.ndarray], sizes: Sequence[int]) -> list[Lazy[np.ndarray]]:
    """``np.vstack(fields)`` in Fortran order, for the workers, in parts of so many columns.

    A worker cannot spill what came to it inside a graph, and the scheduler keeps a copy too. So on
    one machine a large table goes through scratch files.
    """
    spans = itertools.pairwise([0, *itertools.accumulate(sizes)])
    parts = (
        np.asfortranarray(np.vstack([field[..., first:last] for field in fields]))
        for first, last in spans
    )
    n_bytes = sum(field.nbytes for field in fields)
    if active_client() is None or n_bytes <= _SENT_BYTES:
        return [*map(literal, parts)]
    if not workers_share_scratch():
        return list(in_batches(persist, map(literal, parts), n_bytes // len(sizes) + 1))
    scratch, loads = Scratch(), []
    keep_alive(scratch)
    for number, part in enumerate(parts):
        path = os.path.join(scratch.path, f"{number}.npy")
        with writing(path):
            np.save(path, part, allow_pickle=False)
        loads.append(within_reader(task(np.load, path)))
    return loads


def workers_share_scratch() -> bool:
    """Whether the work is done in this process or on a cluster that it started on this machine."""
    client = active_client()
    return client is None or type(client.cluster).__name__ == "LocalCluster"


def free_space() -> tuple[int | None, str]:
    """The bytes free for a scratch copy, and a description of the place.

    The number is None on a batch cluster, most of whose workers may still be in the queue.
    """
    if workers_share_scratch():
        folder = scratch_parent()
        while not os.path.isdir(folder):
            folder = os.path.dirname(os.path.abspath(folder))
        return shutil.disk_usage(folder).free, scratch_parent()
    client = active_client()
    found = client.run(_disk_of_worker, on_error="ignore") if client.cluster is None else {}
    disks = dict(found.values())  # workers on one machine may share a disk
    return (sum(disks.values()) if disks else None), "the workers' local directories"


def _disk_of_worker(dask_worker: Any) -> tuple[tuple[str, int], int]:
    folder = dask_worker.local_directory
    return (dask_worker.ip, os.stat(folder).st_dev), shutil.disk_usage(folder).free
