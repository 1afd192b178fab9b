"""What a job remembers of its input files, and the alerts that it has raised."""

import json
from dataclasses import dataclass, field
from typing import Any

from rhd_dask.ops.state.pointer import read_state, write_state


@dataclass(frozen=True)
class Journal:
    """Files go by their names without secrets. A job that has lost it reads them all again."""

    files: dict[str, list[str]] = field(default_factory=dict)  # the stat digest and the identity
    times: dict[str, list[str]] = field(default_factory=dict)  # the labels that each judged one has
    form: list[str] | None = None  # what those have in common, and a new one must have
    overlap: str = "refuse"  # the option that they were read with
    set_aside: dict[str, str] = field(default_factory=dict)  # the unreadable ones, with the reason
    alerts: list[dict[str, str]] = field(default_factory=list)  # "raised" and "text" of each

    @classmethod
    def read(cls, folder: str, pointer: dict[str, Any] | None) -> "Journal":
        """The journal that a folder's pointer names; else an empty one."""
        relative = (pointer or {}).get("journal")
        content = read_state(folder, relative) if relative else None
        return cls(**json.loads(content)) if content else cls()

    def write(self, folder: str) -> str:
        """Write it into an output folder, and return its path there."""
        return write_state(folder, "journal.json", json.dumps(vars(self)).encode())
