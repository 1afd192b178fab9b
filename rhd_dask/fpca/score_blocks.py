"""The curves' scores, as blocks on the workers."""

import enum
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rhd_dask.engine.matrix import Excerpt, Matrix
from rhd_dask.engine.plan import Plan
from rhd_dask.engine.stripe import Stripe, Stripes
from rhd_dask.engine.tasks import Lazy, compute, literal, persist, task
from rhd_dask.fpca.basis import Basis
from rhd_dask.fpca.kernels.blocks import Block, build_block
from rhd_dask.fpca.scoring import Gauge, RowScores, kernel_basis, score_matrix, score_panel


class Status(enum.IntEnum):
    """Whether a curve was used, or why not. The values are stored in results."""

    USED = 0
    ALL_MISSING = 1
    HAS_GAPS = 2
    CONSTANT = 3
    UNCHANGED = 4  # in monitoring: an earlier run has scored it

    @property
    def count_attr(self) -> str:
        """The attribute of a result that counts such curves."""
        return f"n_{self.name.lower()}"


@dataclass(frozen=True, eq=False)
class BlockResiduals:
    """The status and the residual of each curve of a block."""

    status: np.ndarray
    residual: np.ndarray  # (rows, 2) the norm and the peak of the part beyond the J components

    def __sizeof__(self) -> int:
        return self.status.nbytes + self.residual.nbytes


class Subsample(NamedTuple):
    """Some of the used curves."""

    rows: np.ndarray  # (k,) among all curves
    scores: np.ndarray  # (k, J)
    residual: np.ndarray  # (k, 2)

    def take(self, which: np.ndarray) -> "Subsample":
        """A selection of them."""
        return Subsample(*(array[which] for array in self))


@dataclass(frozen=True)
class ScoreBlocks:
    """Consecutive blocks of curves, held by the workers."""

    blocks: list[Lazy[Block]]
    residuals: list[Lazy[BlockResiduals]]
    tallies: np.ndarray  # (blocks, statuses) curves of each status
    measured: list[Lazy[np.ndarray]] | None = None  # for each block, by a ``Gauge``

    @classmethod
    def of(cls, parts: list[Lazy[Any]]) -> "ScoreBlocks":
        """Gather persisted ``parts``: the blocks, and then their residuals."""
        blocks, residuals = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        return cls(blocks, residuals, np.array(compute([task(_tally, part) for part in residuals])))

    @property
    def parts(self) -> list[Lazy[Any]]:
        """The blocks and then their residuals, as a cache stores them."""
        return [*self.blocks, *self.residuals]

    @property
    def sizes(self) -> list[int]:
        return self.tallies.sum(axis=1).tolist()

    @property
    def n_used(self) -> int:
        return int(self.tallies[:, Status.USED].sum())

    def subsample(self, size: int) -> Subsample:
        """``size`` used curves, or all, in random order.

        The pick depends on the number of used curves alone, not on the blocks.
        """
        picks = np.random.default_rng(0).choice(self.n_used, min(size, self.n_used), replace=False)
        order = np.argsort(picks)
        used = np.cumsum([0, *self.tallies[:, Status.USED]])
        groups = np.split(picks[order], np.searchsorted(picks[order], used[1:-1]))
        starts = np.cumsum([0, *self.sizes])
        found = compute(
            [
                task(_pick, self.blocks[k], self.residuals[k], group - used[k], starts[k])
                for k, group in enumerate(groups)
            ]
        )
        back = np.argsort(order)
        return Subsample(*(np.concatenate(part)[back] for part in zip(*found, strict=True)))


def subsample_of(excerpt: Excerpt, basis: Basis) -> Subsample:
    """The used curves of an excerpt, with the bits that the whole sample's pass will give them."""
    (found,) = compute([task(score_panel, excerpt.curves, literal(kernel_basis(basis)))])
    every = Subsample(excerpt.index, found.scores, found.residual)
    return every.take(np.flatnonzero(found.share_missing == 0))


def compute_scores(
    matrix: Matrix, basis: Basis, gauge: Lazy[Gauge] | None = None, sums: np.ndarray | None = None
) -> ScoreBlocks:
    """Read the curves, and persist their scores as blocks."""
    parts, sizes = score_matrix(matrix, basis, gauge, sums)
    return build_blocks(parts, sizes, basis.eigenvalues, matrix.plan.block_rows, gauge is not None)


def restore_scores(stored: Stripes, basis: Basis, block_rows: int) -> ScoreBlocks:
    """Build blocks from the (n, J) scores of an earlier run."""
    return build_blocks(stored.map(_restore), stored.sizes, basis.eigenvalues, block_rows)


def blocks_of_scores(scores: np.ndarray, eigenvalues: np.ndarray, plan: Plan) -> ScoreBlocks:
    """Build blocks from (n, J) scores in memory."""
    rows = Matrix(scores, 1, plan).rows
    return build_blocks(rows.map(_restore), rows.sizes, eigenvalues, plan.block_rows)


def _restore(stripe: Stripe) -> RowScores:
    scores = stripe.rows(stripe.start, stripe.stop)
    return RowScores(scores, np.zeros((len(scores), 2)), np.isnan(scores[:, 0]))


def build_blocks(
    parts: list[Lazy[RowScores]],
    sizes: list[int],
    eigenvalues: np.ndarray,
    block_rows: int,
    are_measured: bool = False,
) -> ScoreBlocks:
    """Group parts, each of ``RowScores``, into blocks of about ``block_rows``."""
    middles = np.cumsum(sizes) - np.array(sizes) / 2
    group = middles // (sum(sizes) / np.ceil(sum(sizes) / block_rows))
    edges = [0, *(np.flatnonzero(np.diff(group)) + 1), len(parts)]
    groups = [parts[first:last] for first, last in itertools.pairwise(edges)]
    importance = np.sqrt(eigenvalues / eigenvalues[0])
    blocks = [task(_build_block, group, importance) for group in groups]
    residuals = [task(_residuals, group) for group in groups]
    measured = [task(_measured, group) for group in groups if are_measured]
    held: list[Lazy[Any]] = persist([*blocks, *residuals, *measured])
    scored = ScoreBlocks.of(held[: 2 * len(groups)])
    return replace(scored, measured=held[2 * len(groups) :] or None)


def _build_block(parts: list[RowScores], importance: np.ndarray) -> Block:
    return build_block(np.concatenate([part.scores for part in parts]), importance)


def _residuals(parts: list[RowScores]) -> BlockResiduals:
    missing = np.concatenate([part.share_missing for part in parts])
    status = np.full(len(missing), Status.USED, np.int8)
    status[missing > 0] = Status.HAS_GAPS
    status[missing == 1] = Status.ALL_MISSING
    return BlockResiduals(status, np.concatenate([part.residual for part in parts]))


def _measured(parts: list[RowScores]) -> np.ndarray:
    return np.hstack([part.measured for part in parts if part.measured is not None])


def _tally(residuals: BlockResiduals) -> np.ndarray:
    return np.bincount(residuals.status, minlength=len(Status))


def _pick(
    block: Block, residuals: BlockResiduals, among_used: np.ndarray, start: int
) -> tuple[np.ndarray, ...]:
    picked = np.flatnonzero(block.slot >= 0)[among_used]
    return picked + start, block.at(block.slot[picked]), residuals.residual[picked]
