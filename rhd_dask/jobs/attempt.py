"""Making a run, by refitting or by monitoring, and publishing it with its summary."""

import importlib.metadata
import json
import platform
import time
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from rhd_dask import __version__
from rhd_dask.api.drift import drift_test
from rhd_dask.api.results import as_sample
from rhd_dask.clusters.cluster import Cluster
from rhd_dask.curves.axes import Axes
from rhd_dask.errors import InputChanged, InputError
from rhd_dask.files.locations import filesystem, without_secrets
from rhd_dask.files.small_files import read_json
from rhd_dask.jobs.config import Job
from rhd_dask.jobs.fingerprints import Fingerprints
from rhd_dask.jobs.outcome import Outcome
from rhd_dask.log import stage, timing
from rhd_dask.options import PreparationOptions
from rhd_dask.report.page import render
from rhd_dask.results.schema import LEVEL, curve_dims
from rhd_dask.results.store import write_zarr
from rhd_dask.results.summary import summarize
from rhd_dask.stages.fpca.score_blocks import Status
from rhd_dask.state.checkpoints import Checkpoints
from rhd_dask.state.ledger import Ledger, flagged_in
from rhd_dask.state.runs import SUMMARY, Runs
from rhd_dask.workflow.fitting import fit_sample
from rhd_dask.workflow.monitoring import score_changes
from rhd_dask.workflow.opening import open_source
from rhd_dask.workflow.planning import Analysis

_LIBRARIES = ("dask", "distributed", "numba", "numpy", "xarray", "zarr")


@dataclass(frozen=True)
class _Attempt:
    job: Job
    runs: Runs
    fingerprints: Fingerprints
    seconds: dict[str, float]
    started: str = field(default_factory=lambda: time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()))


def attempt(job: Job, runs: Runs, fingerprints: Fingerprints) -> Outcome:
    """Make and publish a run. If it fails while an input changed, that is the error raised."""
    with timing() as seconds:
        try:
            return _refit_or_monitor(_Attempt(job, runs, fingerprints, seconds))
        except InputChanged:
            raise
        except Exception:
            fingerprints.snapshot.require_unchanged()  # a file in mid-rewrite fails in many ways
            raise


def _refit_or_monitor(work: _Attempt) -> Outcome:
    """Fit, if the mode or the lack of a reference calls for it; else score the changes."""
    job, latest = work.job, work.runs.latest or {}
    if job.options.mode == "refit":
        return _refit(work, "refit")
    if job.options.reference or latest.get("reference"):
        return _monitor(work)
    if not job.preparation.time_range:
        return _refit(work, "monitor")
    # The reference covers a period; what lies outside it is the first batch.
    first, second = _refit(work, "refit"), _monitor(work)
    return Outcome(f"{first.text}\n\n{second.text}", first.new_outliers + second.new_outliers)


def _refit(work: _Attempt, mode: str) -> Outcome:
    """Fit all the input, from checkpoints where they serve. ``mode`` goes into the fingerprint."""
    job, fingerprints = work.job, work.fingerprints
    with Cluster(job.cluster) as cluster:
        members = list(fingerprints.snapshot.identities)
        source = open_source(members, job.reading, before_catalogue=cluster.start_for_files)
        cache = Checkpoints(
            work.runs.at("checkpoints"),
            fingerprints.curves,
            fingerprints.snapshot.require_unchanged,
        )
        cluster.start_for_data(source.array.nbytes)
        result = fit_sample(Analysis.of(source, job.reading, job.preparation, job.method), cache)
        facts = {"mode": "refit", "resumed": cache.reused}
        pointer = {"fingerprint": fingerprints.of_run(mode), "settings": fingerprints.settings}
        outcome = _publish(work, result, Ledger(flagged_in(result)), facts, pointer)
    cache.remove_unused()
    return outcome


