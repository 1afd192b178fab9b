"""What the rules have in common: their output, the fence distance and the kinds of outlier."""

import enum
from dataclasses import dataclass

import numpy as np

from rhd_dask.depth.directions import AcceptedDirections, Directions
from rhd_dask.detect.kernels.boxplots import excess
from rhd_dask.detect.kernels.distances import axis_distances
from rhd_dask.engine.kernels.intrinsics import LANES
from rhd_dask.engine.kernels.projection import project
from rhd_dask.engine.kernels.vectors import in_groups, padded
from rhd_dask.engine.storing import Stored
from rhd_dask.fpca.kernels.blocks import Block, build_block


class OutlierKind(enum.IntEnum):
    """Why a curve was flagged. The values are stored in results."""

    NONE = 0
    MAGNITUDE = 1  # mostly along the leading component
    SHAPE = 2  # in its mix of the other components, or in its texture
    RESIDUAL = 3  # a pattern outside the J components


@dataclass(frozen=True, eq=False)
class Flags:
    """What a rule finds in a block. Each array is (levels, rows), with the levels rising."""

    outlyingness: np.ndarray
    kind: np.ndarray
    p_value: np.ndarray | None = None
    decisive_test: np.ndarray | None = None  # the test that explains it; -1 for none
    decisive_variable: np.ndarray | None = None  # the variable of that test; -1 for the whole curve

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in vars(self).values() if array is not None)


@dataclass(frozen=True, eq=False)
class Boxplots:
    """The boxplot of the projections on each direction of ``AcceptedDirections``."""

    quartiles: np.ndarray  # (2, directions)
    resolution: float  # differences below this are rounding; it stands in for an IQR of zero

    @property
    def per_iqr(self) -> np.ndarray:
        return 1 / np.maximum(self.quartiles[1] - self.quartiles[0], self.resolution)

    def distance(self, block: Block, directions: AcceptedDirections) -> np.ndarray:
        """(levels, slots): how many IQRs beyond the box a curve lies, on its worst direction."""
        out = [np.zeros(len(block.multiplicity))]
        for level in range(directions.n_levels):
            new = directions.level == level
            low, high = self.quartiles[:, new]
            out.append(
                excess(block, directions.vectors[new], low, high, self.per_iqr[new], out[-1])
            )
        return np.array(out[1:])

    def of_scores(self, scores: np.ndarray, directions: AcceptedDirections) -> np.ndarray:
        """The ``distance`` of (k, J) scores, as (levels, k)."""
        block = build_block(scores, np.abs(directions.vectors).mean(axis=0))
        return block.per_row(self.distance(block, directions), np.nan)

    def worst_direction(
        self, scores: np.ndarray, directions: AcceptedDirections, level: int
    ) -> tuple[float, np.ndarray]:
        """One curve's ``distance``, and the direction that gives it, turned towards the curve."""
        in_level = directions.level <= level
        values = project(scores[:, None], directions.vectors[in_level])[:, 0]
        first, third = self.quartiles[:, in_level]
        beyond = np.maximum(values - third, first - values) * self.per_iqr[in_level]
        worst = beyond.argmax()
        side = np.copysign(1, 2 * values[worst] - (first + third)[worst])
        return beyond[worst], directions.vectors[worst] * side

    def save(self, directions: Directions) -> dict[str, np.ndarray]:
        return {
            "lower_quartile": per_draw(self.quartiles[0], directions, np.nan),
            "upper_quartile": per_draw(self.quartiles[1], directions, np.nan),
            "resolution": np.array(self.resolution),
        }

    @classmethod
    def load(cls, stored: Stored, directions: Directions) -> "Boxplots":
        quartiles = np.array([stored.read("lower_quartile"), stored.read("upper_quartile")])
        return cls(quartiles[:, directions.accepted.draw_index], float(stored.read("resolution")))


def per_draw(values: np.ndarray, directions: Directions, fill: float) -> np.ndarray:
    """Values of the accepted directions, on the last axis, placed among all that were drawn."""
    out = np.full((*values.shape[:-1], len(directions.drawn)), fill, values.dtype)
    out[..., directions.accepted.draw_index] = values
    return out


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """A centre and principal axes in the space of the scores."""

    centre: np.ndarray  # (J,)
    axes: np.ndarray  # (J, J) rows, the longest first, each divided by its standard deviation

    @classmethod
    def of_sample(cls, eigenvalues: np.ndarray) -> "Ellipsoid":
        """That of the whole sample, outliers included."""
        return cls(np.zeros(len(eigenvalues)), np.diag(eigenvalues**-0.5))

    def standardize(self, scores: np.ndarray) -> np.ndarray:
        """(J, k) from (k, J) scores. Equal rows give equal bits."""
        return project((scores - self.centre).T, self.axes)

    def distances(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per curve, the distance along the leading axis and Mahalanobis' distance."""
        along, whole = self.slot_distances(in_groups(padded(scores), LANES))[:, : len(scores)]
        return along, whole

    def slot_distances(self, slot_scores: np.ndarray) -> np.ndarray:
        """The same two distances, as (2, slots), for a block's ``slot_scores``."""
        return axis_distances(slot_scores, self.centre, self.axes)

    def kind_of(self, scores: np.ndarray) -> OutlierKind:
        """Whether one curve's (J,) scores depart in magnitude or in shape."""
        return OutlierKind(magnitude_or_shape(*self.distances(scores[None]))[0])

    def save(self) -> dict[str, np.ndarray]:
        return {"score_centre": self.centre, "score_axes": self.axes}

    @classmethod
    def load(cls, stored: Stored) -> "Ellipsoid":
        return cls(stored.read("score_centre"), stored.read("score_axes"))


def magnitude_or_shape(along: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Magnitude where the leading axis makes up half the squared distance or more, else shape."""
    return np.where(
        along >= np.sqrt(0.5) * whole, np.int8(OutlierKind.MAGNITUDE), np.int8(OutlierKind.SHAPE)
    )


def among_common(block: Block, common: np.ndarray) -> np.ndarray:
    """Which rows of a block have one of the (k, J) ``common`` scores."""
    marked = np.zeros(len(block.multiplicity), bool)
    for scores in common:
        slots = np.flatnonzero(block.slot_scores[:, 0] == scores[0])
        marked[slots] |= (block.at(slots) == scores).all(axis=1)
    return block.per_row(marked, False)


DETAILS = "rule_details"
"""The attribute with a rule's single numbers, as one JSON text, which costs a store no files."""
