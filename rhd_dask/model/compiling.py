"""Compiling the kernels that a command needs before it needs them, as a stage of its own.

numba compiles one kernel at a time in a process. So each *warm-up*, a small run of some stages, is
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

from rhd_dask.depth.counting import least_counts
from rhd_dask.depth.directions import draw, regularize
from rhd_dask.depth.kernels.own_counts import own_counts
from rhd_dask.depth.ranks import rank_counts
from rhd_dask.depth.search import Search, SearchSpace
from rhd_dask.depth.ties import block_distances
from rhd_dask.detect.coarse import PointLayout
from rhd_dask.detect.detector import Evidence
from rhd_dask.detect.flags import Ellipsoid
from rhd_dask.detect.held_out import Structure
from rhd_dask.detect.rules import RULES
from rhd_dask.engine.kernels import jit
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.records import Packing, look_up
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.stripe import rows_at
from rhd_dask.engine.tasks import compute, run_context, task
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.fpca.basis import Basis, Weighing, fit_basis
from rhd_dask.fpca.kernels.blocks import Block, build_block
from rhd_dask.fpca.kernels.moments import envelopes
from rhd_dask.fpca.score_blocks import restore_scores
from rhd_dask.fpca.scoring import score_matrix
from rhd_dask.fpca.spectrum import Truncation
from rhd_dask.log import stage
from rhd_dask.options import MethodOptions
from rhd_dask.prepare.gap_model import GapModel, filled
from rhd_dask.prepare.kernels import seasons
from rhd_dask.prepare.series import Window, own_climatology
from rhd_dask.process import import_environment, is_command
from rhd_dask.sequence.sketch import Sketcher, Tiling

_SHAPE = (700, 4)


def compile_ahead(warm_ups: Sequence[str]) -> None:
    """Make the warm-ups, named as for ``_warm_up``, that the workers' cache has not seen."""
    if is_command() and (missing := compute([task(missing_warm_ups, tuple(warm_ups))])[0]):
        counting = tuple(name for name in missing if name == "counting")
        others = tuple(name for name in missing if name != "counting")
        with stage("Compiling"):
            compute([task(in_new_process, names) for names in (counting, others) if names])


def missing_warm_ups(warm_ups: Sequence[str]) -> list[str]:
    return [name for name in warm_ups if (done_file := _done_file(name)) and not done_file.exists()]


def _done_file(warm_up: str) -> Path | None:
    """The file, beside the machine code, that says that a warm-up was made."""
    stem = jit.cache_stem()
    return Path(f"{stem}.{warm_up}.done") if stem else None


def in_new_process(warm_ups: Sequence[str]) -> None:
    """Make warm-ups in a new process. A failure is left for the real run to meet, and to report."""
    command, variables = (
        [sys.executable, "-m", __name__, *warm_ups],
        os.environ | import_environment(),
    )
    subprocess.run(command, env=variables, capture_output=True, check=False)


def _warm_up(name: str) -> None:
    """Run some stages on a few random curves.

    The names are "counting", "refining", "paper", "none"; and "tall", "wide", "bulk", "copy",
    "seasons", "sketch" or "gaps" with the type of the values, as in "tall-float32".
    """
    stage_name, _, dtype = name.partition("-")
    values = np.random.default_rng(0).normal(size=_SHAPE).round(2).astype(dtype or float)
    plan = make_plan(_SHAPE, _SHAPE[1], 50, 0, Resources(1, 2**30))
    if stage_name in ("tall", "wide"):
        wide = stage_name == "wide"
        matrix = Matrix(values.T if wide else values, 1, replace(plan, transposed=wide))
        basis, _ = fit_basis(matrix, Weighing.even(matrix.array.shape[1]), Truncation(2))
        compute(score_matrix(matrix, basis)[0])
        envelopes(values, np.ones(len(values), np.int8), 1)
    elif stage_name == "copy":
        storage = Storage((Packing(1.0, 0.0, -(2**15), 0),), read_once=True)
        stripes = RowView(da.from_array(values.round()), 1, 2**20, storage=storage).stripes
        compute([stripes.task(0, rows_at, np.arange(2))])
        look_up(values[0], np.zeros(1, np.uint16))
    elif stage_name == "gaps":
        ones = np.ones(_SHAPE[1])
        filled(
            Matrix(values, 1, plan), GapModel(ones, ones, ones[:, None], ones.shape, np.zeros(1))
        )
    elif stage_name == "sketch":
        ones = np.ones(_SHAPE[1])
        tiling = Tiling.of((1, 1, len(ones)), ones, len(values), len(ones))
        Matrix(values, 1, plan).reduce(Sketcher(tiling, np.arange(len(ones)), ones > 0).reduction())
    elif stage_name == "refining":
        scores, ones = values[:, :3].copy(), np.ones(3)
        directions = Search.of(SearchSpace.of(scores, ones, 2.0), scores, True).directions(scores)
        own_counts(build_block(scores, ones), scores, directions)
    elif stage_name == "seasons":
        runs, fewest = seasons.runs_of(np.arange(_SHAPE[1])), np.ones(_SHAPE[1])
        window = Window.of(3, np.arange(_SHAPE[1]), _SHAPE[1])
        own_climatology(values, runs, fewest, window)
        seasons.less_own_means(values, runs, fewest, runs)
    else:
        ones = np.ones(_SHAPE[1])
        basis = Basis(ones, ones, ones, ones, np.eye(len(ones)), 1.0, len(values), "")
        scored = restore_scores(Matrix(values, 1, plan).rows, basis, plan.block_rows)
        drawn = regularize(draw(ones, 50, np.random.default_rng(0)), ones, [1], None)
        accepted = drawn.accepted
        if stage_name == "counting":
            counts = least_counts(scored, None, accepted, plan)
            rows = [
                task(Block.per_row, *each, -1) for each in zip(scored.blocks, counts, strict=True)
            ]
            rank_counts(rows, block_distances(scored, ones, drawn), scored.sizes, plan)
        else:
            options = MethodOptions.parse({"rule": stage_name, "factor": 3})
            counts = [task(np.atleast_2d, task(getattr, b, "multiplicity")) for b in scored.blocks]
            layout = PointLayout(ones.shape, [0], np.arange(len(ones)))
            matrix, structure = Matrix(values, 1, plan), Structure(layout, is_ordered=True)
            sample = Evidence(matrix, structure, basis, accepted, scored, counts, counts)
            RULES[stage_name].fit(sample, options)
            Ellipsoid(ones, np.diag(ones)).kind_of(ones)  # for the explanations in the summary


if __name__ == "__main__":
    for warm_up in sys.argv[1:]:
        with run_context(0):
            _warm_up(warm_up)
        if done_file := _done_file(warm_up):
            done_file.touch()
