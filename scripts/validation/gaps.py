"""Estimating gaps: real curves with values removed, against the same curves whole."""

import warnings
from typing import Any

import iris_sample_data
import numpy as np
import xarray as xr

import rhd_dask
from validation.real_data import DATA
from validation.study import Setting, table

REMOVED = 0.3
MAPS = {"along": ["latitude", "longitude"]}


def holes(shape: tuple[int, ...], run: int, seed: int) -> np.ndarray:
    """Runs along the first axis, which begin at other places in each series."""
    rng = np.random.default_rng(seed)
    long = np.repeat(rng.random((shape[0] // run + 2, *shape[1:])) < REMOVED, run, axis=0)
    steps = np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    return np.take_along_axis(long, steps + rng.integers(run, size=shape[1:]), 0)


def ostia() -> xr.DataArray:
    return xr.load_dataset(iris_sample_data.path + "/ostia_monthly.nc").surface_temperature


def trial(options: dict[str, Any], run: int, seed: int) -> list[float]:
    data = ostia()
    whole = rhd_dask.analyze(data, **options)
    result = rhd_dask.analyze(data.where(~holes(data.shape, run, seed)), gaps="estimate", **options)
    used, flagged = result.status.values == 0, whole.outlier.values[0]
    pairs = zip(whole.scores.values[:3], result.scores.values[:3], strict=True)
    correlations = [abs(np.corrcoef(one[used], other[used])[0, 1]) for one, other in pairs]
    flags = result.outlier.values[0]
    return [*correlations, flags[used & ~flagged].mean(), flags[flagged].sum(), flagged.sum()]


def unseen(name: str) -> list[list[float]]:
    """For each sample, the shares of whole and of gappy new curves that are flagged."""
    stored = np.load(DATA / "labelled" / name)
    curves = np.random.default_rng(0).permutation(stored["X"][stored["y"] == 0])[:4000]
    gappy, half = np.where(holes(curves.T.shape, 6, 0).T, np.nan, curves), len(curves) // 2
    few = np.where(np.arange(len(curves))[:, None] % 10, curves, gappy)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rhd_dask.DataWarning)
        samples = [rhd_dask.analyze(c[:half], gaps="estimate") for c in (curves, few, gappy)]
        return [
            [float(rhd_dask.score(sample, new[half:]).outlier.mean()) for new in (curves, gappy)]
            for sample in samples
        ]


def gaps(setting: Setting) -> str:
    rows = []
    for name, options in [
        ("Cells", {}),
        ("Cells, anomalies", {"anomalies": True}),
        ("Maps, anomalies", {"anomalies": True, **MAPS}),
    ]:
        for run, kind in ((1, "at random"), (6, "in runs of 6")):
            found = setting.repeat(5, trial, options, run)
            least, (rate, kept, flagged) = found[:, :3].min(axis=0), found[:, 3:].mean(axis=0)
            scores = ", ".join(f"{value:.3f}" for value in least)
            rows.append([f"{name}, {kind}", scores, f"{rate:.2%}", f"{kept:.0f} of {flagged:.0f}"])
    header = ["OSTIA, 30% removed", "Correlation of scores 1 to 3", "Clean, flagged", "Flags kept"]
    text = table(header, rows)
    if not (names := sorted(path.name for path in DATA.glob("labelled/*.npz"))):
        return text
    means = np.mean([*setting.pool.map(unseen, names)], axis=0)
    header = [f"New curves flagged, mean of {len(names)} sets", "Whole", "With 30% removed"]
    samples = ["No gaps in the sample", "Gaps in a tenth of it", "Gaps in all of it"]
    rows = [[name, *(f"{x:.1%}" for x in row)] for name, row in zip(samples, means, strict=True)]
    return f"{text}\n\n{table(header, rows)}"


STUDIES = {"gaps": gaps}
