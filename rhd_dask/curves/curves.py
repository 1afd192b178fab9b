"""``Curves``: labelled values, from the moment they are opened until they become a ``Matrix``."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rhd_dask.curves.axes import Axes
from rhd_dask.engine.matrix import Matrix
from rhd_dask.engine.plan import make_plan
from rhd_dask.engine.resources import Resources
from rhd_dask.engine.scratch import Scratch
from rhd_dask.engine.stripe import Stripes
from rhd_dask.engine.view import RowView, Storage
from rhd_dask.fpca.score_blocks import Status

VARIABLE, VARIABLE_UNITS = "variable", "variable_units"


class Coverage(NamedTuple):
    """For each new map, how its points with values differ from the sample's."""

    missing: np.ndarray  # the number that it lacks
    on_land: np.ndarray  # the number that it has, and no map of the sample had


@dataclass(frozen=True, eq=False)
class Provenance:
    """Where some curves came from, and what was found out as they were read and prepared."""

    attrs: Mapping[str, Any] = field(default_factory=dict)  # attributes for the result
    notes: Sequence[str] = ()  # what was decided, in words
    times_by_file: Callable[[], dict[str, list[str]]] = dict
    unpacked: Scratch | None = None  # holds the files of a packed input while it is referred to
    views: Sequence[RowView] = ()  # through which steps have regrouped the values
    masked: Mapping[Status, np.ndarray] = field(default_factory=dict)  # curves, by the reason
    per_curve: Mapping[str, np.ndarray] = field(default_factory=dict)  # variables for the result
    coverage: Coverage | None = None
    comparison: xr.Dataset | None = None  # of differences: how the two inputs differ


@dataclass(frozen=True, eq=False)
class Curves:
    """Labelled values, usually lazy.

    As opened, ``data`` is laid out as the input is, and ``along`` holds the dimensions that the
    user named, if any. Once arranged, ``data`` has the dimensions that enumerate the curves and
    then those ``along`` one. ``dims``, ``shape`` and ``grid`` apply from then on.
    """

    data: xr.DataArray
    axes: Axes
    along: tuple[str, ...] = ()
    storage: Storage = field(default_factory=Storage)
    provenance: Provenance = field(default_factory=Provenance)
    dry_run: bool = False  # steps read nothing: shapes and labels are right, and values are not

    # The same values in stripes, where a step left them so: of the rows, or of the columns.
    rows: Stripes | None = None
    columns: Stripes | None = None
    order: tuple[Hashable, ...] = ()  # of the dimensions, before a step put time last

    minus: "Curves | None" = None  # a second input on the same grid, until a step subtracts it
    base: Any = None  # anomalies that were fitted beyond the time range, until their step comes
    unadjusted: "Curves | None" = None  # the same curves before anomalies, trends and gaps
    at_random: "Curves | None" = None  # the same curves with random draws in their gaps
    unfilled: "Curves | None" = None  # the same new maps before their gaps were filled

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(str(dim) for dim in self.data.dims if dim not in self.along)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of curves and of points."""
        split = len(self.dims)
        return math.prod(self.data.shape[:split]), math.prod(self.data.shape[split:])

    @property
    def grid(self) -> xr.DataArray:
        """The coordinates along a curve, on an array that holds no data."""
        shape = self.data.shape[len(self.dims) :]
        coords = {
            k: c.variable for k, c in self.data.coords.items() if set(c.dims) <= set(self.along)
        }
        return xr.DataArray(np.broadcast_to(0, shape), coords, self.along, attrs=self.data.attrs)

    @property
    def labels(self) -> xr.DataArray:
        """The coordinates that tell the curves apart, on an array that holds no data."""
        coords = {k: c.variable for k, c in self.data.coords.items() if {*c.dims} <= {*self.dims}}
        return xr.DataArray(
            np.broadcast_to(0, self.data.shape[: len(self.dims)]), coords, self.dims
        )

    @property
    def is_ordered(self) -> bool:
        """Whether the points of each variable follow each other along one axis."""
        lines = [dim for dim in self.along if dim != VARIABLE and self.data.sizes[dim] > 1]
        # The cells of an unstructured map lie along one dimension too, in no order.
        positions = self.axes.positions(self.grid)
        is_map = positions is not None and all(c.ndim for c in positions)
        return len(lines) == 1 and (self.axes.time in self.along or not is_map)

    def with_data(self, data: xr.DataArray) -> "Curves":
        """A copy with other values."""
        return replace(self, data=data, rows=None, columns=None)

    def without(self, mask: np.ndarray) -> "Curves":
        """A copy in which the curves of a mask are missing."""
        return self.with_data(self.data.where(~xr.Variable(self.dims, mask)))

    def with_provenance(self, **changes: Any) -> "Curves":
        return replace(self, provenance=replace(self.provenance, **changes))

    def with_attrs(self, **attrs: Any) -> "Curves":
        """A copy with further attributes for the result."""
        return self.with_provenance(attrs={**self.provenance.attrs, **attrs})

    def with_per_curve(self, **variables: np.ndarray) -> "Curves":
        """A copy with further variables for the result, each with one value for each curve."""
        shape = self.data.shape[: len(self.dims)]
        shaped = {name: values.reshape(shape) for name, values in variables.items()}
        return self.with_provenance(per_curve={**self.provenance.per_curve, **shaped})

    def with_chunk_size_noted(self) -> "Curves":
        """A copy that keeps the present size of the chunks for the plan, whatever steps follow."""
        data = self.data
        chunk_bytes = math.prod(data.data.chunksize) * data.dtype.itemsize if data.chunks else 0
        return replace(self, storage=replace(self.storage, chunk_bytes=chunk_bytes))


class Workload(NamedTuple):
    """What a plan must make room for, besides the curves."""

    n_components: int
    n_directions: int
    n_sample: int = 0  # the curves of a stored sample

    @classmethod
    def of(cls, sample: xr.Dataset) -> "Workload":
        """That of scoring new curves against a result."""
        return cls(sample.sizes["component"], sample.sizes["direction"], sample["status"].size)

    def matrix(self, curves: Curves, resources: Resources | None = None) -> Matrix:
        """The curves without labels, with a plan: by default, for the present workers."""
        (n, p), storage = curves.shape, curves.storage
        plan = make_plan(
            (max(n, self.n_sample), p),
            self.n_components,
            self.n_directions,
            storage.chunk_bytes,
            resources or Resources.available(),
        )
        return Matrix(
            curves.data.data, len(curves.dims), plan, storage, curves.rows, curves.columns
        )
