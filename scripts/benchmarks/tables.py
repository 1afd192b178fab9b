"""Reading tables, against ``pandas.read_csv``; and the cost of estimating gaps."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

import rhd_dask
from benchmarks.in_process import Rows, inliers, race
from rhd_dask.io.opening import open_curves
from rhd_dask.options import InputOptions


def wide(n: int, p: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    values = np.where(rng.random((n, p)) < 0.001, np.nan, rng.normal(size=(n, p)).round(4))
    ids = pd.Index([f"s{k}" for k in range(n)], name="id")
    return pd.DataFrame(values, ids, range(p)).reset_index()


def long(n: int, p: int) -> pd.DataFrame:
    frame = wide(n, p).set_index("id")
    frame.columns = pd.date_range("2000", periods=p, name="date")
    return frame.stack().rename("value").reset_index()


def series(n: int) -> pd.DataFrame:
    times = pd.date_range("2000", periods=n, freq="min")
    return pd.DataFrame({"timestamp": times, "load": np.random.default_rng(0).random(n).round(4)})


def tables(folder: Path) -> Rows:
    path = folder / "table.csv"
    for name, make in [
        ("200,000 rows of 50 values", lambda: wide(200_000, 50)),
        ("100 rows of 25,000 values", lambda: wide(100, 25_000)),
        ("100 rows of 100,000 values", lambda: wide(100, 100_000)),
        ("3,650,000 rows of id, date and value", lambda: long(10_000, 365)),
        ("one series of 1,000,000 times", lambda: series(10**6)),
    ]:
        make().to_csv(path, index=False)
        ours, theirs = race(
            functools.partial(open_curves, path, InputOptions()),
            functools.partial(pd.read_csv, path),
            rounds=3,
        )
        measured = f"{ours:.2f} s, {ours / theirs:.1f}x `pandas.read_csv`"
        if (dates := pd.read_csv(path, nrows=0).columns.intersection(["date", "timestamp"])).size:
            (dated,) = race(functools.partial(pd.read_csv, path, parse_dates=[*dates]), rounds=3)
            measured += f"; {ours / dated:.1f}x with its `parse_dates`"
        yield f"Reading a CSV file, {name}", measured, "at most 3x", ours <= 3 * theirs
    path.unlink()


def gaps(_: Path) -> Rows:
    whole = inliers(10**6)
    gappy = np.where(np.random.default_rng(0).random(whole.shape) < 0.3, np.nan, whole)
    estimated, plain = race(
        lambda: rhd_dask.analyze(gappy, n_components=6, gaps="estimate"),
        lambda: rhd_dask.analyze(whole, n_components=6),
        rounds=2,
    )
    measured = f"{estimated:.1f} s, {estimated / plain:.1f}x the complete curves"
    yield "Estimating gaps, n = 1,000,000 with 30% missing", measured, "", None


CASES = {"tables": tables, "gaps": gaps}
