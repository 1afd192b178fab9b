"""Curves to scores: one pass over the data that leaves packed blocks on the workers."""

import enum
import itertools
from dataclasses import dataclass

import numpy as np

from rhd_dask.errors import InputError
from rhd_dask.kernels.packing import Block, pack
from rhd_dask.kernels.scores import SEGMENT, score_curves
from rhd_dask.stages.fpca.basis import Basis
from rhd_dask.stages.stripes import Stripes, as_rows
from rhd_dask.stages.tasks import Lazy, fetch, keep, shared, task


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


def compute_scores(curves: Stripes, basis: Basis, block_rows: int) -> Scored:
    """Read the curves once."""
    return pack_scores(score_stripes(curves, basis), curves.sizes, basis.eigenvalues, block_rows)


def score_stripes(curves: Stripes, basis: Basis) -> list[Lazy]:
    """Per stripe: scores (rows, J), residuals (rows, 2) and status."""
    frame = shared(_frame(basis))
    return [task(_score, part, curves.width, frame) for part in curves.parts]


def restore_scores(stored: Stripes, basis: Basis, block_rows: int) -> Scored:
    """Pack the (n, J) scores of an earlier run."""
    parts = [task(_restore, part, stored.width) for part in stored.parts]
    return pack_scores(parts, stored.sizes, basis.eigenvalues, block_rows)


def _restore(part: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    scores = as_rows(part, width)
    status = np.where(np.isnan(scores[:, 0]), Status.ALL_MISSING, Status.USED).astype(np.int8)
    return scores, np.zeros((len(scores), 2)), status


def pack_scores(
    parts: list[Lazy], sizes: list[int], eigenvalues: np.ndarray, block_rows: int
) -> Scored:
    """Group parts, each (scores, residual, status), into blocks of about ``block_rows``."""
    middles = np.cumsum(sizes) - np.array(sizes) / 2
    group = middles // (sum(sizes) / np.ceil(sum(sizes) / block_rows))
    edges = [0, *(np.flatnonzero(np.diff(group)) + 1), len(parts)]
    groups = [parts[first:last] for first, last in itertools.pairwise(edges)]
    importance = np.sqrt(eigenvalues / eigenvalues[0])
    blocks = [task(_pack, group, importance) for group in groups]
    return Scored.of(keep(blocks + [task(_rows, group) for group in groups]))


def _frame(basis: Basis) -> tuple[np.ndarray, ...]:
    columns = np.flatnonzero(basis.weights > 0).astype(np.uint32)
    functions = np.ascontiguousarray(basis.eigenfunctions[:, columns].T)
    weights = basis.weights[columns]
    padded = np.pad(functions * weights[:, None], ((0, -len(columns) % SEGMENT), (0, 0)))
    loadings = padded.reshape(-1, SEGMENT, functions.shape[1]).transpose(0, 2, 1).copy()
    return columns, basis.mean[columns], weights, basis.scales[columns], loadings, functions


def _score(part: np.ndarray, width: int, frame: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    scores, residual, missing = score_curves(as_rows(part, width), *frame)
    if not (np.isfinite(residual[:, 0]) | (missing > 0)).all():
        raise InputError(
            "The curves hold values too large to square. Declare them as fill values, or rescale."
        )
    status = np.full(len(scores), Status.USED, np.int8)
    status[missing > 0] = Status.HAS_GAPS
    status[missing == len(frame[0])] = Status.ALL_MISSING
    return scores, residual, status


def _pack(parts: list[tuple[np.ndarray, ...]], importance: np.ndarray) -> Block:
    return pack(np.concatenate([part[0] for part in parts]), importance)


def _rows(parts: list[tuple[np.ndarray, ...]]) -> Rows:
    return Rows(*(np.concatenate([part[k] for part in parts]) for k in (2, 1)))


def _tally(rows: Rows) -> np.ndarray:
    return np.bincount(rows.status, minlength=len(Status))


def _pick(block: Block, rows: Rows, among_used: np.ndarray, start: int) -> tuple[np.ndarray, ...]:
    picked = np.flatnonzero(block.slot >= 0)[among_used]
    return picked + start, block.at(block.slot[picked]), rows.residual[picked]
