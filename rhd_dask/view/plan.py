"""What a run would do, in a few lines of text."""

import math

from dask.utils import format_bytes

from rhd_dask.curves.weights import weights_origin
from rhd_dask.engine.resources import Resources
from rhd_dask.model.planning import Analysis, scratch_needed
from rhd_dask.prepare.gap_model import FIT_BYTES
from rhd_dask.view.summary import extent, reading_lines


def describe_plan(analysis: Analysis, resources: Resources, *, sees_disks: bool) -> str:
    """Say what the run would do with these resources, or refuse what it would refuse at once.

    ``sees_disks`` is false where the workers, and so their scratch space, are yet to be started.
    """
    curves, (n_components, n_directions, _) = analysis.preview, analysis.workload
    matrix = analysis.workload.matrix(curves, resources)
    plan = matrix.plan
    n, p = curves.shape
    n_blocks, n_spans = math.ceil(n / plan.block_rows), len(plan.spans(n_directions))
    task_bytes = max(plan.task_bytes, FIT_BYTES if analysis.preparation.gaps == "estimate" else 0)
    side = "points" if plan.transposed else "curves"
    on_client = (
        f"; up to {format_bytes(plan.client_bytes)} on the client" if plan.transposed else ""
    )
    read = "".join(f"{line}\n" for line in reading_lines(curves.provenance.notes))
    return (
        f"{read}Curves      {n:,} ({', '.join(curves.dims)}) of {p:,} points "
        f"({', '.join(curves.along)}), {curves.data.dtype}, {format_bytes(curves.data.nbytes)}\n"
        f"Points      along {extent(curves.grid)}\n"
        f"Weights     {weights_origin(curves.grid, curves.axes)}\n"
        f"Solver      {plan.solver} SVD over stripes of {side}, about "
        f"{format_bytes(plan.stripe_bytes)} each; up to {n_components} components\n"
        f"Tiles       {n_spans} x {n_blocks}, each up to {math.ceil(n_directions / n_spans):,} "
        f"directions x {math.ceil(n / n_blocks):,} curves\n"
        f"Memory      up to {format_bytes(task_bytes)} per task, of "
        f"{format_bytes(resources.memory_per_thread)} for each of {resources.threads} threads"
        f"{on_client}\n"
        f"Scratch     {scratch_needed(analysis.preview, matrix, sees_disks)}"
    )
