"""Reading tables of one layout as one dataset of curves. Ids are checked, and stay text."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from rhd_dask.curves.areas import cell_areas
from rhd_dask.curves.axes import CELL_AREA, OWN_TIMES, Axes
from rhd_dask.curves.labels import COVARIATE
from rhd_dask.curves.notes import listed, note
from rhd_dask.curves.weights import FOLDED
from rhd_dask.errors import InputError
from rhd_dask.io.tables.dates import UnreadableLabel
from rhd_dask.io.tables.evidence import covariates, explain_layout
from rhd_dask.io.tables.layout import find_layout
from rhd_dask.io.tables.names import variable_name
from rhd_dask.io.tables.numbers import NumberFormat, decimal_mark
from rhd_dask.io.tables.own_times import padded_rows
from rhd_dask.io.tables.sample import Sample
from rhd_dask.io.tables.scatter import COPIES, are_equal, build_array
from rhd_dask.io.tables.segments import CodeSet
from rhd_dask.io.tables.spool import Spool, StartWorkers
from rhd_dask.io.tables.table import Table
from rhd_dask.io.tables.times import TimeAxis, axis_of_columns, axis_of_header
from rhd_dask.options import InputOptions

_MAX_SLOTS_PER_ROW = 20  # a sparser long table has no common grid
_POSITIONS = r"lat(itude)?", r"lon(g|gitude)?_?|lng"
_TOTALS = ["total", "totals", "grand total", "sum", "average"]
# Typographic quotes and dashes, as a word processor inserts them.
_ASCII_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")


class Assembled(NamedTuple):
    """The curves of some tables."""

    dataset: xr.Dataset
    places: Sequence[np.ndarray] | None  # each table's time indices, if there are several tables


def read_tables(
    tables: Sequence[Table],
    options: InputOptions,
    usual: Sequence[str],
    start_workers: StartWorkers | None = None,
) -> Assembled:
    """Read tables that have the same columns as if they were one."""
    missing_text = options.missing_text or ()
    sample = Sample.of(tables, missing_text)
    layout = find_layout(sample, options, usual)
    text_cells = sample.text_cells(layout.values)
    decimal = options.decimal or decimal_mark(text_cells, tables[0].delimiter, sample.location)
    spool = Spool(tables, layout, NumberFormat(decimal, missing_text), start_workers)
    curve, coords, repeats = _curve_coordinates(spool, options, covariates(sample, layout))
    axis = _time_axis(spool, decimal, options.date_order)
    if _shares_times(spool, axis, options):
        values, own_times = build_array(spool, axis, options.overlap), None
    else:
        values, own_times = padded_rows(spool, axis)
    if repeats is not None:
        values = _without_copies(values, spool, repeats)
    places = _PlacesByTable(spool, axis) if len(tables) > 1 and own_times is None else None
    explain_layout(sample, layout, options)

    named = len(layout.times) == 1 and layout.has_header
    point = variable_name(layout.names[layout.times[0]]) if named else ""
    point = "day" if FOLDED in axis.attrs else point
    point = point if point and point not in coords and point != curve else "time"
    if point in coords:  # a wide table's label
        coords["time_label"] = coords.pop(point)
        curve = "time_label" if curve == point else curve
        coords = {name: (curve, *rest) for name, (_, *rest) in coords.items()}
    if own_times is not None:
        coords[OWN_TIMES] = ((curve, point), own_times, axis.attrs)
    elif layout.has_header or layout.times:
        coords[point] = (point, axis.values, {"axis": "T", **axis.attrs})
    if layout.form == "long":
        asked = options.var or [variable_name(layout.names[k]) or "value" for k in layout.values]
        arrays = {name: ((curve, point), values[k]) for k, name in enumerate(asked)}
    else:
        dims = (point, curve) if layout.form == "transposed" else (curve, point)
        arrays = {"value": (dims, values[0])}
    dataset = xr.Dataset(
        arrays, _with_positions(coords, decimal) if options.needs_positions else coords
    )
    if axis.doubtful is not None and own_times is None:
        dataset = dataset.isel({point: ~axis.doubtful})
    if FOLDED in axis.attrs and "02-29" in axis.values:
        note("29 February was dropped, as most years lack it")
        dataset = dataset.drop_sel({point: "02-29"})
    is_one_series = layout.form == "long" and not layout.ids
    return Assembled(dataset.squeeze(curve) if is_one_series else dataset, places)


def _with_positions(coords: dict[str, Any], decimal: str) -> dict[str, Any]:
    """Make numbers of the labels that are named as latitude and longitude.

    Where every latitude comes with every longitude, the curves are a grid's cells, and get areas.
    """
    named = [name for own in _POSITIONS for name in coords if re.fullmatch(own, name, re.I)]
    if len(named) != 2:
        return coords
    texts = (pa.array(coords[name][1], pa.string()) for name in named)
    north, east = (NumberFormat(decimal).numbers(own)[0] for own in texts)
    dim = coords[named[0]][0]
    found = {
        named[0]: (dim, north, {"units": "degrees_north"}),
        named[1]: (dim, east, {"units": "degrees_east"}),
    }
    (lat, row), (lon, column) = (np.unique(own, return_inverse=True) for own in (north, east))
    if len(lat) * len(lon) == len(north) and np.isfinite([north, east]).all():
        grid = xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat, "lon": lon})
        if (areas := cell_areas(grid, Axes.of(grid))) is not None:
            found[CELL_AREA] = dim, areas.values[row, column], {}
    return coords | found


def _time_axis(spool: Spool, decimal: str, date_order: str | None) -> TimeAxis:
    """The axis of the points, checked."""
    layout = spool.layout
    if layout.form == "wide":
        return _header_axis([layout.names[k] for k in layout.values], spool, decimal, date_order)
    parts = spool.stamps.parts()
    try:
        axis = axis_of_columns(parts, [layout.names[k] for k in layout.times], decimal, date_order)
    except UnreadableLabel as error:
        label = "-".join(part[error.place].as_py() for part in parts)[:60]
        problem = (
            f"{label!r} is no number or date like the other times" if label else "the cell is empty"
        )
        remedy = "Mend it, leave the row out with --rows, or name other --time-columns."
        address = spool.first_address(spool.stamps, error.place)
        raise spool.error(address, layout.times, f"{problem}. {remedy}") from None
    return axis


def _shares_times(spool: Spool, axis: TimeAxis, options: InputOptions) -> bool:
    """Whether the curves fit one grid. If not, a step must be there to give them one."""
    n_slots = len(spool.ids) * len(axis.values)
    if spool.layout.form == "wide" or n_slots <= _MAX_SLOTS_PER_ROW * spool.n_rows:
        return True
    if options.takes_own_times and axis.values.dtype != object:
        return False
    raise InputError(
        f"{spool.tables[0].location}: {spool.n_rows:,} rows for {len(spool.ids):,} curves at "
        f"{len(axis.values):,} times, so the curves share no grid. Put them on common points "
        "(--resample N), or line up their own starts or ends (--align); or check the columns of "
        "ids and times (--id-columns, --time-columns)."
    )


def _header_axis(names: list[str], spool: Spool, decimal: str, date_order: str | None) -> TimeAxis:
    location = spool.tables[0].location
    if not spool.layout.has_header:
        return TimeAxis.as_given(names)
    remedy = "Mend the header, or choose the columns with --value-columns."
    try:
        axis = axis_of_header(names, decimal, date_order)
    except UnreadableLabel as error:
        problem = f"the column {names[error.place]!r} is no number or date like the other times."
        raise InputError(f"{location}: {problem} {remedy}") from None
    if len(axis.values) < len(names):
        repeated = [
            names[k] for k in np.flatnonzero(axis.places == np.bincount(axis.places).argmax())
        ]
        both = listed(repeated).replace(", ", " and ")
        raise InputError(f"{location}: the columns {both} are the same time. {remedy}")
    return axis


class _PlacesByTable(Sequence[np.ndarray]):
    """Each table's time indices, worked out on demand: all at once they may outweigh the values."""

    def __init__(self, spool: Spool, axis: TimeAxis) -> None:
        self._places, self._are_columns = axis.places, not spool.layout.times
        if axis.doubtful is not None:
            self._places = np.where(axis.doubtful, -1, np.cumsum(~axis.doubtful) - 1)[axis.places]
        self._held: list[list[tuple[np.ndarray, CodeSet]]] = [[] for _ in spool.tables]
        for codes, by_table in zip(spool.stamps.codes, spool.stamps_by_table, strict=True):
            for table, held in by_table.items():
                self._held[table].append((codes, held))

    def __len__(self) -> int:
        return len(self._held)

    def __getitem__(self, table: Any) -> Any:
        own = [
            self._places if self._are_columns else self._places[codes[held.codes()]]
            for codes, held in self._held[table]
        ]
        return np.setdiff1d(np.concatenate([np.empty(0, int), *own]), [-1])


