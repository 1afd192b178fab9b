"""Watching a process from below rhd-dask: what it reads from files, and what its tasks allocate."""

import collections
import os
import sys
import threading
import tracemalloc
from contextlib import ExitStack
from unittest import mock

import h5py
import netCDF4
import s3fs
import zarr
from dask._task_spec import Task
from dask.sizeof import sizeof
from dask.utils import key_split
from fsspec.implementations.local import LocalFileSystem
from numba.core.dispatcher import Dispatcher

read_bytes = collections.Counter()  # by path
task_peaks = collections.Counter()  # the greatest, by the task's name
_patches = ExitStack()
_kernels = []
_inside = threading.local()


class _Counted:
    """A library's handle of the variable "x", with one reading method counted."""

    def __init__(self, handle, path):
        object.__setattr__(self, "_own", (handle, path))

    def __getattribute__(self, name):
        handle, path = object.__getattribute__(self, "_own")

        def read_direct_chunk(corner):
            found = handle.read_direct_chunk(corner)
            read_bytes[path] += len(found[1])
            return found

        counted = {"read_direct_chunk": read_direct_chunk, "__getitem__": lambda where: self[where]}
        return counted.get(name) or getattr(handle, name)

    def __getitem__(self, where):
        handle, path = object.__getattribute__(self, "_own")
        values = handle[where]
        read_bytes[path] += values.nbytes
        return values


_Dataset = netCDF4.Dataset


class _CountedDataset(_Dataset):
    def __init__(self, path, *args, **settings):
        super().__init__(path, *args, **settings)
        if "x" in self.variables:
            self.variables["x"] = _Counted(self.variables["x"], os.fspath(path))


def watch_reads():
    get, cat_file = zarr.storage.LocalStore.get, LocalFileSystem.cat_file
    call_s3, open_dataset = s3fs.S3FileSystem._call_s3, h5py.h5d.open

    async def zarr_get(self, key, *args, **settings):
        found = await get(self, key, *args, **settings)
        read_bytes[f"{self.root}/{key}"] += 0 if found is None else len(found)
        return found

    def local_cat_file(self, path, *args, **settings):
        found = cat_file(self, path, *args, **settings)
        read_bytes[path] += len(found)
        return found

    async def s3_request(self, method, *args, **settings):
        found = await call_s3(self, method, *args, **settings)
        if method == "get_object":
            read_bytes[f"s3://{settings['Bucket']}/{settings['Key']}"] += found["ContentLength"]
        return found

    def hdf5_dataset(file, name, *args, **settings):
        dataset = open_dataset(file, name, *args, **settings)
        path = os.fsdecode(h5py.h5f.get_name(file))
        return _Counted(dataset, path) if name == b"x" and os.path.exists(path) else dataset

    for owner, name, spy in [
        (zarr.storage.LocalStore, "get", zarr_get),
        (LocalFileSystem, "cat_file", local_cat_file),
        (s3fs.S3FileSystem, "_call_s3", s3_request),
        (h5py.h5d, "open", hdf5_dataset),
        (netCDF4, "Dataset", _CountedDataset),
    ]:
        _patches.enter_context(mock.patch.object(owner, name, spy))


def watch_tasks(unremarkable):
    """A task's peak is its inputs, and the most that was allocated while it ran.

    A task that imports a module or loads a kernel, as each process does once, is passed over.
    Tracing also sees what the worker receives meanwhile, so a task that sets a record above
    ``unremarkable`` bytes is run again.
    """
    call, load_or_compile = Task.__call__, Dispatcher.compile

    def run_traced(self, values):
        tracemalloc.start()
        try:
            return call(self, values), tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    def traced(self, values=()):
        if getattr(_inside, "task", False):
            return call(self, values)
        _inside.task, before, name = True, _loaded(), key_split(self.key)
        inputs = sum(map(sizeof, dict(values).values()))
        try:
            result, peak = run_traced(self, values)
            for _ in range(4):
                if peak + inputs <= max([unremarkable, *task_peaks.values()]):
                    break
                peak = min(peak, run_traced(self, values)[1])
        finally:
            _inside.task = False
        if _loaded() == before:
            task_peaks[name] = max(task_peaks[name], peak + inputs)
        return result

    def counted_compile(self, signature):
        _kernels.append(signature)
        return load_or_compile(self, signature)

    _patches.enter_context(mock.patch.object(Task, "__call__", traced))
    _patches.enter_context(mock.patch.object(Dispatcher, "compile", counted_compile))


def _loaded():
    return len(sys.modules), len(_kernels)


def stop():
    _patches.close()


def collect():
    """What was seen since the last call."""
    found = collections.Counter(read_bytes), collections.Counter(task_peaks)
    read_bytes.clear()
    task_peaks.clear()
    return found
