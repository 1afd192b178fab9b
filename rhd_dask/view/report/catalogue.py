"""The labels and figures by which a page finds any curve, without its values.

A curve is known by its flat position. The labels are given along their dimensions, so they cover
every curve. The figures are of all curves with values, or of as many of the most outlying as fit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes, holds_dates
from rhd_dask.curves.curves import VARIABLE
from rhd_dask.curves.labels import COVARIATE, label_texts, position_text, with_positions
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.accessors import curve_dims, preparation_of
from rhd_dask.results.schema import LEVEL
from rhd_dask.results.selection import label_names
from rhd_dask.sequence.reasons import SuspectReason
from rhd_dask.view.drawing import strangeness
from rhd_dask.view.lines import year_text
from rhd_dask.view.report.packing import LONGEST_LABEL, exact

_FIGURES = {"outlyingness": "f4", "depth": "f4", "depth_rank": "u4", "outlier_kind": "u1"}
_BYTES, _MOST_LABELS = 1_700_000, 30_000


@dataclass(frozen=True, eq=False)
class Catalogue:
    """That of one result, at some of its levels."""

    result: xr.Dataset
    levels: np.ndarray
    wanted: np.ndarray  # positions that must have figures
    room: float

    def flat(self, name: str) -> np.ndarray:
        """A variable of the curves as (levels, curves), or as (curves,)."""
        array = self.result[name]
        if LEVEL not in array.dims:
            return array.transpose(*curve_dims(self.result)).values.ravel()
        array = array.isel({LEVEL: self.levels}).transpose(LEVEL, *curve_dims(self.result))
        return array.values.reshape(len(self.levels), -1)

    @cached_property
    def _status(self) -> np.ndarray:
        return self.flat("status")

    @cached_property
    def _outlyingness(self) -> np.ndarray:
        return self.flat("outlyingness")

    @cached_property
    def _each(self) -> xr.DataArray:
        return with_positions(self.result["status"], curve_dims(self.result))

    @cached_property
    def _is_regular(self) -> bool:
        positions = Axes.of(self._each).positions(self._each)
        is_flat = positions and positions.latitude.ndim == positions.longitude.ndim == 1
        return bool(positions and is_flat and positions.latitude.dims != positions.longitude.dims)

    @cached_property
    def _labels(self) -> list[xr.DataArray]:
        """The coordinates that name a curve. A grid's positions stand for its dimensions."""
        each, axes = self._each, Axes.of(self._each)
        horizontal = axes.horizontal_dims(each) if (positions := axes.positions(each)) else []
        labels = [each[name] for name in label_names(self.result) if not axes.is_position(name)]
        labels = [own for own in labels if COVARIATE not in own.attrs]
        if len(horizontal) == 2:
            labels = [own for own in labels if not {*own.dims} <= {*horizontal}]
        return [*(positions if positions and self._is_regular else ()), *labels]

    def _is_by_row(self, label: xr.DataArray) -> bool:
        is_long = label.size > _MOST_LABELS * self.room and _as_range(label) is None
        return label.ndim > 1 or is_long

    @cached_property
    def rows(self) -> np.ndarray:
        """The rising positions of the curves that get figures."""
        by_row = [own for own in self._labels if self._is_by_row(own)]
        has_places = Axes.of(self._each).positions(self._each) and not self._is_regular
        row_bytes = 13 * len(self.levels) + (13 if has_places else 7)
        row_bytes += 4 * ("peer_group" in self.result)
        row_bytes += sum(len(label_texts(own[:1])[0][:LONGEST_LABEL]) + 3 for own in by_row)
        most = max(int(_BYTES * self.room / row_bytes), len(self.wanted))
        rows = np.flatnonzero(self._status != Status.ALL_MISSING)
        if len(rows) <= most:
            return rows
        n_marks = np.logical_or.reduce(self.flat("outlier")).astype(int)
        if "suspect" in self.result:
            n_marks += self.flat("suspect")
        # A suspect map that was not judged has no outlyingness, and must keep its place.
        keys = strangeness(np.fmax.reduce(self._outlyingness, initial=-1), n_marks)
        keys[self.wanted] = np.inf
        return np.sort(rows[np.argpartition(-keys[rows], most)[:most]])

    def described(self, variables: np.ndarray | None) -> dict[str, Any]:
        """``variables`` has, for each curve, 1 + the place of the one that departs, or 0."""
        status, rows = self._status, self.rows
        others = np.delete(self._outlyingness, rows, axis=1)
        figures = {name: self.flat(name)[:, rows] for name in _FIGURES}
        described = {
            "size": status.size,
            "isWhole": len(rows) == int(np.sum(status != Status.ALL_MISSING)),
            "positions": exact(rows, "u4" if status.size < 2**32 else "f8"),
            "status": exact(status[rows], "u1"),
            "labels": [*map(self._label, self._labels)],
            "tags": self._tags(variables),
            "levels": [
                {name: exact(figures[name][k], dtype) for name, dtype in _FIGURES.items()}
                | {"beyond": float(np.fmax.reduce(others[k], initial=0).clip(max=1e300))}
                for k in range(len(self.levels))
            ],
        }
        if not self._is_regular and (positions := Axes.of(self._each).positions(self._each)):
            described["places"] = [exact(self._at_rows(own).values, "f4") for own in positions]
        return described

    def _at_rows(self, label: xr.DataArray) -> xr.DataArray:
        places = zip(self._each.dims, np.unravel_index(self.rows, self._each.shape), strict=True)
        at = {dim: xr.Variable("row", own) for dim, own in places if dim in label.dims}
        return xr.DataArray(label.variable.isel(at), name=label.name)

    def _label(self, label: xr.DataArray) -> dict[str, Any]:
        """One part of the curves' names."""
        name, steps = str(label.name), preparation_of(self.result)
        kind = "date" if holds_dates(label) else "other"
        kind = "year" if steps.fold == "year" and name == "year" else kind
        part: dict[str, Any] = {"prefix": f"{name}=" if kind == "other" else "", "kind": kind}
        if self._is_by_row(label):
            return part | {"texts": _texts(self._at_rows(label)), "byRow": True}
        later = self._each.shape[self._each.dims.index(label.dims[0]) + 1 :]
        part |= {"stride": int(np.prod(later)), "size": label.size}
        if Axes.of(self._each).is_position(name):
            k, degrees = int(label is self._labels[1]), label.values.tolist()
            texts = [position_text(own, own).split(", ")[k] for own in degrees]
            return part | {"prefix": "", "kind": "position", "texts": texts, "values": degrees}
        if kind == "year":
            years = label.values.tolist()
            return part | {
                "texts": [year_text(y, steps.first_month) for y in years],
                "values": years,
            }
        return part | ({"range": own} if (own := _as_range(label)) else {"texts": _texts(label)})

    def _tags(self, variables: np.ndarray | None) -> dict[str, Any]:
        """What else is known of a curve, as a code into some names."""
        tags = {}
        if variables is not None:
            tags["variable"] = variables[self.rows], ["", *label_texts(self.result[VARIABLE])]
        if "peer_group" in self.result:
            groups, codes = np.unique(self.flat("peer_group")[self.rows], return_inverse=True)
            tags["group"] = codes, _texts(self.result["peer_name"][groups])
        if "suspect" in self.result:
            reasons = [own.words for own in SuspectReason]
            tags["suspect"] = self.flat("suspect_reason")[self.rows], reasons
        return {
            name: {"codes": exact(codes, "u1" if len(names) < 256 else "u4"), "names": names}
            for name, (codes, names) in tags.items()
        }


def _texts(label: xr.DataArray) -> list[str]:
    return [text[:LONGEST_LABEL] for text in label_texts(label)]


def _as_range(label: xr.DataArray) -> list[int] | None:
    """The start and the step, if the labels are evenly spaced integers."""
    if label.dtype.kind not in "iu" or label.ndim != 1 or label.size < 2:
        return None
    values = label.values.astype(float)
    is_even = np.ptp(np.diff(values)) == 0 and np.abs(values).max() < 2**53
    return [int(values[0]), int(values[1] - values[0])] if is_even else None
