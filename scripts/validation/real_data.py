"""The paper's three data sets. They are read from ../shared/data, beside the checkout."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import rhd_dask
from validation.study import Setting, table

DATA = Path(__file__).parents[3] / "shared/data"
LEVELS = [0.4, 0.6, 0.8, 0.95]


@functools.cache
def flies() -> pd.DataFrame:
    return pd.read_csv(DATA / "medfly25.csv").pivot(index="ID", columns="Days", values="nEggs")


def medfly_subset(seed: int) -> list[float]:
    """Variance explained, lambda at u = 0.95, and the outliers at each level."""
    curves = flies().sample(200, random_state=seed)
    result = rhd_dask.analyze(curves, n_components=8, quantile_levels=LEVELS, factor=3.5, seed=seed)
    share = 100 * float(result.explained_variance_ratio.sum())
    return [share, float(result.regularization[-1]), *result.outlier.sum("ID").values]


def medfly(setting: Setting) -> str:
    names = [
        "Variance explained, %",
        "Lambda at u = 0.95",
        *(f"Outliers at u = {u}" for u in LEVELS),
    ]
    found = np.quantile(
        setting.repeat(200, medfly_subset), [0.025, 0.5, 0.975], axis=0, method="nearest"
    ).T
    rows = [
        [name, f"{middle:.3g} ({low:.3g} to {high:.3g})", printed]
        for name, (low, middle, high), printed in zip(
            names, found, [87.61, 0.0507, 0, 0, 0, 3], strict=True
        )
    ]
    return table(["200 flies, J = 8, f = 3.5", "Median (central 95%) of subsets", "Paper"], rows)


def nino_years() -> pd.DataFrame:
    months = pd.read_csv(DATA / "nino_indices.txt", sep=r"\s+", skiprows=1)
    return months.pivot(index="YR", columns="MON", values="NINO1+2").dropna()


def _flagged(curves: pd.DataFrame) -> str:
    def names(factor: float | str) -> list[str]:
        result = rhd_dask.analyze(curves, n_components=6, quantile_levels=LEVELS, factor=factor)
        flags: xr.DataArray = result.outlier
        return [", ".join(map(str, curves.index[level.values])) or "none" for level in flags]

    return table(
        ["J = 6", "f = 2.5", "f = 3.5"],
        zip((f"u = {u}" for u in LEVELS), names(2.5), names(3.5), strict=True),
    )


def population(_: Setting) -> str:
    return _flagged(pd.read_csv(DATA / "world_population.csv", index_col=0).rename(columns=int))


def nino(_: Setting) -> str:
    return _flagged(nino_years())


def or_skip(study: Callable[[Setting], str]) -> Callable[[Setting], str]:
    return study if DATA.exists() else lambda _: "Skipped: ../shared/data is absent."


STUDIES = {study.__name__: or_skip(study) for study in (medfly, population, nino)}