def _curve_coordinates(
    spool: Spool, options: InputOptions, covariates: Collection[int]
) -> tuple[str, dict[str, Any], np.ndarray | None]:
    """The dimension of the curves, and its coordinates.

    Where a wide table repeats an id, also the number of each row's id.
    """
    layout = spool.layout
    if layout.form == "transposed":
        labels = np.array([layout.names[k] for k in layout.values], object)
        return "curve", {"curve": ("curve", labels)} if layout.has_header else {}, None
    parts, are_ids = spool.ids.parts(), options.id_columns != ("none",)
    if parts and are_ids and (empty := spool.ids.empty()) is not None:
        remedy = "Fill it in, remove the row, or name other --id-columns."
        raise spool.error(
            spool.first_address(spool.ids, empty), layout.ids, f"the cell is empty. {remedy}"
        )
    if parts and options.id_columns is None:
        if layout.form == "wide" or options.takes_own_times:  # one row is enough for a curve
            _refuse_totals(spool, parts)
        if layout.form != "wide":
            _refuse_two_spellings(spool, parts)
    codes, by_row = None, False
    if layout.form == "wide" and len(spool.ids) < spool.n_rows and parts:
        codes = np.concatenate([rows.curves for rows in spool.replay()])
        if by_row := not are_ids or _are_classes(spool):
            note("the labels repeat, so the curves are numbered by row")
            parts = [part.take(codes) for part in parts]

    names = [variable_name(layout.names[k]) if layout.has_header else "" for k in layout.ids]
    is_index = len(names) == 1 and not by_row
    names = [name or ("curve" if is_index else f"id_{k + 1}") for k, name in enumerate(names)]
    curve = names[0] if is_index else ("row" if "curve" in names else "curve")
    coords = {
        name: (
            curve,
            part.to_numpy(zero_copy_only=False),
            {COVARIATE: 1} if k in covariates else {},
        )
        for k, name, part in zip(layout.ids, names, parts, strict=True)
    }
    return curve, coords, None if by_row else codes


