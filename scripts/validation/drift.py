"""The level and the power of the drift test."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

import rhd_dask
from validation import generators
from validation.real_data import DATA
from validation.study import Setting, sample, table

BATCH_DAYS = [1, 7, 30, 90, 365]
CHANGES = [
    "No change",
    "Tilt of ±0.25",
    "Tilt of ±0.5",
    "Shape 1.5 times as strong",
    "Wiggle of 0.5",
]


def p_values(model: str, n: int, m: int, n_changes: int, seed: int) -> list[float]:
    data = sample(n + m, seed, model=model)
    curves, t = data.curves.values, data.time.values
    result = rhd_dask.analyze(curves[:n], n_components=6, factor=3, seed=seed)
    new = curves[n:]
    level = new.mean(axis=1, keepdims=True)
    batches = [
        new,
        new + 0.25 * (2 * t - 1),
        new + 0.5 * (2 * t - 1),
        level + 1.5 * (new - level),
        new + 0.5 * np.sin(10 * np.pi * t),
    ]
    return [rhd_dask.drift_test(result, batch).p_value.item() for batch in batches[:n_changes]]


def same_sample_again(seed: int) -> list[float]:
    """The batch that was drawn with a sample of 2,000, and four more against that sample."""
    curves = sample(2500, seed).curves.values
    result = rhd_dask.analyze(curves[:2000], n_components=6, factor=3, seed=seed)
    new = np.vstack([curves[2000:], sample(2000, 10**6 + seed).curves.values])
    return by_batch(result, rhd_dask.score(result, new), 500)[:, 0].tolist()


def by_batch(result: xr.Dataset, scored: xr.Dataset, size: int, **form: Any) -> np.ndarray:
    """The (batches, levels) p-values of consecutive batches; of 40 at most, spread evenly."""
    (dim,) = scored.status.dims
    starts = range(0, scored.sizes[dim] - size + 1, size)
    scored = scored[["depth", "p_value", "scores", "residual", "directions", "regularization"]]
    batches = (scored.isel({dim: slice(k, k + size)}) for k in starts[:: -(-len(starts) // 40)])
    return np.array([rhd_dask.drift_test(result, batch, **form).p_value for batch in batches])


def drift(setting: Setting) -> str:
    rows = []
    for case in [("paper", 50, 50), ("paper", 200, 100), ("rough", 200, 100), ("paper", 2000, 500)]:
        if case[1] < 2000:
            rejected = setting.repeat(1000, p_values, *case, 1) < 0.05
        else:
            rejected = setting.repeat(4000, same_sample_again) < 0.05
        power = (setting.repeat(100, p_values, *case, len(CHANGES)) < 0.05).mean(axis=0)[1:]
        level = f"{rejected.mean():.1%} ± {rejected.mean(axis=1).std() / len(rejected) ** 0.5:.1%}"
        name = "{}, {:,} stored, {} new".format(*case)
        rows.append([name, level, *(f"{share:.0%}" for share in power)])
    each = ", ".join(f"{share:.1%}" for share in rejected.mean(axis=0))
    return f"{table(['Rejected at 5%', *CHANGES], rows)}\n\nThe last row's five batches: {each}."


def _rejected(result: xr.Dataset, scored: xr.Dataset, size: int, serial: bool = True) -> float:
    return np.mean(by_batch(result, scored, size, serial=serial) < 0.05)


def on_days(n_years: int, correlation: float, anomalies: bool, seed: int) -> list[float]:
    """Shares of batches rejected in the three years after a sample."""
    maps = generators.daily_maps(n_years + 3, correlation, seed)[:, :12, :20]
    is_new = maps.time.dt.year > 2000 + n_years
    result = rhd_dask.analyze(maps[~is_new], along=["lat", "lon"], anomalies=anomalies)
    same, warmer = (rhd_dask.score(result, maps[is_new] + change) for change in (0, 0.25))
    levels = [_rejected(result, same, size) for size in BATCH_DAYS]
    return [*levels, _rejected(result, same, 30, False), _rejected(result, warmer, 30)]


def drift_on_days(setting: Setting) -> str:
    rows = []
    for case in itertools.product((3, 10), (0, 0.93), (False, True)):
        name = f"{case[0]} years, correlation {case[1]}{', anomalies' * case[2]}"
        rows.append([name, *(f"{s:.1%}" for s in setting.repeat(30, on_days, *case).mean(axis=0))])
    sizes = [f"{size} day{'s' * (size > 1)}" for size in BATCH_DAYS]
    return table(["Rejected at 5%", *sizes, "30, independent form", "30, 0.25 K warmer"], rows)


def both_sides(model: str, n: int, m: int, seed: int) -> list[float]:
    """Two-sided p-values: of ordinary curves, narrower ones, wider ones, and the sample's mean."""
    if model == "CESM":
        members = xr.load_dataarray(DATA / "ensembles/cesm_le_sst.nc").values.T
        curves = np.random.default_rng(seed).permutation(members)
    else:
        curves = sample(n + m, seed, model=model).curves.values
    result, mean = rhd_dask.analyze(curves[:n], n_directions=300), curves[:n].mean(axis=0)
    batches = [mean + scale * (curves[n:] - mean) for scale in (1, 0.7, 1.5)] + [mean[None]]
    tests = (rhd_dask.drift_test(result, batch, alternative="two-sided") for batch in batches)
    return [test.p_value.item() for test in tests]


def two_sided(setting: Setting) -> str:
    rows = []
    cases = [("CESM", 33, 1), ("CESM", 29, 5), ("paper", 30, 300), ("paper", 200, 100)]
    for case in [*cases, ("rough", 200, 100)]:
        rejected = (setting.repeat(200, both_sides, *case) < 0.05).mean(axis=0)
        rows.append(["{}, {} stored, {} new".format(*case), *(f"{s:.0%}" for s in rejected)])
    changes = "No change", "Spread 0.7 times", "Spread 1.5 times", "The sample's mean alone"
    return table(["Rejected at 5%", *changes], rows)


STUDIES = {"drift": drift, "drift_on_days": drift_on_days, "two_sided": two_sided}
