"""A few hundred numbers for each map, by which any two maps can be compared without their values.

They are the mean and the roughness of each tile, the mean of each row, the values at a few probe
cells, and the number of missing cells. A tile or row that lacks a cell has no value.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rhd_dask.engine.point_tables import table_parts
from rhd_dask.engine.reduction import Panel, Reduction
from rhd_dask.sequence.kernels.sums import add_to_features

_MOST_TILES, _MOST_ROWS, _LEAST_SIDE = 192, 180, 4
_MOST_VALUES = 2**22  # of one kind of feature in the sample's sketches, which the client holds
PROBE_RUNS, _RUN_LENGTH = 3, 8  # in runs, so that their climatology lies in few chunks


class Features(NamedTuple):
    """The parts of some sketches. The last axis enumerates the maps."""

    means: np.ndarray  # (layers, tiles down, tiles across, maps)
    roughness: np.ndarray  # the same: the root mean square of the second differences in a row
    rows: np.ndarray  # (layers, rows, maps)
    probes: np.ndarray  # (probes, maps)
    missing: np.ndarray  # (maps,)


class Tiling(NamedTuple):
    """How the sample's grid is cut up. It is stored with the model."""

    shape: tuple[int, int, int]  # layers, such as variables or depths; rows; columns
    tile: tuple[int, int]  # its rows and columns
    rows_pooled: int
    probes: list[int]  # flat positions
    panel_points: int  # a second difference that spans two such panels is left out

    @classmethod
    def of(
        cls, shape: tuple[int, int, int], variance: np.ndarray, n_maps: int, panel_points: int
    ) -> "Tiling":
        """The tiling for so many maps, with probes where the flat ``variance`` lies."""
        layers, height, width = shape
        if layers > _MOST_TILES:
            shape = layers, height, width = 1, layers * height, width
        room = max(_MOST_VALUES // n_maps, 1)
        cells = math.ceil(height * width / max(min(_MOST_TILES, room) // layers, 1))
        down = min(max(math.ceil(math.sqrt(cells)), _LEAST_SIDE), height)
        across = max(math.ceil(cells / down), _LEAST_SIDE if height > 1 else 1)
        pooled = math.ceil(height / max(min(_MOST_ROWS, room) // layers, 1))
        varying = np.flatnonzero(variance > 0)
        shares = np.cumsum(variance[varying]) / variance[varying].sum()
        firsts = np.searchsorted(shares, (np.arange(PROBE_RUNS) + 0.5) / PROBE_RUNS)
        probes = np.unique(varying.take(firsts[:, None] + np.arange(_RUN_LENGTH), mode="wrap"))
        return cls(shape, (down, across), pooled, probes.tolist(), panel_points)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the ``Features`` of one map."""
        layers, height, width = self.shape
        tiles = layers, -(-height // self.tile[0]), -(-width // self.tile[1])
        return [tiles, tiles, (layers, -(-height // self.rows_pooled)), (len(self.probes),), ()]

    @property
    def starts(self) -> np.ndarray:
        """Where each of the ``Features`` begins in a sketch, and then its length."""
        return np.cumsum([0, *map(math.prod, self.shapes)])

    def split(self, sketches: np.ndarray) -> Features:
        """Views of (features, maps) sketches."""
        parts = zip(np.split(sketches, self.starts[1:-1]), self.shapes, strict=True)
        return Features(*(part.reshape(*shape, sketches.shape[1]) for part, shape in parts))


@dataclass(frozen=True, eq=False)
class Sketcher:
    """A tiling on the points as they lie now, which may be another order than the fit's."""

    tiling: Tiling
    point: np.ndarray  # the flat position of each in the fit
    used: np.ndarray

    def reduction(self) -> Reduction:
        """Its result is the (features, maps) sketches, in float32."""
        slots, n_features = self._slots, int(self.tiling.starts[-1])
        return Reduction(
            "points",
            _panel_sums,
            _added,
            self._finished,
            args=(n_features,),
            panel_size=self.tiling.panel_points,
            table=partial(table_parts, [slots]),
        )

    @property
    def probe_points(self) -> np.ndarray:
        """Where the probes lie among the points."""
        found = np.flatnonzero(np.isin(self.point, self.tiling.probes))
        return found[np.argsort(self.point[found])]

    @cached_property
    def _slots(self) -> np.ndarray:
        """(4, points): the mean, roughness, row and probe that a point adds to; -1 for none."""
        tiling, point, used = self.tiling, self.point, self.used
        layer, row, column = np.unravel_index(point, tiling.shape)
        (_, down, across), starts = tiling.shapes[0], tiling.starts
        tile = (layer * down + row // tiling.tile[0]) * across + column // tiling.tile[1]
        follows = (np.abs(np.diff(point)) == 1) & (np.diff(row) == 0) & (np.diff(layer) == 0)
        follows &= used[1:] & used[:-1]
        slots = np.full((4, len(point)), -1, np.int16)
        slots[0] = tile
        slots[1, 2:] = np.where(follows[1:] & follows[:-1], starts[1] + tile[1:-1], -1)
        slots[1, :: tiling.panel_points] = slots[1, 1 :: tiling.panel_points] = -1
        slots[2] = starts[2] + layer * tiling.shapes[2][1] + row // tiling.rows_pooled
        slots[3, self.probe_points] = starts[3] + np.arange(len(tiling.probes))
        slots[:, ~used] = -1
        return slots

    def _finished(self, total: "_Sums | np.ndarray") -> np.ndarray:
        sums, slots = np.asarray(total), self._slots
        counts = np.bincount(slots[slots >= 0], minlength=len(sums))
        counts[-1] = 1
        with np.errstate(invalid="ignore", over="ignore"):
            sums /= counts[:, None]
            roughness = self.tiling.split(sums).roughness
            np.sqrt(roughness, out=roughness)
            sketches = sums.astype(np.float32)
        sketches[np.isinf(sketches)] = np.nan
        return sketches


@dataclass(frozen=True, eq=False)
class _Sums:
    """The sums of those features that some points add to. A panel reaches few of them."""

    features: np.ndarray  # rising
    sums: np.ndarray  # (those features, maps)
    n_features: int

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        whole = np.zeros((self.n_features, self.sums.shape[1]))
        whole[self.features] = self.sums
        return whole

    def __sizeof__(self) -> int:
        return self.sums.nbytes


def _panel_sums(panel: Panel, n_features: int) -> _Sums:
    slots = panel.table
    is_reached = np.zeros(n_features, bool)
    is_reached[slots] = is_reached[-1] = True  # the last counts the missing values
    features = is_reached.nonzero()[0]
    sums = np.zeros((len(features), len(panel.values)))
    add_to_features(panel.values.T, np.where(slots < 0, -1, features.searchsorted(slots)), (sums,))
    return _Sums(features, sums, n_features)


def _added(one: _Sums, other: _Sums) -> _Sums:
    is_reached = np.zeros(one.n_features, bool)
    is_reached[one.features] = is_reached[other.features] = True
    features = is_reached.nonzero()[0]
    sums = np.zeros((len(features), one.sums.shape[1]))
    sums[features.searchsorted(one.features)] = one.sums
    with np.errstate(invalid="ignore"):
        sums[features.searchsorted(other.features)] += other.sums
    return _Sums(features, sums, one.n_features)
