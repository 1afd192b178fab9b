"""The logger, and the named stages of a run that it reports."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rhd_dask.process import return_free_memory

log = logging.getLogger("rhd_dask")
share_listeners: list[Callable[[float], None]] = []


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log the start and end of a stage. The records carry ``stage``, and the last ``seconds``."""
    log.info("%s ...", name, extra={"stage": name})
    start = time.perf_counter()
    yield
    return_free_memory()
    seconds = time.perf_counter() - start
    log.info("%s: %.1f s", name, seconds, extra={"stage": name, "seconds": seconds})


def advance(share: float) -> None:
    """Announce the share of the present stage that is done once the next computation ends."""
    for listener in share_listeners:
        listener(share)


@contextmanager
def timing() -> Iterator[dict[str, float]]:
    """Seconds per stage, filled in as stages end. The logger's level must be INFO or lower."""
    seconds: dict[str, float] = {}

    def note(record: logging.LogRecord) -> bool:
        if hasattr(record, "seconds"):
            name = record.__dict__["stage"]
            seconds[name] = seconds.get(name, 0) + record.seconds
        return True

    log.addFilter(note)
    try:
        yield seconds
    finally:
        log.removeFilter(note)


def printable(text: str) -> str:
    """Users' text with no control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
