"""Cases that run in this process, on data in memory: p = 50, J = 6, M = 1,000."""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import iris_sample_data
import numpy as np
import xarray as xr

import rhd_dask
from benchmarks import rivals
from rhd_dask.depth.counting import least_counts
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.tasks import compute
from rhd_dask.fpca.score_blocks import restore_scores
from rhd_dask.model.model import Model

Rows = Iterator[tuple[str, str, str, bool | None]]
MILLION = 1_000_000


def race(*works: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The best time of each, taken in turns so that a busy spell slows them all alike."""
    times = np.empty((rounds, len(works)))
    for turn, k in np.ndindex(times.shape):
        start = time.perf_counter()
        works[k]()
        times[turn, k] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


@functools.cache
def inliers(n: int) -> np.ndarray:
    return rhd_dask.simulate(n).curves.values


def analysis(curves: Any, **options: Any) -> Callable[[], xr.Dataset]:
    return lambda: rhd_dask.analyze(curves, n_components=6, **options)


def counting(_: Path) -> Rows:
    noise = np.random.default_rng(0).normal(size=(MILLION, 6))
    for name, curves in [("the paper's inliers", inliers(MILLION)), ("white noise", noise)]:
        result = analysis(curves)()
        model, scores = Model.of(result), np.ascontiguousarray(result.scores.values.T)
        accepted = model.directions.accepted
        plan = make_plan((MILLION, 50), 6, 1000, 0, Resources.available())

        def ours(scores: np.ndarray = scores, model: Any = model, plan: Any = plan) -> np.ndarray:
            scored = restore_scores(Matrix(scores, 1, plan).rows, model.basis, plan.block_rows)
            counts = compute(least_counts(scored, None, model.directions.accepted, plan))
            pairs = zip(compute(scored.blocks), counts, strict=True)
            return np.concatenate([block.per_row(part[0], 0) for block, part in pairs])

        mine, limit = race(
            ours, functools.partial(rivals.projection_alone, scores, accepted.vectors)
        )
        base, expected = once(functools.partial(rivals.baseline_counts, scores, accepted.vectors))
        equal = np.array_equal(ours(), expected)
        yield (
            f"Counting, n = 1,000,000, {name}",
            f"{mine:.2f} s; baseline {base:.1f} s: {base / mine:.0f}x; counts "
            + ("equal" if equal else "DIFFER"),
            "12x; aim 25x",
            equal and base / mine >= 12,
        )
        yield (
            "... against the projection alone",
            f"{limit:.2f} s: {mine / limit:.1f}x its time",
            *(("", None) if curves is noise else ("5x; aim 3x", mine / limit <= 5)),
        )


def _against_baseline(
    name: str, curves: np.ndarray, targets: dict[str, int], **options: Any
) -> Rows:
    """``targets`` is the least lead under each rule."""
    result = rhd_dask.analyze(curves, **options)
    n_components = len(result.eigenvalue)
    fixed = {"paper": {"factor": 3}}
    runs = [
        functools.partial(rhd_dask.analyze, curves, rule=rule, **options, **fixed.get(rule, {}))
        for rule in targets
    ]
    times = race(*runs, rounds=3)
    base, expected = once(lambda: rivals.baseline_depth(curves, n_components, 1000))
    agree = (result.depth.values[0] == expected).mean()
    for (rule, least), seconds in zip(targets.items(), times, strict=True):
        yield (
            f"{name}, n = 1,000,000, J = {n_components}, rule {rule}",
            f"{seconds:.2f} s; baseline {base:.1f} s: {base / seconds:.0f}x; {agree:.4%} of "
            "depths equal",
            f"{least}x",
            base / seconds >= least,
        )


def end_to_end(_: Path) -> Rows:
    targets = {"bulk": 10, "none": 20, "paper": 8}
    yield from _against_baseline("Smooth curves", inliers(MILLION), targets, n_components=6)


def small(_: Path) -> Rows:
    sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
    ocean = sst.values.reshape(len(sst), -1).T.astype(float)
    cases = {f"n = {n:,}": inliers(n) for n in (200, 2000, 20_000)}
    cases["OSTIA SST, 5,721 x 54"] = ocean[~np.isnan(ocean[:, 0])]
    for name, curves in cases.items():
        baseline = functools.partial(rivals.baseline_depth, curves, 6, 1000)
        fixed = {"factor": 3} if len(curves) <= 1000 else {}  # calibrating it has its own row
        mine, base = (1000 * t for t in race(analysis(curves, **fixed), baseline, rounds=9))
        measured = f"{mine:.0f} ms; baseline {base:.0f} ms"
        yield (
            f"{name}, warm{', factor 3' * len(fixed)}",
            measured,
            "baseline + 50 ms",
            mine <= base + 50,
        )
    baseline = functools.partial(rivals.baseline_depth, inliers(2000), 6, 1000)
    mine, base = (1000 * t for t in race(analysis(inliers(2000), rule="none"), baseline, rounds=25))
    measured = f"{mine:.0f} ms; baseline {base:.0f} ms: {mine / base:.2f}x"
    yield "n = 2,000, warm, rule none", measured, "1x", mine <= base
    (seconds,) = race(lambda: rhd_dask.analyze(inliers(200)), rounds=9)
    yield "n = 200, warm, default options", f"{1000 * seconds:.0f} ms", "300 ms", seconds < 0.3


def auto_factor(_: Path) -> Rows:
    for n in (200, 1000, MILLION):
        auto, fixed = race(
            *(analysis(inliers(n), rule="paper", factor=f) for f in ("auto", 3)), rounds=3
        )
        measured = f"{auto:.2f} s against {fixed:.2f} s"
        target, met = ("+20%", auto <= 1.2 * fixed) if n == MILLION else ("+3 s", auto <= fixed + 3)
        yield f'`factor="auto"`, the paper\'s rule, n = {n:,}', measured, target, met


def harder(_: Path) -> Rows:
    curves = inliers(MILLION)
    identical = curves.copy()
    identical[::3] = curves[0]
    heavy = curves * np.random.default_rng(0).standard_t(2, (MILLION, 1))
    cases = {
        "Four quantile levels": (analysis(curves, quantile_levels=[0.5, 0.7, 0.9, 0.95]), 1.5),
        "A third of the curves identical": (analysis(identical), 2),
        "Heavy tails, t(2)": (analysis(heavy), 2),
    }
    usual, *times = race(analysis(curves), *(work for work, _ in cases.values()), rounds=9)
    for (name, (_, most)), seconds in zip(cases.items(), times, strict=True):
        measured = f"{seconds:.2f} s against {usual:.2f} s: {seconds / usual:.2f}x"
        yield name, measured, f"{most}x", seconds / usual <= most


def rough(_: Path) -> Rows:
    points = np.linspace(0, 1, 50)
    root = np.linalg.cholesky(np.exp(-np.abs(points[:, None] - points) / 0.1))
    curves = np.random.default_rng(0).normal(size=(MILLION, 50)) @ root.T
    yield from _against_baseline("Rough curves", curves, {"bulk": 7, "none": 12})
    scores, directions = curves[:, :20].astype("f4"), np.ones((1000, 20), "f4")
    fpca, sweep = race(
        functools.partial(rivals.fpca_alone, curves, 20),
        functools.partial(rivals.projection_alone, scores, directions),
    )
    text = f"FPCA by NumPy {fpca:.2f} s, a sweep by BLAS in float32 {sweep:.2f} s"
    yield "... the floor, with four sweeps", f"{text}: {fpca + 4 * sweep:.2f} s", "", None


def wild_value(_: Path) -> Rows:
    """One value of 1e3 to 1e20, with the default J: that is 6 wherever the rank allows it."""
    curves = inliers(MILLION).copy()
    usual = functools.partial(rhd_dask.analyze, inliers(MILLION))
    times = {}
    for power in range(3, 21):
        curves[5, 7] = 10.0**power
        times[power] = race(lambda: rhd_dask.analyze(curves), usual, rounds=3)
    worst = max(times, key=lambda power: times[power][0] / times[power][1])
    seconds, normal = times[worst]
    yield (
        "One value of 1e3 to 1e20, the worst power of ten",
        f"1e{worst}: {seconds:.2f} s against {normal:.2f} s: {seconds / normal:.2f}x",
        "2x",
        seconds / normal <= 2,
    )


def peers(_: Path) -> Rows:
    for name, n in [("fdars", 2000), ("fdars", 20_000), ("data-depth", 2000)]:
        curves = inliers(n)
        scores = np.ascontiguousarray(analysis(curves)().scores.values.T)
        depth, data = (
            (rivals.fdars_depth, curves) if name == "fdars" else (rivals.data_depth, scores)
        )
        theirs = once(functools.partial(depth, data, 1000))[0]
        (mine,) = race(analysis(curves), rounds=3)
        measured = f"{theirs:.2f} s; `analyze` {mine:.2f} s: {theirs / mine:.0f}x"
        yield f"`{name}` (a related depth, not the RHD), n = {n:,}", measured, "", None


CASES = {
    case.__name__: case
    for case in (counting, end_to_end, small, auto_factor, harder, rough, wild_value, peers)
}
