"""The depth median: the mean of the deepest curves. Only the stripes that hold one are read."""

import operator

import numpy as np

from rhd_dask.kernels.packing import Block
from rhd_dask.stages.depth.ranks import CountRange
from rhd_dask.stages.fpca.scores import Scored
from rhd_dask.stages.stripes import Stripes, as_rows
from rhd_dask.stages.tasks import Lazy, fetch, keep, reduce_tree, task


def depth_median(
    curves: Stripes, scored: Scored, counts: list[Lazy], spread: CountRange
) -> np.ndarray:
    """(levels, p). At points that the curves lack, it is not finite."""
    greatest = spread.most.max(axis=1)
    holders = np.flatnonzero((spread.most == greatest[:, None]).any(axis=0)).tolist()
    starts, block_starts = np.array(curves.starts), np.cumsum([0, *scored.sizes])
    deepest = keep(
        [
            task(_deepest, scored.blocks[k], counts[k], greatest, starts - block_starts[k])
            for k in holders
        ]
    )
    parts = [
        task(_add_up, curves.parts[stripe], curves.width, task(operator.getitem, masks, stripe))
        for masks, stripes in zip(deepest, fetch([task(list, d) for d in deepest]), strict=True)
        for stripe in stripes
    ]
    totals = fetch([reduce_tree(sum, parts)])[0]
    return totals[:, :-1] / totals[:, -1:]


def _deepest(
    block: Block, counts: np.ndarray, greatest: np.ndarray, starts: np.ndarray
) -> dict[int, np.ndarray]:
    """For each stripe that holds a deepest curve, a mask (levels, rows) of them."""
    mask = block.per_row(counts == greatest[:, None], False)
    stripes = np.unique(np.searchsorted(starts, np.flatnonzero(mask.any(axis=0)), "right") - 1)
    return {k: mask[:, starts[k] : starts[k + 1]].copy() for k in stripes.tolist()}


def _add_up(part: np.ndarray, width: int, masks: np.ndarray) -> np.ndarray:
    """Per level, the sum of the chosen curves followed by their number."""
    curves = part.reshape(-1, width)
    return np.array(
        [np.append(as_rows(curves[m], width).sum(axis=0, dtype=float), m.sum()) for m in masks]
    )
