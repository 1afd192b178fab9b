"""Alerts, on their way to the operator.

The pointer holds an alert from the step that publishes it until it has been printed. So a job that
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

MOST_LINES = 20
"""A run names so many curves, and so many files; it counts the rest."""

_ALERT = "rhd: alert: "


@dataclass(frozen=True)
class Outcome:
    """The text to print, and what decides the exit status."""

    text: str
    refusal: str | None = None  # of a part of the input; the rest has been published
    alerted: bool = False


def utc(seconds: float | None = None) -> str:
    """A moment, by default the present one, as ISO text."""
    moment = time.gmtime(time.time() if seconds is None else seconds)
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", moment)


def queued(
    runs: Runs, journal: Journal, alerts: Sequence[str], see: str, notices: Sequence[str] = ()
) -> dict[str, Any]:
    """Write the journal with some more alerts, and return the changes to the pointer.

    ``see`` is where to read more. ``notices`` are printed too, and are no alerts.
    """
    texts = [printable(without_secrets(text)) for text in alerts]
    entries = [{"raised": utc(), "text": text} for text in texts]
    lines = [f"rhd: note: {text}" for text in notices]
    lines += [f"{_ALERT}{text} See {printable(without_secrets(see))}" for text in texts]
    return {
        "journal": replace(journal, alerts=[*journal.alerts, *entries]).write(runs.folder),
        "unsent": [*runs.pointer.get("unsent", []), *lines],
    }


def deliver(runs: Runs) -> bool:
    """Print what the pointer holds, then strike it out. True if there was an alert among it."""
    lines = runs.pointer.get("unsent")
    if not lines:
        return False
    with suppress(BrokenPipeError):  # the next run prints them
        runs.amend({"unsent": []}, just_before=lambda: _print(lines))
    return any(line.startswith(_ALERT) for line in lines)


def _print(lines: list[str]) -> None:
    if not show("".join(f"{line}\n" for line in lines), sys.stderr, end=""):
        raise BrokenPipeError


def data_came() -> dict[str, Any]:
    """The changes to the pointer when new data has come."""
    return {"data_came": time.time(), "stale": False}


def check_staleness(runs: Runs, limit: float | None) -> None:
    """Queue one alert when no new data has come for ``limit`` seconds."""
    if limit is None or runs.pointer.get("stale"):
        return
    since = runs.pointer.get("data_came") or _started(runs)
    if since is None:
        runs.amend(data_came())
    elif (age := time.time() - since) > limit:
        text = f"No new data has come since {utc(since)}, for {age / 3600:,.1f} hours."
        journal = Journal.read(runs.folder, runs.pointer)
        runs.amend({**queued(runs, journal, [text], runs.folder), "stale": True})


def _started(runs: Runs) -> float | None:
    """When the latest run was made, by its name. Format version 1 tells no more."""
    if runs.latest is None:
        return None
    return calendar.timegm(time.strptime(runs.latest.split("-")[1], "%Y%m%dT%H%M%SZ"))
