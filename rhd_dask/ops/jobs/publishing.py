"""Writing a run with its summary, and pointing to it."""

import importlib.metadata
import json
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from rhd_dask import __version__
from rhd_dask.errors import without_secrets
from rhd_dask.files.small_files import digest, write_bytes
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.log import printable, stage
from rhd_dask.ops.jobs.alerts import Alert, queue_alerts, utc
from rhd_dask.ops.jobs.config import Job
from rhd_dask.ops.jobs.fingerprints import Fingerprints
from rhd_dask.ops.state.ledger import Ledger
from rhd_dask.ops.state.pointer import Journal
from rhd_dask.ops.state.runs import Runs
from rhd_dask.results.accessors import is_comparison
from rhd_dask.results.model_stores import MODEL
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.store import write_zarr
from rhd_dask.view.report.page import render
from rhd_dask.view.summary import summarize

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "xarray", "zarr")


@dataclass(frozen=True)
class Work:
    """The context of one attempt to make a run."""

    job: Job
    runs: Runs
    fingerprints: Fingerprints
    seconds: dict[str, float]
    started: str = field(default_factory=utc)


class SharedModel(NamedTuple):
    """The part of a result that is the same in every run against one reference."""

    identity: Sequence[str]  # of the reference
    variables: Sequence[str]


@dataclass(frozen=True)
class Publication:
    """A run, and everything that is published atomically with it."""

    result: xr.Dataset
    ledger: Ledger
    earlier: Ledger  # the baseline for counting new and vanished outliers
    facts: dict[str, Any]  # for the summary
    pointer: Callable[[str], dict[str, Any]]  # updates for the pointer, given the run's path
    journal: Journal
    alerts: list[Alert]
    notices: list[str] = field(default_factory=list)
    model: SharedModel | None = None


def publish(work: Work, run: Publication, check: Callable[[], None]) -> str:
    """Publish a run, unless ``check`` raises once it is written. Returns the text to print."""
    job, runs, result = work.job, work.runs, run.result
    has_page = job.options.report and not is_comparison(result)
    now, before = run.ledger.outliers, run.earlier.outliers
    new = [label for key, label in now.items() if key not in before]
    gone = [label for key, label in before.items() if key not in now]

    def write(location: str) -> dict[str, Any]:
        with stage("Writing"):
            write_zarr(_less_model(runs, result, run.model) if run.model else result, location)
            run.ledger.write(location)
            if has_page:
                write_bytes(f"{location}/report.html", render(result))
        groups = {"input": job.reading, "preparation": job.preparation, "method": job.method}
        return {
            "started": work.started,
            "previous": runs.latest,
            **run.facts,
            "curves": {s.name.lower(): result.attrs[s.count_attr] for s in Status},
            "outliers": {"total": len(now), "new": new, "gone": gone},
            "alerts": [alert.text for alert in run.alerts],
            "alert_details": [alert.record for alert in run.alerts],
            "set_aside": run.journal.set_aside,
            "seconds": {name: round(seconds, 3) for name, seconds in work.seconds.items()},
            "settings": {
                name: json.loads(group.model_dump_json()) for name, group in groups.items()
            },
            "versions": _versions(),
            "inputs": work.fingerprints.snapshot.public,
        }

    def pointer(path: str) -> dict[str, Any]:
        see = runs.at(f"{path}/report.html" if has_page else path)
        return {
            **run.pointer(path),
            **queue_alerts(runs, run.journal, run.alerts, see, run.notices),
        }

    place = without_secrets(runs.at(runs.publish(write, pointer, check)))
    lines = [summarize(result), f"Changes     {len(new):,} new outliers, {len(gone):,} gone"]
    lines += [
        f"Drift       Q = {d['statistic']:.3f}, p = {d['p_value']:.2g} at u = {d[LEVEL]:.4g}"
        for d in run.facts.get("drift", [])
    ]
    lines += [printable(f"Ended       {fault['text']}") for fault in run.facts.get("ended", [])]
    lines.append(f"Result      {place}")
    if has_page:
        lines.append(f"Report      {place}/report.html")
    return "\n".join(lines)


def _less_model(runs: Runs, result: xr.Dataset, shared: SharedModel) -> xr.Dataset:
    """Store the model unless an earlier run has, and return the rest of the result."""
    model = xr.Dataset({name: result.variables[name] for name in shared.variables})
    layout = {str(name): [*own.sizes.items()] for name, own in model.variables.items()}
    key = digest(shared.identity, layout, __version__)
    path = runs.store_model(key, partial(write_zarr, model))
    return result.drop_vars(shared.variables).assign_attrs({MODEL: path})


def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"rhd-dask": __version__, "python": platform.python_version(), **libraries}
