"""The scratch folder, and the disk space that is free for a copy of the input."""

import os
import shutil
import tempfile
import weakref
from typing import Any

import dask

from rhd_dask.dask_private import new_work_folder
from rhd_dask.engine.tasks import active_client
from rhd_dask.files.faults import writing
from rhd_dask.files.file_locks import has_flock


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
