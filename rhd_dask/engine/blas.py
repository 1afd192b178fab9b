"""One BLAS thread per task, under every scheduler.

With MKL or OpenMP the limit belongs to a thread, so each task sets its own. With OpenBLAS's own
pool it belongs to the process, so it is also held for as long as any task is running.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy  # noqa: F401  (loads the library that is to be limited)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_this_thread = threading.local()
_n_running = 0
_kept_alive = ExitStack()


@functools.cache
def _limit() -> Callable[[], Any]:
    return functools.partial(ThreadpoolController().select(user_api="blas").limit, limits=1)


@functools.cache
def _has_one_thread_only() -> bool:
    pools = ThreadpoolController().select(user_api="blas").info()
    one_by_default = os.environ.get("OMP_NUM_THREADS") == "1"
    return one_by_default and all(pool["num_threads"] == 1 for pool in pools)


def _in_own_thread(action: Callable[[], Any]) -> None:
    """Call ``action`` in a thread that then ends.

    threadpoolctl lets no other thread change a process's limit while its setter lives.
    """
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread for the caller, and for the process while any caller is inside."""
    global _n_running
    # The first as on Dask's workers, and the second for the tasks of a small run.
    if _has_one_thread_only() or getattr(_this_thread, "is_limited", False):
        yield
        return
    with _lock:
        if not _n_running:
            _in_own_thread(lambda: _kept_alive.callback(_limit()().restore_original_limits))
        _n_running += 1
    try:
        with _limit()():
            _this_thread.is_limited = True
            yield
    finally:
        _this_thread.is_limited = False
        with _lock:
            _n_running -= 1
            if not _n_running:
                _in_own_thread(_kept_alive.close)
