"""What an invocation of a job reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """The text to print, and the number of outliers that the previous run did not have."""

    text: str
    new_outliers: int = 0
