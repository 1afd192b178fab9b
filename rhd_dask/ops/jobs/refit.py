"""A run that fits all the input."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rhd_dask import __version__
from rhd_dask.curves.curves import Curves
from rhd_dask.errors import without_secrets
from rhd_dask.files.small_files import digest
from rhd_dask.io.opening import open_curves
from rhd_dask.model.fitting import fit_sample
from rhd_dask.model.planning import Analysis
from rhd_dask.ops.clusters.cluster import Cluster
from rhd_dask.ops.jobs.alerts import Alert, Outcome, data_came
from rhd_dask.ops.jobs.bad_files import fit_without_bad_files
from rhd_dask.ops.jobs.findings import curve_alerts, file_alerts
from rhd_dask.ops.jobs.publishing import Publication, Work, publish
from rhd_dask.ops.jobs.screening import with_judged_files
from rhd_dask.ops.state.checkpoints import Checkpoints
from rhd_dask.ops.state.ledger import Ledger, flagged_in
from rhd_dask.ops.state.pointer import Journal
from rhd_dask.results.history import Reason, keys_of, suspect_bits


class _Fit(NamedTuple):
    source: Curves
    result: xr.Dataset
    cache: Checkpoints
    check: Callable[[], None]  # raises if a file that it used has changed


def refit(work: Work, mode: str) -> Outcome:
    """Fit, from checkpoints where they serve. ``mode`` goes into the fingerprint.

    The run becomes the reference for monitoring.
    """
    job, runs, fingerprints = work.job, work.runs, work.fingerprints
    snapshot, before = fingerprints.snapshot, Journal.read(runs.folder, runs.pointer)
    is_news = {name: own[1] for name, own in before.files.items()} != snapshot.public
    members = list(snapshot.identities)

    def pointer(run: str) -> dict[str, Any]:
        return {
            "fingerprint": fingerprints.of_run(mode),
            "settings": fingerprints.settings,
            "reference": run,
            # With no time range every curve is in the reference, so monitoring goes on from here.
            "monitoring": None if job.preparation.time_range else [run, fingerprints.settings],
            "ledger": None,
            "sketches": {},
            "version": __version__,
            **(data_came() if is_news else {}),
        }

    def open_files(files: list[str]) -> Curves:
        start = cluster.start_for_files
        return open_curves(files, job.reading, None, start, preparation=job.preparation)

    def fit(source: Curves, used: list[str]) -> _Fit:
        is_whole = len(used) == len(members)
        check = partial(snapshot.require_unchanged, None if is_whole else used)
        curves = digest(fingerprints.curves, [snapshot.names[file] for file in used])
        cache = Checkpoints(
            runs.at("checkpoints"), fingerprints.curves if is_whole else curves, check
        )
        cluster.start_for_data(source.data.nbytes)
        result = fit_sample(Analysis.of(source, job.preparation, job.method), cache)
        return _Fit(source, result, cache, check)

    with Cluster(job.cluster) as cluster:
        (source, result, cache, check), bad = fit_without_bad_files(
            members, job.options.max_bad_files, open_files, fit
        )
        set_aside = {snapshot.names[file]: without_secrets(str(why)) for file, why in bad.items()}
        ledger = Ledger(flagged_in(result))
        earlier = Ledger.read(runs.at(runs.latest)) if runs.latest else Ledger()
        alerts = file_alerts(set_aside, before.set_aside)
        # The outliers of a monitor's reference, its first or a renewed one, are no news.
        if job.options.alert and job.options.mode == "refit" and not runs.pointer.get("ledger"):
            alerts += _outlier_alerts(result, ledger.outliers.keys() - earlier.outliers.keys())
        journal = replace(
            before, files=snapshot.remembered, times={}, form=None, set_aside=set_aside
        )
        journal = with_judged_files(journal, source, result, job.reading.overlap)
        facts = {"mode": "refit", "resumed": cache.reused}
        run = Publication(result, ledger, earlier, facts, pointer, journal, alerts)
        text = publish(work, run, check)
    cache.remove_unused()
    return Outcome("\n".join([text, *(f"Set aside   {name}" for name in set_aside)]))


def _outlier_alerts(result: xr.Dataset, keys: set[str]) -> list[Alert]:
    if not keys:
        return []
    is_new = np.isin(keys_of(result), np.array([*map(int, keys)], np.uint64))
    return curve_alerts(result, is_new * (Reason.OUTLIER | suspect_bits(result) & Reason.SUSPECT))
