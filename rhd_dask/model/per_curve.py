"""From what the stages keep for each block to the result's variables for each curve."""

import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.detect.flags import Flags
from rhd_dask.engine.tasks import Lazy, task, within_reader
from rhd_dask.fpca.kernels.blocks import Block
from rhd_dask.fpca.score_blocks import BlockResiduals, ScoreBlocks
from rhd_dask.model.model import Model
from rhd_dask.model.summary_curves import Examples


@dataclass(frozen=True)
class PerCurve:
    """For each result variable, one array per block of curves, with the rows on its last axis."""

    parts: dict[str, list[Lazy[np.ndarray]]]
    sizes: list[int]
    tallies: np.ndarray  # curves of each status
    examples: Examples
    whole: dict[str, np.ndarray] = field(default_factory=dict)  # further variables, not in blocks


class Depths(NamedTuple):
    """For each block, (levels, slots) counts, and which of them were refined."""

    counts: list[Lazy[np.ndarray]]
    marks: list[Lazy[np.ndarray]] | None


def per_curve_of(
    model: Model,
    scored: ScoreBlocks,
    depths: Depths,
    ranks: list[Lazy[np.ndarray]],
    block_flags: list[Lazy[Flags]],
    examples: Examples,
) -> PerCurve:
    """Turn values per slot, at levels in rising order, into the result's variables per curve."""
    level_rank, blocks = model.directions.accepted.level_rank, scored.blocks

    def from_slots(values: list[Lazy[np.ndarray]], fill: float) -> list[Lazy[np.ndarray]]:
        return [
            within_reader(task(_to_rows, *pair, level_rank, fill))
            for pair in zip(blocks, values, strict=True)
        ]

    kinds = [within_reader(task(_field, flags, "kind", level_rank)) for flags in block_flags]
    parts: dict[str, list[Lazy[np.ndarray]]] = {
        "depth": [task(_depth, part, model.basis.n_used) for part in from_slots(depths.counts, -1)],
        "depth_rank": [task(operator.getitem, part, (0, level_rank)) for part in ranks],
        "depth_order": [task(operator.getitem, part, (1, level_rank)) for part in ranks],
        "outlier": [task(np.not_equal, kind, 0) for kind in kinds],
        "outlier_kind": kinds,
        "outlyingness": [task(_field, flags, "outlyingness", level_rank) for flags in block_flags],
        "status": [task(getattr, residuals, "status") for residuals in scored.residuals],
        "scores": [task(Block.row_scores, block) for block in blocks],
        "residual": [
            task(_field, residuals, "residual", np.s_[:, 0]) for residuals in scored.residuals
        ],
        "residual_peak": [
            task(_field, residuals, "residual", np.s_[:, 1]) for residuals in scored.residuals
        ],
    }
    if depths.marks is not None:
        parts["refined"] = from_slots(depths.marks, False)
    for name in model.detector.per_curve:
        parts[name] = [task(_field, flags, name, level_rank) for flags in block_flags]
    # These are cheap, so the task that gathers or writes some curves makes all their variables.
    parts = {name: [*map(within_reader, own)] for name, own in parts.items()}
    return PerCurve(parts, scored.sizes, scored.tallies.sum(axis=0), examples)


def _depth(counts: np.ndarray, n: int) -> np.ndarray:
    depth = counts / n
    depth[:, counts[0] < 0] = np.nan
    return depth


def _field(holder: Flags | BlockResiduals, name: str, where: Any) -> np.ndarray:
    return getattr(holder, name)[where]


def _to_rows(block: Block, values: np.ndarray, level_rank: np.ndarray, fill: float) -> np.ndarray:
    return block.per_row(values[level_rank], fill)
