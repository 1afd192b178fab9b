"""The logger, and the named stages of a run that it reports."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rhd_dask.process import return_free_memory

log = logging.getLogger("rhd_dask")
progress_listeners: list[Callable[[float], None]] = []


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log the start and end of a stage. Both records have ``stage``; the last has ``seconds``."""
    log.info("%s ...", name, extra={"stage": name})
    start = time.perf_counter()
    yield
    return_free_memory()
    seconds = time.perf_counter() - start
    log.info("%s: %.1f s", name, seconds, extra={"stage": name, "seconds": seconds})


def advance(share: float) -> None:
    """Report the fraction of the current stage that is done when the next computation ends."""
    for listener in progress_listeners:
        listener(share)


@contextmanager
def timing() -> Iterator[dict[str, float]]:
    """Seconds per stage, filled in as stages end. The logger's level must be INFO or lower."""
    seconds: dict[str, float] = {}

    def record_seconds(record: logging.LogRecord) -> bool:
        if hasattr(record, "seconds"):
            name = record.__dict__["stage"]
            seconds[name] = seconds.get(name, 0) + record.seconds
        return True

    log.addFilter(record_seconds)
    try:
        yield seconds
    finally:
        log.removeFilter(record_seconds)


def printable(text: str) -> str:
    """Escape the control characters in user-supplied text, which a terminal would interpret."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
