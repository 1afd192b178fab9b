"""What a monitoring run has to tell: all that its operator has not been told before."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.calendars import days_since_1970
from rhd_dask.curves.labels import label_kind, label_texts
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.ops.jobs.alerts import MAX_ALERT_LINES, Alert
from rhd_dask.ops.jobs.findings import Span, counted, curve_alerts, ending, gap_alerts, kind_of
from rhd_dask.ops.missing import Gap, new_gaps
from rhd_dask.ops.spells import Fault, Spells
from rhd_dask.ops.state.pointer import Journal
from rhd_dask.prepare.new_maps import holds_maps
from rhd_dask.results.accessors import curve_dims, preparation_of
from rhd_dask.results.history import (
    Reason,
    at_highest_level,
    follows_an_outlier,
    rows_in,
    time_dim,
)
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import names_of, pick, top_level

_IN_THE_PAST = "Judging the earlier maps again gave new findings: {:,}. The history has them."


class Verdicts(NamedTuple):
    """A run's curves, among all that the job has judged."""

    reference: xr.Dataset
    batch: xr.Dataset
    entries: xr.Dataset  # those of the batch in the history
    history: xr.Dataset
    before: xr.Dataset | None  # the history without them
    told: np.ndarray  # shaped as the batch: the bits of ``Reason`` that need no alert
    is_anew: bool  # every curve was judged again, as against a new reference


@dataclass
class News:
    """The journal's earlier alerts have the ends of their faults, where those are known now."""

    journal: Journal
    alerts: list[Alert] = field(default_factory=list)
    ended: list[Alert] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def news_of_curves(verdicts: Verdicts, journal: Journal) -> News:
    """An alert for each reason that a curve, or a run of consecutive maps, did not have before."""
    reference, batch, entries, history, _, told, _ = verdicts
    time = time_dim(history)
    if time and holds_maps(reference):
        return _news_of_maps(verdicts, journal, time)
    # In a fleet, a series that stays flagged is one finding, and alerts when it begins.
    if time and len(curve_dims(entries)) > 1 and preparation_of(batch).by:
        told = told | Reason.OUTLIER * follows_an_outlier(history, entries, time)
    at_level = entries.isel({LEVEL: top_level(batch)})
    return News(journal, curve_alerts(batch, entries["alert"].values & ~told, at_level))


def _news_of_maps(verdicts: Verdicts, journal: Journal, time: str) -> News:
    reference, batch, _, history, before, told, is_anew = verdicts
    now, own_times = at_highest_level(history), _times_of(reference, history[time])
    days = np.empty(0) if own_times is None else days_since_1970(own_times)
    spells, news = Spells.of(now, before, time, days), News(journal)
    bits, reasons = now["alert"].values.ravel(), np.zeros(now["status"].size, np.int32)
    in_batch, is_new = np.full(len(bits), -1), (batch["status"].values != Status.UNCHANGED).ravel()
    in_batch[rows_in(now, batch).ravel()[is_new]] = np.flatnonzero(is_new)
    is_new_outlier = (in_batch >= 0) & (bits & ~told.ravel()[in_batch] & Reason.OUTLIER > 0)
    # Without suspects, a run of outliers may hide a fault, so each is an alert.
    outliers = [*spells.unusual()] if "suspect" in batch else slice(None)
    reasons[outliers] = Reason.OUTLIER * is_new_outlier[outliers]
    worse = [row for row in spells.worsened() if is_new_outlier[row]]
    reasons[worse] = Reason.SUSPECT | Reason.OUTLIER

    # What a new reference finds in the past is counted, unless it goes on.
    is_past = spells.is_past() & is_anew
    spans: dict[int, Span] = {}
    for fault in spells.faults():
        first, span = int(fault.rows[0]), _span(now, time, fault)
        is_past[first] &= fault.is_over and is_past[fault.rows[-1]]
        if not fault.is_new:
            _tell_end(news, fault, _names(now, fault.rows), span)
        elif in_batch[first] < 0 and _was_alerted(journal, name := _names(now, fault.rows[:1])[0]):
            news.notices.append(f"{name}, which was alerted before, is suspect after all.")
        else:
            reasons[first] |= fault.reason | (bits[first] & Reason.OUTLIER)
            spans[first] = max(span, spans.get(first, span), key=lambda each: each.n_maps)
    for row in np.flatnonzero(reasons == Reason.OUTLIER).tolist():
        (label,) = _labels(now, time, [row])
        spans[row] = Span(label, label, 1, is_over=False)
    news.alerts = counted(reasons[is_past], _IN_THE_PAST)
    news.alerts += curve_alerts(batch, reasons * ~is_past, now, in_batch.__getitem__, spans)
    return news


def _tell_end(news: News, fault: Fault, names: list[str], span: Span) -> None:
    news.ended.append(ending(fault.reason, names[0], span))
    if span.n_maps > 1 and len(news.notices) < MAX_ALERT_LINES:
        news.notices.append(news.ended[-1].sentence)
    own = {(kind_of(fault.reason), name) for name in names}
    alerts = [
        alert | {"end": span.last} if (alert.get("kind"), alert.get("subject")) in own else alert
        for alert in news.journal.alerts
    ]
    news.journal = replace(news.journal, alerts=alerts)


def _was_alerted(journal: Journal, name: str) -> bool:
    """Whether the last alert on a map was on what it holds, and not on its absence."""
    kinds = [alert.get("kind") for alert in journal.alerts if alert.get("subject") == name]
    return bool(kinds) and kinds[-1] in ("outlier", "suspect")


def _span(history: xr.Dataset, time: str, fault: Fault) -> Span:
    start, last = _labels(history, time, fault.rows[[0, -1]].tolist())
    return Span(start, last, len(fault.rows), fault.is_over)


def _labels(history: xr.Dataset, time: str, rows: list[int]) -> list[str]:
    steps = np.unravel_index(rows, history["status"].shape)[curve_dims(history).index(time)]
    return label_texts(history[time][steps])


def _names(history: xr.Dataset, rows: np.ndarray) -> list[str]:
    return names_of(history, pick(history[["status"]], rows))


def missing_times(
    verdicts: Verdicts, journal: Journal, unused: list[str], is_own_reference: bool
) -> list[Alert]:
    """An alert for each gap that the run opens in the times, unless ``unused`` files may fill it.

    A reference from elsewhere may end long before the job's data begins.
    """
    if not (time := time_dim(verdicts.entries)):
        return []
    new = verdicts.entries[time]
    if (sample := _times_of(verdicts.reference, new)) is None:
        return []
    known = [] if verdicts.before is None else [verdicts.before[time]]
    gaps = new_gaps(sample, [*known, *([sample] if is_own_reference else [])], new)
    return gap_alerts([gap for gap in gaps if not _is_held_up(gap, journal, unused)], time)


def _times_of(reference: xr.Dataset, like: xr.DataArray) -> xr.DataArray | None:
    """The times of the reference's curves, if they are of the same kind as some others."""
    time = time_dim(reference)
    return reference[time] if time and label_kind(reference[time]) == label_kind(like) else None


def _is_held_up(gap: Gap, journal: Journal, unused: list[str]) -> bool:
    """A torn file tells no times, but an archive's names are in their order."""
    if not unused:
        return False
    around = {name: own for name, own in journal.times.items() if {*gap.between} & {*own}}
    if not around:
        return False
    n_files = sum(min(around) <= name <= max(around) for name in unused)
    return gap.n_steps <= n_files * max(map(len, around.values()))
