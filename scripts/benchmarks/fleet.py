"""A made-up fleet of meters in long, partitioned Parquet, folded into days."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.commands import SAME_MEMORY
from benchmarks.in_process import Rows
from benchmarks.processes import run

METERS, DAYS, POINTS = 100_000, 100, 48
_MONDAY = np.datetime64("2024-04-01")
_BLOCK = 500  # meters that share a seed, so that both partitionings get the same readings


def readings(block: int, days: range) -> np.ndarray:
    """kWh as (meters, days, points). Each meter has its size, its two peaks and its weekend."""
    habits = np.random.default_rng([0, block]).normal(size=(6, _BLOCK, 1)).astype(np.float32)
    size, morning, evening, morning_use, evening_use, lie_in = habits
    hours = np.arange(POINTS, dtype=np.float32) / 2
    weekday, weekend = (
        np.exp(0.7 * size - 2)
        * (
            1
            + np.exp(0.5 * morning_use - ((hours - 7 - morning - later) / 1.5) ** 2)
            + 2 * np.exp(0.5 * evening_use - ((hours - 19 - evening) / 2.5) ** 2)
        )
        for later in (0, 2 + lie_in / 2)
    )
    out = np.empty((_BLOCK, len(days), POINTS))
    for k, day in enumerate(days):
        noise = np.random.default_rng([1, block, day]).standard_normal((_BLOCK, POINTS + 1), "f4")
        usual = weekend if day % 7 >= 5 else weekday
        out[:, k] = usual * np.exp(0.15 * noise[:, :1] + 0.25 * noise[:, 1:])
    return out.round(3)


def _times(days: range) -> np.ndarray:
    steps = np.arange(days.start * POINTS, days.stop * POINTS)
    return (_MONDAY + steps * np.timedelta64(30, "m")).astype("M8[us]")


def _name(meter: int) -> str:
    return f"M{meter:06}"


def _write(folder: Path, **columns: object) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), folder / "part-0.parquet")


def _by_date(root: Path, n_meters: int) -> None:
    names = pa.array(map(_name, range(n_meters))).take(np.repeat(np.arange(n_meters), POINTS))
    for day in range(DAYS):
        days, blocks = range(day, day + 1), range(-(-n_meters // _BLOCK))
        kwh = np.concatenate([readings(block, days) for block in blocks])[:n_meters].ravel()
        time = np.tile(_times(days), n_meters)
        _write(root / f"date={_MONDAY + day}", meter=names, time=time, kwh=kwh)


def _by_meter(root: Path, n_meters: int) -> None:
    time = pa.array(_times(range(DAYS)))
    for first in range(0, n_meters, _BLOCK):
        block = readings(first // _BLOCK, range(DAYS))[: n_meters - first]
        for meter, kwh in enumerate(block, first):
            _write(root / f"meter={_name(meter)}", time=time, kwh=kwh.ravel())


PARTITIONS: dict[str, Callable[[Path, int], None]] = {"date": _by_date, "meter": _by_meter}


def data_set(folder: Path, key: str, n_meters: int) -> Path:
    """The fleet, with a folder KEY=VALUE for each date or meter. It is written once."""
    path = folder / f"fleet-{n_meters}-by-{key}"
    if not path.exists():
        PARTITIONS[key](path.with_suffix(".new"), n_meters)
        path.with_suffix(".new").rename(path)
    return path


def fleet(folder: Path, n_meters: int = METERS) -> Rows:
    flags = "--fold", "day"
    run(data_set(folder, "date", _BLOCK), *flags, "--by", "meter")  # fills the compiler's cache
    for key in PARTITIONS:
        source = data_set(folder, key, n_meters)
        pooled, grouped = run(source, *flags), run(source, *flags, "--by", "meter")
        case = f"{n_meters:,} meters x {DAYS} days x {POINTS}, long Parquet by {key}"
        yield case, f"{pooled} ({pooled.stages})", SAME_MEMORY, pooled.fits
        ratio = grouped.seconds / pooled.seconds
        measured = f"{grouped}; {ratio:.2f}x ({grouped.stages})"
        yield "The same, `--by meter`", measured, "the same memory; 2x", grouped.fits and ratio <= 2


CASES = {"fleet": fleet}
