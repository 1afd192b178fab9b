"""What a job reports to its operator: its outcome, and alerts.

An alert is stored in the pointer from when it is published until it has been printed. So a job that
is killed in between prints it the next time.
"""

import calendar
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from rhd_dask.errors import without_secrets
from rhd_dask.files.streams import show
from rhd_dask.log import printable
from rhd_dask.ops.state.pointer import Journal
from rhd_dask.ops.state.runs import Runs

MAX_ALERT_LINES = 20
"""A run's alerts name at most this many curves, and this many files. The rest are counted."""

_ALERT_PREFIX = "rhd: alert: "


@dataclass(frozen=True)
class Alert:
    """One finding. Its fields are stored for programs, as ``docs/quality.md`` lists them."""

    kind: str
    sentence: str
    subject: str | None = None  # the curve or the file; none where several are counted
    start: str | None = None  # the label of its first time
    end: str | None = None  # and of its last, if that is known

    @property
    def cause(self) -> str:
        """Whether the data is "broken", or sound for all we know and "unusual"."""
        return "unusual" if self.kind == "outlier" else "broken"

    @property
    def text(self) -> str:
        return without_secrets(f"{self.sentence} [{self.cause} data]")

    @property
    def record(self) -> dict[str, Any]:
        """The fields that are stored."""
        fields = {
            name: getattr(self, name) for name in ("cause", "kind", "subject", "start", "end")
        }
        return {"text": printable(self.text), **fields}


@dataclass(frozen=True)
class Outcome:
    """The text to print, and what decides the exit status."""

    text: str
    refusal: str | None = None  # why part of the input was refused; the rest is published
    alerted: bool = False


def utc(seconds: float | None = None) -> str:
    """A Unix time, by default now, in ISO format."""
    moment = time.gmtime(time.time() if seconds is None else seconds)
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", moment)


def queue_alerts(
    runs: Runs, journal: Journal, alerts: Sequence[Alert], see: str, notices: Sequence[str] = ()
) -> dict[str, Any]:
    """Append alerts to the journal, write it, and return the updates for the pointer.

    ``see`` is the location that each alert refers the reader to. ``notices`` are printed too, but
    are not alerts.
    """
    entries = [{"raised": utc(), **alert.record} for alert in alerts]
    lines = [f"rhd: note: {printable(text)}" for text in notices]
    lines += [f"{_ALERT_PREFIX}{e['text']} See {printable(without_secrets(see))}" for e in entries]
    return {
        "journal": replace(journal, alerts=[*journal.alerts, *entries]).write(runs.folder),
        "unsent": [*runs.pointer.get("unsent", []), *lines],
    }


def deliver(runs: Runs) -> bool:
    """Print the pointer's unsent lines, then clear them. True if one of them was an alert."""
    lines = runs.pointer.get("unsent")
    if not lines:
        return False
    with suppress(BrokenPipeError):  # the next run prints them
        runs.amend({"unsent": []}, just_before=lambda: _print(lines))
    return any(line.startswith(_ALERT_PREFIX) for line in lines)


def _print(lines: list[str]) -> None:
    if not show("".join(f"{line}\n" for line in lines), sys.stderr, end=""):
        raise BrokenPipeError


def data_came() -> dict[str, Any]:
    """The updates for the pointer that record the arrival of new data."""
    return {"data_came": time.time(), "stale": False}


def check_staleness(runs: Runs, limit: float | None) -> None:
    """Queue one alert when no new data has come for ``limit`` seconds."""
    if limit is None or runs.pointer.get("stale"):
        return
    since = runs.pointer.get("data_came") or _latest_run_time(runs)
    if since is None:
        runs.amend(data_came())
    elif (age := time.time() - since) > limit:
        text = f"No new data has come since {utc(since)}, for {age / 3600:,.1f} hours."
        journal = Journal.read(runs.folder, runs.pointer)
        queued = queue_alerts(runs, journal, [Alert("stale", text)], runs.folder)
        runs.amend({**queued, "stale": True})


def _latest_run_time(runs: Runs) -> float | None:
    """When the latest run was made, from its name. Format version 1 records no other time."""
    if runs.latest is None:
        return None
    return calendar.timegm(time.strptime(runs.latest.split("-")[1], "%Y%m%dT%H%M%SZ"))
