"""From curves and options to a plan of tasks, and its description."""

import math
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from rhd_dask.api.sources import Shaped, Source, shape_sample
from rhd_dask.curves.shaping import Curves
from rhd_dask.errors import InputError
from rhd_dask.options import (
    ANALYSIS_OPTIONS,
    MethodOptions,
    PreparationOptions,
    split_options,
)
from rhd_dask.results.layout import (
    COMPONENT,
)
from rhd_dask.stages.matrix import Matrix, RowView
from rhd_dask.stages.packed import float_type
from rhd_dask.stages.pipeline import PAPER_RULE_UP_TO
from rhd_dask.stages.plan import Resources, make_plan
from rhd_dask.stages.regroup import most_scratch_bytes, require_room
from rhd_dask.stages.scratch import free_space


def describe_plan(source: Source, resources: Resources, sees_disks: bool, **options: Any) -> str:
    """What ``analyze`` would do with these resources. Refuses what it would refuse at once.

    ``sees_disks`` is false where the workers, and so their scratch space, are yet to be started.
    """
    method, reading, preparation = split_options(options, *ANALYSIS_OPTIONS)
    shaped = shape_sample(source, reading, preparation, rehearse=True)
    curves = shaped.curves
    n_components, n_directions = upper_limits(curves, method, None)
    matrix = planned_matrix(curves, n_components, n_directions, resources)
    plan = matrix.plan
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
        f"{format_bytes(resources.memory_per_thread)} for each of {resources.threads} threads\n"
        f"Scratch     {_scratch(_views(shaped, matrix), sees_disks)}"
    )


def _scratch(views: list[RowView], sees_disks: bool) -> str:
    """The room that the copies take. The first view is of the input, and a second of its series."""
    needed = sum(most_scratch_bytes(view.cutting) for view in views if view.cutting)
    if not needed:
        return "none"
    text = f"up to {format_bytes(needed)}, less for land and constant cells"
    free, where = free_space() if sees_disks else (None, "")
    if free is None:
        return f"{text}, shared among the workers' local directories"
    if views[0].cutting:
        require_room(views[0].array, views[0].cutting)
    return f"{text}; {format_bytes(free)} free in {where}"


def trials_for(
    source: Source, shaped: Shaped, matrix: Matrix, preparation: PreparationOptions, rule: str
) -> list[str]:
    """The trials that compile the kernels of a run. ``shaped`` may be a rehearsal."""
    stored, trials = float_type(source.array.dtype).name, [trial_of_scores(matrix)]
    if any(view.cutting for view in _views(shaped, matrix)):
        trials.append(f"copy-{stored}")
    if preparation.anomalies or preparation.monthly:
        trials.append(f"seasons-{stored}")
    if rule == "auto":
        rule = "paper" if shaped.curves.shape[0] <= PAPER_RULE_UP_TO else "bulk"
    return [*trials, "counting", rule]


def trial_of_scores(matrix: Matrix) -> str:
    return f"{'wide' if matrix.plan.transposed else 'tall'}-{float_type(matrix.array.dtype).name}"


def _views(shaped: Shaped, matrix: Matrix) -> list[RowView]:
    """How the input is cut into stripes: for the preparation, and then for the stages."""
    last = matrix.by_points if matrix.plan.transposed else matrix.by_curves
    return [shaped.view, last] if shaped.view else [last]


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
    chunk_bytes = curves.storage.chunk_bytes
    plan = make_plan(shape or curves.shape, n_components, n_directions, chunk_bytes, resources)
    return Matrix(array, len(curves.dims), plan, curves.storage, curves.rows, curves.columns)
