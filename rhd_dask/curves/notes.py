"""Notes on what was decided while an input was read, and warnings about the data."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from rhd_dask.errors import DataWarning, without_secrets
from rhd_dask.log import printable

READING = "reading"  # the attribute of a result that lists the notes
_MOST_NOTES = 20  # many files may each have their own
_notes: ContextVar[list[str]] = ContextVar("notes")


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """The list that ``note`` adds to while the context lasts."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


def note(text: str) -> None:
    """Record a decision, once."""
    notes, text = _notes.get([]), printable(without_secrets(text))
    if text not in notes and len(notes) < _MOST_NOTES:
        notes.append(text)


def warn_data(text: str) -> None:
    """Warn of evidence against a decision."""
    warnings.warn(printable(text), DataWarning, stacklevel=2)


def listed(names: Sequence[object], most: int = 12, longest: int = 60) -> str:
    """Names with commas between them, and the number of those that are not shown."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return printable(", ".join(str(name)[:longest] for name in names[:most])) + more
