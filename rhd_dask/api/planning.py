"""From curves and options to a plan of tasks, and its description."""

import math
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from rhd_dask.api.sources import Source, shape_sample
from rhd_dask.curves.shaping import Curves
from rhd_dask.errors import InputError
from rhd_dask.options import (
    ANALYSIS_OPTIONS,
    MethodOptions,
    split_options,
)
from rhd_dask.results.layout import (
    COMPONENT,
)
from rhd_dask.stages.plan import Resources, make_plan
from rhd_dask.stages.stripes import Matrix


def describe_plan(source: Source, resources: Resources, **options: Any) -> str:
    """What ``analyze`` would do with these resources. Refuses what it would refuse at once."""
    method, reading, preparation = split_options(options, *ANALYSIS_OPTIONS)
    curves = shape_sample(source, reading, preparation, rehearse=True).curves
    n_components, n_directions = upper_limits(curves, method, None)
    plan = planned_matrix(curves, n_components, n_directions, resources).plan
    n, p = curves.shape
    n_blocks, n_spans = math.ceil(n / plan.block_rows), len(plan.spans(n_directions))
    side = "points" if plan.transposed else "curves"
    return (
        f"Curves      {n:,} ({', '.join(curves.dims)}) of {p:,} points ({', '.join(curves.along)})"
        f", {curves.data.dtype}, {format_bytes(curves.data.nbytes)}\n"
        f"Solver      {plan.solver} SVD over stripes of {side}, about "
        f"{format_bytes(plan.stripe_bytes)} each; up to {n_components} components\n"
        f"Tiles       {n_spans} x {n_blocks}, each up to {math.ceil(n_directions / n_spans):,} "
        f"directions x {math.ceil(n / n_blocks):,} curves\n"
        f"Memory      up to {format_bytes(plan.task_bytes)} per task, of "
        f"{format_bytes(resources.memory_per_thread)} for each of {resources.threads} threads"
    )


def matrix_for(sample: xr.Dataset, curves: Curves) -> Matrix:
    """New curves, with a plan that suits them and the sample."""
    n_directions, n_components = (sample.sizes[dim] for dim in ("direction", COMPONENT))
    shape = max(curves.shape[0], sample["status"].size), curves.shape[1]
    return planned_matrix(curves, n_components, n_directions, Resources.available(), shape)


def upper_limits(
    curves: Curves, method: MethodOptions, given: np.ndarray | None
) -> tuple[int, int]:
    """The most components and directions that a run can come to."""
    n, p = curves.shape
    asked = method.n_components if given is None else given.shape[1]
    if asked is not None and n > 2 and asked > min(n - 1, p):
        raise InputError(
            f"{asked:,} components were asked for, but {n:,} curves of {p:,} points have rank "
            f"{min(n - 1, p):,} at most. Ask for fewer."
        )
    return asked or min(20, n, p), method.n_directions if given is None else len(given)


def planned_matrix(
    curves: Curves,
    n_components: int,
    n_directions: int,
    resources: Resources,
    shape: tuple[int, int] | None = None,
) -> Matrix:
    array = curves.data.data
    chunk_bytes = math.prod(array.chunksize) * array.dtype.itemsize if curves.data.chunks else 0
    plan = make_plan(shape or curves.shape, n_components, n_directions, chunk_bytes, resources)
    return Matrix(array, len(curves.dims), plan)
