"""The curves' scores, as packed blocks on the workers."""

import enum
import itertools
from dataclasses import dataclass

import numpy as np

from rhd_dask.kernels.packing import Block, pack
from rhd_dask.stages.fpca.basis import Basis
from rhd_dask.stages.fpca.scoring import ScoredRows, score_matrix
from rhd_dask.stages.matrix import Matrix
from rhd_dask.stages.stripes import Stripe, Stripes
from rhd_dask.stages.tasks import Lazy, fetch, keep, task


class Status(enum.IntEnum):
    """Whether a curve was used, or why not. The values are stored in results."""

    USED = 0
    ALL_MISSING = 1
    HAS_GAPS = 2
    CONSTANT = 3
    UNCHANGED = 4  # in monitoring: an earlier run has scored it

    @property
    def tally_name(self) -> str:
        """The attribute of a result that counts such curves."""
        return f"n_{self.name.lower()}"


@dataclass(frozen=True, eq=False)
class Rows:
    """What is known of each curve of a block besides its scores."""

    status: np.ndarray
    residual: np.ndarray  # (rows, 2) the norm and the peak of the part beyond the J components

    def __sizeof__(self) -> int:
        return self.status.nbytes + self.residual.nbytes


@dataclass(frozen=True)
class Scored:
    """Consecutive blocks of curves, held by the workers."""

    blocks: list[Lazy]  # of Block
    rows: list[Lazy]  # of Rows
    tallies: np.ndarray  # (blocks, statuses) curves of each status

    @classmethod
    def of(cls, parts: list[Lazy]) -> "Scored":
        """From the blocks followed by their rows."""
        blocks, rows = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        return cls(blocks, rows, np.array(fetch([task(_tally, part) for part in rows])))

    @property
    def parts(self) -> list[Lazy]:
        return self.blocks + self.rows

    @property
    def sizes(self) -> list[int]:
        return self.tallies.sum(axis=1).tolist()

    @property
    def n_used(self) -> int:
        return int(self.tallies[:, Status.USED].sum())

    def sample(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Scores (k, J) and residuals (k, 2) of ``size`` used curves, or all, in random order.

        The pick depends on the number of used curves alone, not on the blocks.
        """
        _, scores, residual = self._picked(size)
        return scores, residual

    def sample_rows(self, size: int) -> np.ndarray:
        """The rows of the same pick."""
        return self._picked(size)[0]

    def _picked(self, size: int) -> list[np.ndarray]:
        picks = np.random.default_rng(0).choice(self.n_used, min(size, self.n_used), replace=False)
        order = np.argsort(picks)
        used = np.cumsum([0, *self.tallies[:, Status.USED]])
        groups = np.split(picks[order], np.searchsorted(picks[order], used[1:-1]))
        starts = np.cumsum([0, *self.sizes])
        found = fetch(
            [
                task(_pick, self.blocks[k], self.rows[k], group - used[k], starts[k])
                for k, group in enumerate(groups)
            ]
        )
        back = np.argsort(order)
        return [np.concatenate(part)[back] for part in zip(*found, strict=True)]


def compute_scores(matrix: Matrix, basis: Basis) -> Scored:
    return pack_scores(*score_matrix(matrix, basis), basis.eigenvalues, matrix.plan.block_rows)


def restore_scores(stored: Stripes, basis: Basis, block_rows: int) -> Scored:
    """Pack the (n, J) scores of an earlier run."""
    return pack_scores(stored.map(_restore), stored.sizes, basis.eigenvalues, block_rows)


def _restore(stripe: Stripe) -> ScoredRows:
    scores = stripe.rows(stripe.start, stripe.stop)
    return ScoredRows(scores, np.zeros((len(scores), 2)), np.isnan(scores[:, 0]))


def pack_scores(
    parts: list[Lazy], sizes: list[int], eigenvalues: np.ndarray, block_rows: int
) -> Scored:
    """Group parts, each of ``ScoredRows``, into blocks of about ``block_rows``."""
    middles = np.cumsum(sizes) - np.array(sizes) / 2
    group = middles // (sum(sizes) / np.ceil(sum(sizes) / block_rows))
    edges = [0, *(np.flatnonzero(np.diff(group)) + 1), len(parts)]
    groups = [parts[first:last] for first, last in itertools.pairwise(edges)]
    importance = np.sqrt(eigenvalues / eigenvalues[0])
    blocks = [task(_pack, group, importance) for group in groups]
    return Scored.of(keep(blocks + [task(_rows, group) for group in groups]))


def _pack(parts: list[ScoredRows], importance: np.ndarray) -> Block:
    return pack(np.concatenate([part.scores for part in parts]), importance)


def _rows(parts: list[ScoredRows]) -> Rows:
    missing = np.concatenate([part.share_missing for part in parts])
    status = np.full(len(missing), Status.USED, np.int8)
    status[missing > 0] = Status.HAS_GAPS
    status[missing == 1] = Status.ALL_MISSING
    return Rows(status, np.concatenate([part.residual for part in parts]))


def _tally(rows: Rows) -> np.ndarray:
    return np.bincount(rows.status, minlength=len(Status))


def _pick(block: Block, rows: Rows, among_used: np.ndarray, start: int) -> tuple[np.ndarray, ...]:
    picked = np.flatnonzero(block.slot >= 0)[among_used]
    return picked + start, block.at(block.slot[picked]), rows.residual[picked]
