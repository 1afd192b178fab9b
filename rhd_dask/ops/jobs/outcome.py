"""What an invocation of a job reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """The text to print, and what decides the exit status."""

    text: str
    refusal: str | None = None  # of a part of the input; the rest has been published
    alerted: bool = False
