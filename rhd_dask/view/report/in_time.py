"""What the page leads with for maps in time: the events and the faults."""

from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.sequence.events import SIGNIFICANT
from rhd_dask.view.events import Events
from rhd_dask.view.faults import Faults
from rhd_dask.view.in_time import event_words, events_of_maps, events_text, fault_words, faults_text
from rhd_dask.view.report.charts import Charts
from rhd_dask.view.report.packing import LONGEST_LABEL, Axis, quantized

_MOST_EVENTS = 10
_MOST_FAULTS = 100


def in_time(result: xr.Dataset, charts: Charts, time: Axis | None) -> dict[str, Any] | None:
    """None for other curves, and where there is no event and no fault to lead with."""
    events, faults = events_of_maps(result) if time else None, Faults.of(result)
    part: dict[str, Any] = {"events": [], "faults": [], "suspectMarks": []}
    findings = []
    if time and events and events.found:
        part["events"] = _events(events, charts, time)
        part["eventsTitle"] = f"Events: {events_text(events, _MOST_EVENTS)}"
        is_sure = events.found[0].p_value < SIGNIFICANT
        words = event_words(events, 1)[0]
        findings.append(f"strongest event: {words.when}")
        verdict = "seldom holds one so strong" if is_sure else "may well hold one as strong"
        part["detail"] = (
            f"The maps depart from the usual by {words.departure}, over {words.where}. "
            f"An ordinary record as long {verdict} ({words.chance})."
        )
    if faults:
        part["faults"] = [
            {"cells": words, "position": int(fault.rows[0])}
            for fault, words in zip(faults.found, fault_words(faults, _MOST_FAULTS), strict=False)
        ]
        part["faultsTitle"] = f"Suspect: {faults_text(faults, _MOST_FAULTS)}"
    if faults and (n := faults.n_maps):
        findings.append(f"{n:,} map{' is' if n == 1 else 's are'} suspect")
        if time:
            rows = np.concatenate([fault.rows for fault in faults.found])
            part["suspectMarks"] = np.unique(rows // time.run).tolist()
    finding = "; ".join(findings)
    return part | {"finding": finding[0].upper() + finding[1:]} if findings else None


def _events(events: Events, charts: Charts, time: Axis) -> list[dict[str, Any]]:
    """Each with its mean departure as a map, and the series of its footprint."""
    described = []
    for event, words in zip(events.found, event_words(events, _MOST_EVENTS), strict=False):
        footprint = events.footprint(event)
        series, variable = events.by_row(footprint), footprint.variable
        described.append(
            {
                "cells": [text[:LONGEST_LABEL] for text in words],
                "side": "above" if footprint.sign > 0 else "below",
                "span": sorted(time.line.positions[events.rows(event)].tolist()),
                "series": quantized(series[time.shown(np.abs(series))]),
                "title": charts.titles[variable],
                "field": charts.field(variable, events.field(event)) if charts.raster else None,
            }
        )
    return described
