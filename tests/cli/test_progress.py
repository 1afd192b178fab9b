"""What a long stage shows while it runs."""

import re
import sys
import threading
from types import SimpleNamespace

import pytest
from distributed import Client
from support import LOOPBACK

from rhd_dask.cli import progress
from rhd_dask.engine.progress import TaskProgress
from rhd_dask.engine.tasks import compute, task
from rhd_dask.log import advance, stage

reached, resume = threading.Event(), threading.Event()


def step(_, waits):
    if waits:
        reached.set()
        assert resume.wait(30)
        resume.clear()


def while_waiting(waits, look):
    """Run ten tasks in a row, and call ``look`` while each of those in ``waits`` runs."""
    last, seen = None, []
    for k in range(10):
        last = task(step, last, k in waits)

    def watch():
        for _ in waits:
            assert reached.wait(30)
            reached.clear()
            seen.append(look())
            resume.set()

    watcher = threading.Thread(target=watch)
    watcher.start()
    compute([last])
    watcher.join()
    return seen


def test_the_share_of_tasks_done_in_threads_and_on_a_cluster():
    with TaskProgress() as tasks:
        assert while_waiting([0, 7], tasks.share_done) == pytest.approx([0, 0.7])
        assert tasks.share_done() is None
        with Client(processes=False, n_workers=1, protocol="tcp", **LOOPBACK):
            assert while_waiting([0, 4], tasks.share_done) == pytest.approx([0, 0.4])
            assert while_waiting([0, 9], tasks.share_done) == pytest.approx([0, 0.9])


def test_the_time_left_follows_from_the_share_of_the_stage(monkeypatch):
    long = progress._Stage("FPCA", start=0)
    long.advance(0.2)
    long.advance(0.6)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: 75))
    assert long.describe(0.25) == "FPCA ... 75 s, 30% done, about 3 min left"
    assert progress._Stage("FPCA", start=74.6).describe(0.5) == "FPCA ... 0 s"


def test_a_terminal_shows_the_innermost_stage(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_LONG", 0)
    with progress.showing_progress(quiet=False), stage("Preparation"), stage("Reading"):
        advance(0.5)
        while_waiting([8], progress.log.handlers[-1].tick)
    assert re.search(
        r"\r\x1b\[KReading \.\.\. \d+ s, 40% done, about \d+ s left", capsys.readouterr().err
    )
