"""The ways in which a map can break with those before it."""

import enum


class SuspectReason(enum.IntEnum):
    """The values are stored in results."""

    NONE = 0
    REPEATED = 1
    JUMP = 2
    EDGE_OR_STRIPE = 3
    TOO_SMOOTH = 4
    TOO_ROUGH = 5
    LOST_COVERAGE = 6

    @property
    def words(self) -> str:
        """As a reader is told it; empty for no reason."""
        return self.name.lower().replace("_", " ") if self else ""
