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
_CLUSTER_SECONDS = 10.0  # for which a signal waits for a cluster to start or close
_came = 0.0  # the time of the first signal


def stop_on_signals() -> None:
    """Install the handlers. A signal that the parent has this process ignore stays ignored."""
    for number in _SIGNALS:
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    report = sys.unraisablehook

    def unless_interrupt(lost: Any) -> None:
        if lost.exc_type is KeyboardInterrupt:  # raised in a finalizer, where Python drops it
            _signal_again()
        else:
            report(lost)

    sys.unraisablehook = unless_interrupt


def signal_came() -> bool:
    """Whether a signal came. A library may have made another error of it, as in an import."""
    return bool(_came)


def exit_on_signals(status: int) -> None:
    """From now on nothing is left to unwind, and a signal ends the process with this status."""
    for number in _SIGNALS:
        if signal.getsignal(number) == _interrupt:
            signal.signal(number, lambda *_: os._exit(status))


def _interrupt(number: int, frame: FrameType | None) -> None:
    global _came
    _came = _came or time.monotonic()
    # LLVM calls back into Python, and crashes if such a call is cut short. A worker that is just
    # starting would outlive us.
    is_patient = time.monotonic() - _came < _CLUSTER_SECONDS
    to_finish = ("llvmlite", "distributed.deploy") if is_patient else ("llvmlite",)
    modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    if any(name.startswith(to_finish) for name in modules):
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
    else:  # so that it also ends a wait
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
