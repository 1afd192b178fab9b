"""From curves and options to a plan of tasks, and its description."""

from dataclasses import dataclass, replace

import numpy as np
from dask.utils import format_bytes

from rhd_dask.curves.curves import Curves, Workload
from rhd_dask.curves.shaping import warn_pooled_levels
from rhd_dask.depth.directions import planned_directions
from rhd_dask.detect.rules import choose_rule
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.records import float_type
from rhd_dask.engine.regroup import most_scratch_bytes, require_room
from rhd_dask.engine.scratch import free_space
from rhd_dask.engine.tasks import run_context
from rhd_dask.engine.view import RowView
from rhd_dask.errors import InputError
from rhd_dask.log import log
from rhd_dask.options import (
    MethodOptions,
    PreparationOptions,
)
from rhd_dask.prepare.new_maps import is_map
from rhd_dask.prepare.step import Step, fit_steps
from rhd_dask.prepare.steps import gap_steps, shaping_steps

_ANY_CLIENT_BYTES = 2**28  # so little is not worth the import that finds the limit


@dataclass(frozen=True, eq=False)
class Analysis:
    """An input with its options, checked as far as that can be done without reading values."""

    opened: Curves
    preparation: PreparationOptions
    method: MethodOptions
    directions: np.ndarray | None  # (M, J) unit vectors to use in place of a draw
    # After the steps that give the curves their shape: a dry run, unless the data is in memory.
    steps: list[Step]
    preview: Curves

    @classmethod
    def of(
        cls,
        opened: Curves,
        preparation: PreparationOptions,
        method: MethodOptions,
        directions: np.ndarray | None = None,
    ) -> "Analysis":
        """Work out the shape of the curves. Raises ``InputError`` where the options do not fit."""
        with run_context(opened.data.size):
            trial = replace(opened, dry_run=bool(opened.data.chunks))
            steps, preview = fit_steps(shaping_steps(preparation), trial)
            if len(opened.along) != 1:
                warn_pooled_levels(preview)
            analysis = cls(opened, preparation, method, directions, steps, preview)
            if preview.dry_run:
                _, preview = fit_steps(gap_steps(preparation, analysis.workload), preview)
        return replace(analysis, preview=preview)

    @property
    def workload(self) -> Workload:
        """The most components and the most directions that the run can come to."""
        (n, p), given = self.preview.shape, self.directions
        asked = self.method.n_components if given is None else given.shape[1]
        if asked is not None and n > 2 and asked > min(n - 1, p):
            raise InputError(
                f"{asked:,} components were asked for, but {n:,} curves of {p:,} points have rank "
                f"{min(n - 1, p):,} at most. Ask for fewer."
            )
        n_directions = planned_directions(self.method) if given is None else len(given)
        return Workload(asked or min(20, n, p), n_directions)


def scratch_needed(prepared: Curves, matrix: Matrix, sees_disks: bool) -> str:
    """The room that the scratch copies take, in words. Raises where the disk is too small."""
    views = _views(prepared, matrix)
    needed = sum(most_scratch_bytes(view.striping) for view in views if view.striping)
    if not needed:
        return "none"
    text = f"up to {format_bytes(needed)}, less for land and constant cells"
    free, where = free_space() if sees_disks else (None, "")
    if free is None:
        return f"{text}, shared among the workers' local directories"
    if views[0].striping:
        require_room(views[0].array, views[0].striping)
    return f"{text}; {format_bytes(free)} free in {where}"


def warn_of_client_memory(plan: Plan) -> None:
    """Warn before anything is read. It is no refusal, since fewer components may be kept."""
    if plan.client_bytes < _ANY_CLIENT_BYTES:
        return
    from distributed.system import MEMORY_LIMIT  # of the machine, container or batch job

    if plan.client_bytes > MEMORY_LIMIT:
        log.warning(
            "The result of curves so long may take %s in this process, which can have %s. Ask for "
            "fewer components, choose a box, or start the run on a larger machine.",
            format_bytes(plan.client_bytes),
            format_bytes(MEMORY_LIMIT),
        )


def warm_ups_for(analysis: Analysis, matrix: Matrix) -> list[str]:
    """The names of the warm-ups that compile the kernels of a fit."""
    dtype, names = float_type(analysis.opened.data.dtype).name, [warm_up_of_scores(matrix)]
    if any(view.striping for view in _views(analysis.preview, matrix)):
        names.append(f"copy-{dtype}")
    if analysis.preparation.anomalies or analysis.preparation.monthly:
        names.append(f"seasons-{dtype}")
    if analysis.preparation.gaps == "estimate":
        names.append(f"gaps-{dtype}")
    preview = analysis.preview
    if preview.axes.time in preview.dims and is_map(preview.grid, preview.axes):
        names.append(warm_up_of_sketches(matrix))
    if analysis.method.refine:
        names.append("refining")
    # How many curves are complete is not known yet; a wrong guess only compiles a kernel later.
    rule = choose_rule(analysis.method, analysis.preview.shape[0])
    return [*names, "counting", warm_up_of_rule(rule, matrix)]


def warm_up_of_rule(rule: str, matrix: Matrix) -> str:
    """The name of the warm-up that compiles the kernels of an outlier rule."""
    return f"bulk-{float_type(matrix.array.dtype).name}" if rule == "bulk" else rule


def warm_up_of_scores(matrix: Matrix) -> str:
    """The name of the warm-up that compiles the kernels of the FPCA and the scores."""
    return f"{'wide' if matrix.plan.transposed else 'tall'}-{float_type(matrix.array.dtype).name}"


def warm_up_of_sketches(matrix: Matrix) -> str:
    """The name of the warm-up that compiles the kernel that sketches maps."""
    return f"sketch-{float_type(matrix.array.dtype).name}"


def _views(prepared: Curves, matrix: Matrix) -> list[RowView]:
    """How the input is cut into stripes: for the preparation, and then for the stages."""
    return [*prepared.provenance.views, matrix.view]
