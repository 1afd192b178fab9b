"""Progress and warnings on standard error: a live line on a terminal, plain lines elsewhere."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from rhd_dask.errors import DataWarning, without_secrets
from rhd_dask.files import streams
from rhd_dask.log import log, progress_listeners

_REFRESH = 0.25  # seconds between updates of the live line
_HEARTBEAT = 60  # seconds between lines of a long stage, where there is no terminal
_LONG = 1.0  # seconds after which a stage shows its progress


@dataclass(eq=False)
class _Stage:
    """A stage that is under way, and how much of it is done."""

    name: str
    start: float = field(default_factory=time.monotonic)
    shares: tuple[float, float] | None = None  # done before and after the current computation
    done: float = 0.0

    def advance(self, share: float) -> None:
        self.done = self.shares[1] if self.shares else 0.0
        self.shares = self.done, share

    def describe(self, share_of_computation: float | None) -> str:
        """The stage's status line: time elapsed and, once it can be estimated, time left."""
        seconds = time.monotonic() - self.start
        if share_of_computation is not None:
            before, after = self.shares or (0, 1)
            self.done = before + (after - before) * share_of_computation
        text = f"{self.name} ... {duration(seconds)}"
        if seconds < _LONG or self.done < 0.02:
            return text
        left = seconds * (1 - self.done) / self.done
        return f"{text}, {self.done:.0%} done, about {duration(max(left, 1))} left"


def duration(seconds: float) -> str:
    """Seconds, minutes or hours, as text."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class _Display(logging.Handler):
    """The log handler that follows the stages and writes to standard error."""

    def __init__(self, exits: ExitStack) -> None:
        super().__init__()
        self.live = sys.stderr.isatty()
        self.stages: list[_Stage] = []  # the innermost last
        self._exits = exits
        self._share_done: Callable[[], float | None] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "seconds"):
            self.stages.pop()
        elif hasattr(record, "stage"):
            self._follow_dask()
            self.stages.append(_Stage(record.stage))
            if self.live:
                return
        kind = "warning: " if record.levelno >= logging.WARNING else ""
        self._write(kind + without_secrets(record.getMessage()), "\n")

    def _follow_dask(self) -> None:
        """Start to follow Dask's tasks, at the first stage: an idle job never imports Dask."""
        if self._share_done is None:
            from rhd_dask.engine.progress import TaskProgress

            self._share_done = self._exits.enter_context(TaskProgress()).share_done

    def advance(self, share: float) -> None:
        if self.stages:
            self.stages[-1].advance(share)

    def tick(self, show: bool = True) -> None:
        """Poll the computation's progress and, if ``show``, write the innermost stage's line."""
        share, innermost = None, self.stages[-1:]
        if innermost and self._share_done:
            with suppress(Exception):  # the cluster may be starting or closing
                share = self._share_done()
        self.acquire()
        try:
            if show and innermost and innermost[0] in self.stages[-1:]:
                self._write(innermost[0].describe(share), "" if self.live else "\n")
        finally:
            self.release()

    def _write(self, text: str, end: str) -> None:
        prefix = "\r\x1b[K" if self.live else time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime())
        streams.show(prefix + text, sys.stderr, end)


@contextmanager
def showing_progress(quiet: bool) -> Iterator[None]:
    """Show stages and warnings while the context lasts; warnings alone if ``quiet``."""
    exits, done = ExitStack(), threading.Event()
    display = _Display(exits)
    display.setLevel(logging.WARNING if quiet else logging.INFO)

    def refresh_loop() -> None:
        # A cluster's tasks are counted from the first poll, so poll between printed lines too.
        step = _REFRESH if display.live else 2.0
        pause, shown = step, time.monotonic()
        while not done.wait(pause):
            now = time.monotonic()
            due = display.live or now - shown >= _HEARTBEAT
            display.tick(due)
            shown = now if due else shown
            pause = max(step, 20 * (time.monotonic() - now))  # a large graph is slow to count

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        log.warning("%s", message)

    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(display)
    progress_listeners.append(display.advance)
    threading.Thread(target=refresh_loop, daemon=True).start()
    try:
        with exits, warnings.catch_warnings():
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = show
            yield
    finally:
        done.set()
        log.removeHandler(display)
        progress_listeners.remove(display.advance)
        log.setLevel(level)
        if display.stages and display.live:
            streams.show("", sys.stderr)
