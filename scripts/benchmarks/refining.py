"""Refined depths, and the cost of the estimate of stability."""

import functools
from pathlib import Path
from unittest import mock

import numpy as np

import rhd_dask
from benchmarks import rivals
from benchmarks.commands import SAME_MEMORY, SIX, stored
from benchmarks.in_process import MILLION, Rows, analysis, inliers, once, race
from benchmarks.processes import run
from rhd_dask.model import pipeline

SOLVERS = "refinedrandom", "neldermead", "coordinatedescent"


def refined(folder: Path) -> Rows:
    analysis(inliers(200), refine=True)()
    (mine, ours), (theirs, many) = (
        once(analysis(inliers(3000), **options))
        for options in ({"refine": True}, {"n_directions": 100_000})
    )
    depth, other = ours.depth.mean().item(), many.depth.mean().item()
    yield (
        "Refined against M = 100,000, n = 3,000",
        f"mean depth {depth:.4f} in {mine:.1f} s against {other:.4f} in {theirs:.1f} s",
        "lower, in less time",
        depth < other and mine < theirs,
    )
    yield (
        "Refined, n = 20,000",
        f"{once(analysis(inliers(20_000), refine=True))[0]:.1f} s",
        "",
        None,
    )
    work = analysis(inliers(MILLION), refine=True)
    mine, plain = race(work, analysis(inliers(MILLION)), rounds=3)
    measured = f"{mine:.2f} s against {plain:.2f} s: {mine / plain:.2f}x"
    measured += f"; {work().refined.sum().item():,} curves refined"
    yield "Refined, n = 1,000,000", measured, "3x", mine <= 3 * plain
    store = stored(folder / f"{MILLION}.zarr", rhd_dask.simulate(MILLION).curves)
    done = run(store, *SIX, "--refine")
    yield "... from Zarr to Zarr", str(done), SAME_MEMORY, done.fits


def refined_peers(_: Path) -> Rows:
    """Tukey's depth of the scores: lambda allows every direction. Lower counts are better."""
    n = 500
    for n_components in (3, 6):
        options = {"n_components": n_components, "regularization": 1e100, "refine": True}
        work = functools.partial(rhd_dask.analyze, inliers(n), **options)
        (mine,), result = race(work, rounds=2), work()
        scores, ours = np.ascontiguousarray(result.scores.values.T), result.depth.values[0] * n
        case = f"Unregularized, n = {n}, J = {n_components}"
        yield f"{case}: refined", f"{mine:.2f} s; mean count {ours.mean():.2f}", "", None
        for solver in SOLVERS:
            seconds, depth = once(functools.partial(rivals.data_depth, scores, 1000, solver))
            excess = np.rint(depth * n - ours)
            measured = (
                f"{seconds:.2f} s; mean count {n * depth.mean():.2f}; "
                f"{(excess < 0).mean():.0%} under ours, {(excess > 0).mean():.0%} over"
            )
            yield f"... `data-depth`, {solver}", measured, "", None


def stability(_: Path) -> Rows:
    shares = {}
    for n in (200, 500, 2000, 20_000, 200_000, MILLION):
        spent, original = [], pipeline.estimate_stability

        def timed(*arguments: object, spent: list = spent, original: object = original) -> object:
            seconds, found = once(functools.partial(original, *arguments))
            spent.append(seconds)
            return found

        with mock.patch.object(pipeline, "estimate_stability", timed):
            (whole,) = race(analysis(inliers(n)), rounds=3 if n == MILLION else 9)
        shares[n] = min(spent) / (whole - min(spent))
    measured = "; ".join(f"n = {n:,}: {share:.1%}" for n, share in shares.items())
    yield "What the estimate of stability adds", measured, "10%", max(shares.values()) < 0.1


CASES = {case.__name__: case for case in (refined, refined_peers, stability)}
