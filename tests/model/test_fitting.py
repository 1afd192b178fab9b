"""The order of a fit's steps."""

from support import sst_grid

import rhd_dask
from rhd_dask.engine.resources import Resources
from rhd_dask.model import fitting, pipeline


def test_workers_that_join_during_the_preparation_are_planned_for(monkeypatch):
    threads, planned_for, prepare, fit = [1], [], fitting.fit_steps, pipeline.fit
    monkeypatch.setattr(Resources, "available", lambda: Resources(threads[-1], 2**30))
    monkeypatch.setattr(fitting, "fit_steps", lambda *a: threads.append(7) or prepare(*a))
    monkeypatch.setattr(
        pipeline, "fit", lambda m, *a: planned_for.append(m.plan.threads) or fit(m, *a)
    )
    rhd_dask.analyze(sst_grid().chunk(time=6), anomalies=True, factor=3)
    assert planned_for == [7]
