"""Printing to a stream whose reader may have closed it, as ``head`` does."""

import os
import sys
from typing import TextIO

from rhd_dask import process
from rhd_dask.files.faults import writing

_closed_streams: list[TextIO] = []


def show(text: str, stream: TextIO | None = None, end: str = "\n") -> bool:
    """Print and flush, by default to stdout. On a broken pipe, return False and do not raise."""
    stream = stream or sys.stdout
    try:
        with writing("The standard output" if stream is sys.stdout else "The log"):
            print(text, end=end, file=stream, flush=True)
    except OSError as error:
        if process.is_command():  # Python would fail again as it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
            _closed_streams.append(stream)
        if not isinstance(error, BrokenPipeError):
            raise
        return False
    return stream not in _closed_streams
