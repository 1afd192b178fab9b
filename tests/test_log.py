"""The times of the stages."""

import logging
from types import SimpleNamespace

from rhd_dask import log


def test_the_times_of_a_repeated_stage_add_up(monkeypatch, caplog):
    clock = iter([0, 2, 10, 10.5, 20, 23])
    monkeypatch.setattr(log, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    with caplog.at_level(logging.INFO, "rhd_dask"), log.timing() as seconds:
        for name in ("FPCA", "Scores", "FPCA"):
            with log.stage(name):
                pass
    assert seconds == {"FPCA": 5, "Scores": 0.5}
