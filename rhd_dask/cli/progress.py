"""Progress and warnings on standard error: a live line on a terminal, plain lines elsewhere."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rhd_dask.curves.locations import without_secrets
from rhd_dask.errors import DataWarning
from rhd_dask.log import log

_HEARTBEAT = 60  # seconds between lines of a long stage, where there is no terminal


class _Display(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.live = sys.stderr.isatty()
        self.current: tuple[str, float] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "stage"):
            self.current = None if hasattr(record, "seconds") else (record.stage, time.monotonic())
            if self.current and self.live:
                return
        kind = "warning: " if record.levelno >= logging.WARNING else ""
        self._write(kind + without_secrets(record.getMessage()), "\n")

    def tick(self) -> None:
        self.acquire()
        try:
            if self.current:
                name, start = self.current
                self._write(
                    f"{name} ... {time.monotonic() - start:.0f} s", "" if self.live else "\n"
                )
        finally:
            self.release()

    def _write(self, text: str, end: str) -> None:
        lead = "\r\x1b[K" if self.live else time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime())
        print(lead + text, end=end, file=sys.stderr, flush=True)


@contextmanager
def showing_progress(quiet: bool) -> Iterator[None]:
    display, done = _Display(), threading.Event()
    display.setLevel(logging.WARNING if quiet else logging.INFO)

    def beat() -> None:
        while not done.wait(0.25 if display.live else _HEARTBEAT):
            display.tick()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        log.warning("%s", message)

    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(display)
    threading.Thread(target=beat, daemon=True).start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = show
            yield
    finally:
        done.set()
        log.removeHandler(display)
        log.setLevel(level)
        if display.current and display.live:
            print(file=sys.stderr)
