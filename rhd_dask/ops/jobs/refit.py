"""A run that fits all the input."""

from dataclasses import replace
from typing import Any

import numpy as np

from rhd_dask import __version__
from rhd_dask.curves.labels import curve_keys
from rhd_dask.io.opening import open_curves
from rhd_dask.model.fitting import fit_sample
from rhd_dask.model.planning import Analysis
from rhd_dask.ops.clusters.cluster import Cluster
from rhd_dask.ops.jobs.alerts import Outcome, data_came
from rhd_dask.ops.jobs.findings import curve_alerts
from rhd_dask.ops.jobs.publishing import Publication, Work, publish
from rhd_dask.ops.jobs.screening import with_judged_files
from rhd_dask.ops.state.checkpoints import Checkpoints
from rhd_dask.ops.state.ledger import Ledger, flagged_in
from rhd_dask.ops.state.pointer import Journal
from rhd_dask.results.history import Reason
from rhd_dask.results.schema import curve_dims


def refit(work: Work, mode: str) -> Outcome:
    """Fit, from checkpoints where they serve. ``mode`` goes into the fingerprint.

    The run becomes the reference for monitoring.
    """
    job, runs, fingerprints = work.job, work.runs, work.fingerprints
    snapshot, journal = fingerprints.snapshot, Journal.read(runs.folder, runs.pointer)
    is_news = {name: own[1] for name, own in journal.files.items()} != snapshot.public

    def pointer(run: str) -> dict[str, Any]:
        return {
            "fingerprint": fingerprints.of_run(mode),
            "settings": fingerprints.settings,
            "reference": run,
            # With no time range every curve is in the reference, so monitoring goes on from here.
            "monitoring": None if job.preparation.time_range else [run, fingerprints.settings],
            "ledger": None,
            "version": __version__,
            **(data_came() if is_news else {}),
        }

    with Cluster(job.cluster) as cluster:
        members = list(snapshot.identities)
        source = open_curves(
            members, job.reading, None, cluster.start_for_files, preparation=job.preparation
        )
        cache = Checkpoints(runs.at("checkpoints"), fingerprints.curves, snapshot.require_unchanged)
        cluster.start_for_data(source.data.nbytes)
        result = fit_sample(Analysis.of(source, job.preparation, job.method), cache)
        ledger = Ledger(flagged_in(result))
        earlier = Ledger.read(runs.at(runs.latest)) if runs.latest else Ledger()
        alerts = []
        if job.options.alert and (new := ledger.outliers.keys() - earlier.outliers.keys()):
            keys = curve_keys(result, curve_dims(result))
            is_new = np.isin(keys, np.array([*map(int, new)], np.uint64))
            alerts = curve_alerts(result, None, Reason.OUTLIER * is_new)
        journal = replace(journal, files=snapshot.remembered, times={}, form=None, set_aside={})
        journal = with_judged_files(journal, source, result, job.reading.overlap)
        facts = {"mode": "refit", "resumed": cache.reused}
        run = Publication(result, ledger, earlier, facts, pointer, journal, alerts)
        text = publish(work, run, snapshot.require_unchanged)
    cache.remove_unused()
    return Outcome(text)
