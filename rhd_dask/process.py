"""Settings of the whole process, which only the command ``rhd`` and its workers may change.

A user's program that calls the library does not expect it to start processes or tune the allocator.
"""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_is_command = False
_reads = 0


def declare_command() -> None:
    """Record that this process is the command."""
    global _is_command
    _is_command = True


def is_command() -> bool:
    """Whether this process is the command, and not a user's program."""
    return _is_command


def count_read() -> None:
    """Count a completed read, so that the supervisor can tell a slow task from a stuck one."""
    global _reads
    _reads += 1


def read_count() -> int:
    """The number of reads that this process has completed."""
    return _reads


def return_free_memory() -> None:
    """Give freed memory back to the system, in the command.

    The scheduler's thread frees copies of the basis.
    """
    if is_command():
        trim_heap()


def trim_heap() -> None:
    """Have glibc give back what the threads have freed, which it otherwise keeps."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def import_environment() -> dict[str, str]:
    """Environment variables that give a new interpreter this one's import path.

    They also keep the working folder off that path.
    """
    return {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


@contextmanager
def importing() -> Iterator[None]:
    """Exempt the modules imported in this context from garbage collection.

    The collector would walk their objects again and again, at exit too, and so copy their pages
    into each forked worker.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
