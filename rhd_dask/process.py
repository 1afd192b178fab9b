"""Whether this process is the command ``rhd``, and so free to start others and to tune itself.

A user's program that calls the library expects neither.
"""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_is_command: list[bool] = []


def declare_command() -> None:
    _is_command.append(True)


def is_command() -> bool:
    return bool(_is_command)


def return_free_memory() -> None:
    """glibc keeps what a thread has freed, and the scheduler's thread frees copies of the basis."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim and is_command():
        trim(0)


def same_imports() -> dict[str, str]:
    """Variables that make a new interpreter import what this one does, not what lies in the
    working folder."""
    return {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector off what is imported here, now and later. It would walk those
    objects again and again, at exit too, and so copy their pages into each forked worker."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