def _monitor(work: _Attempt) -> Outcome:
    """Score the new and revised curves against the reference, and publish them."""
    job, runs, fingerprints = work.job, work.runs, work.fingerprints
    latest = runs.latest or {}
    if not job.options.reference and latest["settings"] != fingerprints.settings:
        raise InputError(
            "The settings differ from those that the reference was fitted with. Run once with "
            "--mode refit to make a new reference, or put them back."
        )
    location = job.options.reference or runs.at(latest["reference"])
    reference = as_sample(location)
    reference_id = fingerprints.reference or latest["reference"]
    goes_on = (
        latest.get("monitoring") == [reference_id, fingerprints.settings] and runs.latest_is_whole()
    )
    members = list(fingerprints.snapshot.identities)
    to_read = _changed_files(work, reference) if goes_on else members
    preparation = job.preparation.model_dump(exclude_unset=True, exclude={"time_range"})
    with Cluster(job.cluster) as cluster:
        source = open_source(to_read, job.reading, reference, cluster.start_for_files)
        cluster.start_for_data(source.array.nbytes + reference["scores"].nbytes)
        ledger = Ledger.read(runs.at(latest["path"])) if goes_on else Ledger.of_sample(reference)
        found = score_changes(
            reference, source, PreparationOptions.parse(preparation), ledger, to_read == members
        )
        if found is None:
            fingerprints.snapshot.require_unchanged()
            if runs.latest_is_whole():
                runs.point({**latest, "fingerprint": fingerprints.of_run("monitor")})
            return Outcome("No curve is new or revised, so there is no new run.")
        batch, after = found
        facts = {
            "mode": "monitor",
            "reference": without_secrets(location),
            "drift": _drift(reference, batch),
        }
        pointer = {
            "fingerprint": fingerprints.of_run("monitor"),
            "settings": latest.get("settings") if job.options.reference else fingerprints.settings,
            "reference": latest.get("reference"),
            "monitoring": [reference_id, fingerprints.settings],
        }
        return _publish(work, batch, after, facts, pointer, ledger)


def _changed_files(work: _Attempt, reference: xr.Dataset) -> list[str]:
    """The files to read: the new and revised ones, where each time step is a curve by itself."""
    now = work.fingerprints.snapshot.identities
    before = read_json(work.runs.at(f"{(work.runs.latest or {})['path']}/{SUMMARY}"))["inputs"]
    steps = json.loads(reference.attrs["preparation"])
    stepwise = Axes.of(reference).time in curve_dims(reference) and not (
        {"monthly", "fold", "regional_mean"} & set(steps) or steps.get("gaps") == "interpolate"
    )
    if not stepwise or not before.keys() <= work.fingerprints.snapshot.public.keys():
        return list(now)
    changed = {member for member in now if before.get(without_secrets(member)) != now[member]}
    first = next(iter(now))  # so that the files are joined, and checked, as all of them would be
    return [member for member in now if member in changed or member == first]


def _drift(reference: xr.Dataset, batch: xr.Dataset) -> list[dict[str, float]]:
    if not batch.attrs["n_used"]:
        return []
    test = drift_test(reference, batch)
    names = LEVEL, "statistic", "p_value"
    return [{name: float(test[name][k]) for name in names} for k in range(test.sizes[LEVEL])]


def _publish(
    work: _Attempt,
    result: xr.Dataset,
    ledger: Ledger,
    facts: dict[str, Any],
    pointer: dict[str, Any],
    earlier: Ledger | None = None,
) -> Outcome:
    """Write a run with its summary, point to it, and report what changed since ``earlier``."""
    job, runs = work.job, work.runs
    previous = runs.latest["path"] if runs.latest else None
    before = (earlier or (Ledger.read(runs.at(previous)) if previous else Ledger())).outliers
    new = [label for key, label in ledger.outliers.items() if key not in before]
    gone = [label for key, label in before.items() if key not in ledger.outliers]

    def write(location: str) -> dict[str, Any]:
        with stage("Writing"):
            write_zarr(result, location)
            ledger.write(location)
            if job.options.report:
                system, path = filesystem(f"{location}/report.html")
                system.pipe_file(path, render(result))
        groups = {"input": job.reading, "preparation": job.preparation, "method": job.method}
        return {
            "started": work.started,
            "previous": previous,
            **facts,
            "curves": {s.name.lower(): result.attrs[s.count_attr] for s in Status},
            "outliers": {"total": len(ledger.outliers), "new": new, "gone": gone},
            "seconds": {name: round(seconds, 3) for name, seconds in work.seconds.items()},
            "settings": {
                name: json.loads(group.model_dump_json()) for name, group in groups.items()
            },
            "versions": _versions(),
            "inputs": work.fingerprints.snapshot.public,
        }

    run = runs.publish(write, pointer, work.fingerprints.snapshot.require_unchanged)
    lines = [summarize(result), f"Changes     {len(new):,} new outliers, {len(gone):,} gone"]
    lines += [
        f"Drift       Q = {d['statistic']:.3f}, p = {d['p_value']:.2g} at u = {d[LEVEL]:.4g}"
        for d in facts.get("drift", [])
    ]
    place = without_secrets(runs.at(run))
    lines.append(f"Result      {place}")
    if job.options.report:
        lines.append(f"Report      {place}/report.html")
    return Outcome("\n".join(lines), len(new))


def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"rhd-dask": __version__, "python": platform.python_version(), **libraries}
