"""Compiling the kernels that a command needs before it needs them, as a stage of its own.

numba compiles one kernel at a time in a process. So each *trial*, a small run of some stages, is
made in one of two new processes, and leaves its machine code in numba's cache for the real run.
Without this, or without a cache, a kernel is compiled when it is first called.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np

from rhd_dask.kernels import jit, seasons
from rhd_dask.kernels.panels import envelopes
from rhd_dask.log import stage
from rhd_dask.options import MethodOptions
from rhd_dask.process import is_command, same_imports
from rhd_dask.stages import pipeline
from rhd_dask.stages.depth.counting import least_counts
from rhd_dask.stages.depth.directions import draw, regularize
from rhd_dask.stages.depth.ranks import count_range, multiplicities, rank_counts
from rhd_dask.stages.fpca.basis import Basis, fit_basis
from rhd_dask.stages.fpca.scores import restore_scores
from rhd_dask.stages.fpca.scoring import score_matrix
from rhd_dask.stages.fpca.spectrum import Truncation
from rhd_dask.stages.matrix import Matrix, RowView, Storage
from rhd_dask.stages.packed import Packing
from rhd_dask.stages.plan import Resources, make_plan
from rhd_dask.stages.stripes import rows_at
from rhd_dask.stages.tasks import fetch, running, task

_SHAPE = (700, 4)


def compile_ahead(trials: Sequence[str]) -> None:
    """Make the trials, named as for ``_run_trial``, that the workers' cache has not seen."""
    if is_command() and (missing := fetch([task(_missing, tuple(trials))])[0]):
        counting = tuple(name for name in missing if name == "counting")
        others = tuple(name for name in missing if name != "counting")
        with stage("Compiling"):
            fetch([task(_in_new_process, names) for names in (counting, others) if names])


def _missing(trials: Sequence[str]) -> list[str]:
    return [name for name in trials if (mark := _mark(name)) and not mark.exists()]


def _mark(trial: str) -> Path | None:
    """The file that says that a trial was made, beside the machine code."""
    stem = jit.cache_stem()
    return Path(f"{stem}.{trial}.done") if stem else None


def _in_new_process(trials: Sequence[str]) -> None:
    """A failure is left for the real run to meet, and to report."""
    command, variables = [sys.executable, "-m", __name__, *trials], os.environ | same_imports()
    subprocess.run(command, env=variables, capture_output=True, check=False)


def _run_trial(name: str) -> None:
    """The names are "counting"; a rule's; and "tall", "wide", "copy" or "seasons" with the
    type of the values, as in "tall-float32"."""
    kind, _, dtype = name.partition("-")
    values = np.random.default_rng(0).normal(size=_SHAPE).round(2).astype(dtype or float)
    plan = make_plan(_SHAPE, _SHAPE[1], 50, 0, Resources(1, 2**30))
    if kind in ("tall", "wide"):
        wide = kind == "wide"
        matrix = Matrix(values.T if wide else values, 1, replace(plan, transposed=wide))
        basis = fit_basis(matrix, lambda present, _: (np.ones(len(present)),) * 2, Truncation(2))
        fetch(score_matrix(matrix, basis)[0])
        envelopes(values, np.ones(len(values), np.int8), 1)
    elif kind == "copy":
        storage = Storage((Packing(1.0, 0.0, -(2**15), 0),), read_once=True)
        stripes = RowView(da.from_array(values.round()), 1, 2**20, storage=storage).stripes
        fetch([stripes.task(0, rows_at, np.arange(2))])
    elif kind == "seasons":
        runs, fewest = seasons.runs_of(np.arange(_SHAPE[1])), np.ones(_SHAPE[1])
        seasons.group_means(values, runs, fewest)
        seasons.less_own_means(values, runs, fewest, runs)
    else:
        ones = np.ones(_SHAPE[1])
        basis = Basis(ones, ones, ones, ones, np.eye(len(ones)), 1.0, len(values), "")
        scored = restore_scores(Matrix(values, 1, plan).rows, basis, plan.block_rows)
        nested = regularize(draw(ones, 50, np.random.default_rng(0)), ones, [1], None).nested
        if kind == "counting":
            counts = least_counts(scored, None, nested, plan)
            fetch(rank_counts(counts, multiplicities(scored), count_range(counts), plan))
        else:
            options = MethodOptions.parse({"rule": kind, "factor": 3})
            rule = pipeline.fit_rule(scored, basis, nested, np.ones(1), options, plan)
            counts = [task(np.atleast_2d, part) for part in multiplicities(scored)]
            pipeline.judge(rule, nested, scored, counts)


if __name__ == "__main__":
    for trial in sys.argv[1:]:
        with running(0):
            _run_trial(trial)
        if mark := _mark(trial):
            mark.touch()
