"""Which curves are neighbours, on a grid or in time, and the regions that some of them form."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.areas import cell_areas, on_sphere
from rhd_dask.curves.axes import Axes, Positions, holds_dates
from rhd_dask.curves.calendars import days_since_1970

_MAX_STEP_RATIO = 1.6  # labels more than this many steps apart are not neighbours
_OFFSETS = [(0, 1), (1, -1), (1, 0), (1, 1)]  # with their opposites, the eight cells around one


class Regions(NamedTuple):
    """Connected groups of curves, numbered by descending weight."""

    number: np.ndarray  # per curve: its region, from 0
    peak: np.ndarray  # per region: the index, among the given rows, of its most outlying curve
    share: np.ndarray  # per curve: its fraction of the total area; 1 if there are no areas


def joining_dims(curves: xr.DataArray, axes: Axes) -> list[str]:
    """The dimensions along which curves have neighbours: a grid's, else time, else a mesh's."""
    horizontal = axes.horizontal_dims(curves) if axes.positions(curves) else []
    times = [d for d in ("year", axes.time) if d in curves.dims and d in curves.coords]
    times = [d for d in times if holds_dates(curves[d]) or curves[d].dtype.kind in "fiu"]
    if len(horizontal) == 2 or not times:
        return horizontal
    return [str(times[0])]


def find_regions(
    curves: xr.DataArray, axes: Axes, rows: np.ndarray, outlyingness: np.ndarray
) -> Regions:
    """Group ``rows``, ascending flat indices into ``curves``, into connected regions.

    ``curves`` has one value per curve. Cells that share an edge or a corner are neighbours. A
    region's weight is the sum of outlyingness times area.
    """
    dims = joining_dims(curves, axes)
    where = dict(zip(curves.dims, np.unravel_index(rows, curves.shape), strict=True))
    pairs = []
    for moved, is_neighbour in _neighbour_candidates(
        curves, axes, dims, [where[dim] for dim in dims]
    ):
        there = where | dict(zip(dims, moved, strict=True))
        others = np.ravel_multi_index([there[dim] for dim in curves.dims], curves.shape, "clip")
        places = rows.searchsorted(others).clip(max=len(rows) - 1)
        (own,) = np.nonzero(is_neighbour & (rows[places] == others))
        pairs.append([own, places[own]])
    group, share = _connected_components(len(rows), np.hstack(pairs)), np.ones(len(rows))
    if (areas := _areas(curves, axes, dims)) is not None:
        share = areas.values[tuple(where[dim] for dim in areas.dims)] / np.nansum(areas.values)
    weights = np.bincount(group, np.nan_to_num(share) * outlyingness)
    number = np.argsort(np.argsort(-weights, kind="stable"))[group]
    order = np.lexsort((-outlyingness, number))
    return Regions(number, order[np.unique(number[order], return_index=True)[1]], share)


def _areas(curves: xr.DataArray, axes: Axes, dims: list[str]) -> xr.Variable | None:
    areas = cell_areas(curves, axes) if dims == axes.horizontal_dims(curves) else None
    return areas if areas is not None and {*areas.dims} <= {*curves.dims} else None


def _connected_components(n: int, pairs: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(n, n))
    return csgraph.connected_components(links, directed=False)[1]


_Candidates = tuple[list[np.ndarray], np.ndarray]
"""For each curve the indices of another, and whether that is its neighbour."""


def _neighbour_candidates(
    curves: xr.DataArray, axes: Axes, dims: list[str], at: list[np.ndarray]
) -> list[_Candidates]:
    positions = axes.positions(curves)
    if positions is None or dims != axes.horizontal_dims(curves):
        time = curves[dims[0]]
        later = _adjacent_indices(
            days_since_1970(time) if holds_dates(time) else time.values, False
        )[1][at[0]]
        return [([later], later >= 0)]
    if len(dims) == 1:
        return _mesh_neighbours(_centres(positions, dims), at[0])
    if positions.latitude.ndim > 1 or positions.longitude.ndim > 1:
        return _curvilinear_neighbours(_centres(positions, dims), *at)
    by_dim = {c.dims[0]: _adjacent_indices(c.values, c is positions.longitude) for c in positions}
    moved = [[by_dim[d][s][k] for d, s, k in zip(dims, step, at, strict=True)] for step in _OFFSETS]
    return [(each, (each[0] >= 0) & (each[1] >= 0)) for each in moved]


def _adjacent_indices(labels: np.ndarray, is_longitude: bool) -> dict[int, np.ndarray]:
    """For the offsets -1, 0 and 1: the index of each label's neighbour there; -1 if none."""
    values = labels.astype(float) % 360 if is_longitude else labels.astype(float)
    order = np.argsort(values, kind="stable")
    gaps = np.diff(values[order], append=values.min() + 360 if is_longitude else np.inf)
    beside = np.minimum(np.roll(gaps, 1), np.roll(gaps, -1))
    is_joined = np.isfinite(gaps) & (
        gaps <= _MAX_STEP_RATIO * np.maximum(beside, np.quantile(gaps, 0.5, method="lower"))
    )
    earlier, later = np.full((2, len(values)), -1)
    one, two = order[is_joined], np.roll(order, -1)[is_joined]
    later[one], earlier[two] = two, one
    return {-1: earlier, 0: np.arange(len(values)), 1: later}


def _centres(positions: Positions, dims: list[str]) -> np.ndarray:
    return on_sphere(*(c.transpose(*dims).values for c in xr.broadcast(*positions)))


def _curvilinear_neighbours(
    centres: np.ndarray, row: np.ndarray, column: np.ndarray
) -> list[_Candidates]:
    """Neighbours by index; and on the rim, those across a seam or a tripolar grid's fold."""
    from scipy.spatial import KDTree

    shape = centres.shape[:2]
    moved = [[row + down, column + right] for down, right in _OFFSETS]
    moves = [([r, c], (r < shape[0]) & (c >= 0) & (c < shape[1])) for r, c in moved]
    is_rim = np.isfinite(centres[..., 0])
    is_rim[1:-1, 1:-1] = False
    rim, on_rim = np.nonzero(is_rim), is_rim[row, column]
    if on_rim.any():
        own = np.nan_to_num(centres[row, column])
        inward = [
            np.where(k > 0, k - 1, min(1, n - 1)) for k, n in zip((row, column), shape, strict=True)
        ]
        diagonal = np.linalg.norm(centres[*inward] - own, axis=1)
        distances, nearest = KDTree(centres[rim]).query(own, [*range(1, min(len(rim[0]), 12) + 1)])
        for distance, k in zip(distances.T, nearest.T, strict=True):
            is_across = (
                np.maximum(abs(rim[0][k] - row), abs(rim[1][k] - column)) > np.min(shape) / 2
            )
            is_near = distance <= 1.1 * diagonal
            moves.append(
                ([rim[0][k], rim[1][k]], on_rim & is_near & (is_across | (distance < diagonal / 2)))
            )
    return moves


def _mesh_neighbours(centres: np.ndarray, cell: np.ndarray) -> list[_Candidates]:
    """Of the eight nearest cells or stations, those not much farther than the nearest two."""
    from scipy.spatial import KDTree

    centres = np.nan_to_num(centres)
    distances, nearest = KDTree(centres).query(centres[cell], 9)
    is_near = (
        np.isfinite(distances)
        & (distances <= _MAX_STEP_RATIO * distances[:, 2:3])
        & (distances < 0.2)
    )
    return [([k], near) for k, near in zip(nearest.T, is_near.T, strict=True)]
