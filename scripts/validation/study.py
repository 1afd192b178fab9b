"""What the studies share: repeating, tables and figures."""

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import rhd_dask

LEVELS = [0.5, 0.7, 0.9, 0.95]
KINDS = ["magnitude", "jump", "peak", "wiggle", "nondifferentiable", "linear", "quadratic", "cubic"]
COLOURS = ["#0072B2", "#009E73", "#E69F00", "#D55E00"]


@dataclass(frozen=True)
class Setting:
    effort: float
    figures: Path
    pool: Executor

    def repeat(self, times: int, trial: Callable[..., Any], *args: Any) -> np.ndarray:
        """``trial(*args, seed)`` for the seeds from 0 on."""
        seeds = range(max(round(times * self.effort), 2))
        work = functools.partial(trial, *args)
        return np.array(list(self.pool.map(work, seeds, chunksize=len(seeds) // 20 + 1)))

    def save(self, figure: Figure, name: str) -> str:
        self.figures.mkdir(exist_ok=True)
        figure.savefig(self.figures / f"{name}.png", dpi=90, metadata={"Software": None})
        return f"![{name}](figures/{name}.png)"


def sample(n: int, seed: int, **options: Any) -> xr.Dataset:
    return rhd_dask.simulate(n, seed=seed, **options).compute()


def table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def use_one_thread() -> None:
    """Keep a process of the pool to one core."""
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
