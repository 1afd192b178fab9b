"""Stopping the command on SIGTERM or SIGINT, whatever it is doing at that moment.

Both raise ``KeyboardInterrupt``, so that unwinding removes half-written output.
"""

import logging
import os
import signal
import sys
import threading
import time
import traceback
from types import FrameType
from typing import Any

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_CLUSTER_SECONDS = 10.0  # how long a signal is deferred while a cluster starts or closes
_first_signal_time = 0.0


def stop_on_signals() -> None:
    """Install the handlers. SIGINT stays ignored if the parent process set it so."""
    for number in _SIGNALS:
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    previous_hook = sys.unraisablehook

    def retry_interrupt(unraisable: Any) -> None:
        if unraisable.exc_type is KeyboardInterrupt:  # raised in a finalizer, where Python drops it
            _signal_again()
        else:
            previous_hook(unraisable)

    sys.unraisablehook = retry_interrupt


def signal_received() -> bool:
    """Whether a signal was received. A library may turn the interrupt into another error."""
    return bool(_first_signal_time)


def exit_on_signals(status: int) -> None:
    """Make a signal exit at once with this status. Call it when no cleanup is left to do."""
    for number in _SIGNALS:
        if signal.getsignal(number) == _interrupt:
            signal.signal(number, lambda *_: os._exit(status))


def _interrupt(number: int, frame: FrameType | None) -> None:
    global _first_signal_time
    _first_signal_time = _first_signal_time or time.monotonic()
    # Defer the signal inside LLVM, which crashes if a callback into Python is interrupted, and
    # while a cluster starts, since a worker that is just starting would outlive this process.
    may_wait = time.monotonic() - _first_signal_time < _CLUSTER_SECONDS
    uninterruptible = ("llvmlite", "distributed.deploy") if may_wait else ("llvmlite",)
    modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    if any(name.startswith(uninterruptible) for name in modules):
        _signal_again()
    else:
        logging.getLogger("asyncio").disabled = True  # it would report each wait that is given up
        raise KeyboardInterrupt


def _signal_again() -> None:
    timer = threading.Timer(0.01, _signal_main_thread)
    timer.daemon = True
    timer.start()


def _signal_main_thread() -> None:
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGTERM)
    else:  # aimed at the main thread, so that it interrupts a blocking call there
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