def _are_classes(spool: Spool) -> bool:
    """Whether a wide table's labels are classes that many curves share, rather than ids."""
    if spool.layout.ids == spool.layout.labels:
        return True
    names = [spool.layout.names[k] for k in spool.layout.ids]
    named_ids = any(re.search(r"(^|[\W_])(id|name|code|key)$", name, re.I) for name in names)
    return 3 * len(spool.ids) <= spool.n_rows and not named_ids


def _without_copies(values: Any, spool: Spool, codes: np.ndarray) -> Any:
    """A wide table's values with one row for each id. Any other row must be a copy of that."""
    firsts = np.unique(codes, return_index=True)[1]
    later = np.setdiff1d(np.arange(len(codes)), firsts)
    is_copy = np.asarray(are_equal(values[0][later], values[0][firsts[codes[later]]]))
    if len(wrong := later if spool.layout.may_lack_ids else later[~is_copy]):
        raise _repeated_id_error(spool, int(wrong[0]), codes[wrong[0]])
    note(COPIES)
    return values[:, firsts]


def _repeated_id_error(spool: Spool, row: int, code: int) -> Exception:
    address = np.concatenate([rows.addresses for rows in spool.replay()])[row]
    label = ", ".join(part[code].as_py() for part in spool.ids.parts()[:4])
    earlier = spool.row_name(spool.first_address(spool.ids, code), address)
    return spool.error(
        address,
        spool.layout.ids,
        f"the id {label!r} repeats that of {earlier}. Give each curve one row; or, to number the "
        "curves by row, pass --id-columns none.",
    )


def _refuse_totals(spool: Spool, parts: list[pa.StringArray]) -> None:
    is_total = pc.is_in(pc.utf8_rtrim(pc.utf8_lower(parts[0]), ".:"), pa.array(_TOTALS))
    if (code := pc.index(is_total, True).as_py()) >= 0:
        raise spool.error(
            spool.first_address(spool.ids, code),
            spool.layout.ids,
            f"{parts[0][code].as_py()!r} looks like no curve. Leave the row out with --rows; or, "
            "to keep it, name --id-columns.",
        )


def _refuse_two_spellings(spool: Spool, parts: list[pa.StringArray]) -> None:
    spellings: dict[str, str] = {}
    for code, label in enumerate(pc.binary_join_element_wise(*parts, ", ").to_pylist()):
        plain = unicodedata.normalize("NFKC", label).casefold().translate(_ASCII_PUNCTUATION)
        plain = re.sub(r"\.(?=, |$)", "", plain)
        if spellings.setdefault(plain, label) != label:
            raise spool.error(
                spool.first_address(spool.ids, code),
                spool.layout.ids,
                f"{label!r} is nearly the id {spellings[plain]!r}. Spell them alike or, if they "
                "are two curves, name --id-columns.",
            )
