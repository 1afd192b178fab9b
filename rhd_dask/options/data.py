"""How data is read and prepared."""

import json
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    JsonValue,
    PlainSerializer,
    PrivateAttr,
    model_validator,
)

from rhd_dask.errors import without_secrets
from rhd_dask.options.declaring import Count, Name, Options, Period, Several, option


def _yes_or_no(value: Any) -> Any:
    return ("yes" if value else "no") if isinstance(value, bool) else value


def _normalize_region(value: Any) -> Any:
    return re.sub(r"[\W_]", "", str(value).lower().replace("ñ", "n"))


def _parse_storage_options(value: Any) -> Any:
    """Accept a mapping, JSON or KEY=VALUE pairs. The texts true and false become booleans."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        return json.loads(value)
    if isinstance(value, str):
        if not all("=" in pair for pair in value.split(",")):
            raise ValueError("it should be pairs of KEY=VALUE")
        value = dict(pair.strip().split("=", 1) for pair in value.split(","))
    if not isinstance(value, Mapping):
        return value
    words = {"true": True, "false": False}
    return {
        key: words.get(item.lower(), item)
        if isinstance(item, str)
        else _parse_storage_options(item)
        for key, item in value.items()
    }


def _parse_selection(value: Any) -> Any:
    """Accept a mapping or DIM=LABEL pairs. Labels become strings."""
    if isinstance(value, str):
        if not all("=" in pair for pair in value.split(",")):
            raise ValueError("it should be pairs of DIM=LABEL")
        pairs = (pair.partition("=") for pair in value.split(","))
        return {dim.strip(): label.strip() for dim, _, label in pairs}
    return {k: str(label) for k, label in value.items()} if isinstance(value, Mapping) else value


def _reject_slice(value: Any) -> Any:
    if isinstance(value, slice):
        raise ValueError("rows count from 1 and include the last, so it should be no slice")
    return value


def _row_numbers(ends: tuple[str, ...]) -> tuple[str, ...]:
    if not all(re.fullmatch(r"|[1-9]\d*", end) for end in ends):
        raise ValueError("its ends should be numbers from 1, or empty")
    return ends


@dataclass(frozen=True, eq=False, repr=False)
class InMemory:
    """An option's value that is data, which must not be compared or printed."""

    data: Any


def _second_input(value: Any) -> tuple[str, ...] | InMemory:
    """Accept what ``analyze`` takes as data. A string is one location, whatever commas it has."""
    paths = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        if not paths or "" in paths:
            raise ValueError("it names no input")
        return tuple(map(os.fspath, paths))
    if isinstance(value, int | float | dict):
        raise ValueError("it should be an input, such as a path")
    return InMemory(value)


def _named_inputs(value: tuple[str, ...] | InMemory | None) -> list[str] | None:
    if value is None:
        return None
    return [] if isinstance(value, InMemory) else [*map(without_secrets, value)]


class InputOptions(Options):
    """Input"""

    var: Several[Name] | None = option(
        None,
        "V[,V]",
        "The variable, or a long table's column of values. Several make one multivariate curve.",
    )
    along: Several[Name] | None = option(
        None,
        "DIM[,DIM]",
        "The dimensions that a curve runs along; all others enumerate curves. By default time, "
        "else the last. With latitude and longitude, each map is an observation.",
    )
    select: Annotated[dict[str, str], BeforeValidator(_parse_selection)] | None = option(
        None, "DIM=LABEL[,...]", "Keep one label of a dimension, such as depth=5 or member=r1."
    )
    group: str | None = option(None, "PATH", "The group of a NetCDF file or Zarr store.")
    time_units: Annotated[str, Field(pattern=" since |^none$")] | None = option(
        None,
        "UNITS[,CALENDAR]",
        "Date the times by these units, and not the file's: 'months since 1990-01-01'. With "
        "none, a table's numbers are never taken for a spreadsheet's dates.",
    )
    valid_range: Literal["auto", "stored", "unpacked", "ignore"] = option(
        "auto",
        None,
        "Whether a variable's valid range is in stored numbers, or unpacked, or wrong.",
    )
    engine: Name | None = option(
        None, "NAME", "Open the input through this xarray backend, such as rasterio."
    )
    member: str | None = option(None, "NAME", "The files in a zip, by name or pattern.")
    sheet: Name | None = option(None, "NAME", "The sheet of a workbook.")
    rows: Annotated[Period, BeforeValidator(_reject_slice), AfterValidator(_row_numbers)] | None = (
        option(
            None,
            "FIRST,LAST",
            "The rows of a file or sheet that hold the table. An end may be empty.",
        )
    )
    layout: Literal["auto", "wide", "transposed", "long"] = option(
        "auto", None, "A table has a row per curve, a column per curve, or a row per value."
    )
    header: Annotated[Literal["auto", "yes", "no"], BeforeValidator(_yes_or_no)] = option(
        "auto", None, "Whether a table's first row names its columns."
    )
    id_columns: Several[Name] | None = option(
        None, "C[,C]", "The columns that name a curve, by name or number from 1; or none."
    )
    time_columns: Annotated[Several[Name], Field(max_length=6)] | None = option(
        None, "C[,C]", "The column of times; or those of a date's parts, from the year down."
    )
    value_columns: Several[Name] | None = option(
        None, "C[,C]", "The columns that hold the values; FIRST:LAST is a run of them."
    )
    missing_text: Several[Name] | None = option(
        None, "TEXT[,TEXT]", "What a table writes for a missing value, besides NA and the like."
    )
    encoding: str | None = option(None, "NAME", "A text file's encoding, such as cp1251.")
    delimiter: Annotated[str, Field(pattern=r"^(.|tab|space|\\t)$")] | None = option(
        None, "CHAR", "What separates the columns: one character, tab or space."
    )
    decimal: Literal[".", ","] | None = option(None, "MARK", "The decimal mark: . or ,")
    date_order: Literal["dmy", "mdy", "ymd"] | None = option(None, None, "How to read 01/02/2003.")
    overlap: Literal["refuse", "first", "last", "stack"] = option(
        "refuse",
        None,
        "Which file counts, in the order given, where several hold the same time; with stack, "
        "each has its own curves.",
    )
    minus: Annotated[Any, AfterValidator(_second_input), PlainSerializer(_named_inputs)] | None = (
        option(
            None,
            "INPUT",
            "A second input on the same grid, which is subtracted from the first. The result says "
            "when, where and by how much they differ.",
        )
    )
    storage_options: (
        Annotated[dict[str, JsonValue], BeforeValidator(_parse_storage_options)] | None
    ) = option(
        None,
        "KEY=VALUE[,...]",
        "For the file system of an input URL, such as anon=true; also as JSON. Never stored.",
        secret=True,
    )

    _steps: "PreparationOptions | None" = PrivateAttr(None)

    def before(self, steps: "PreparationOptions") -> Self:
        """A copy for readers, which tells them what these steps need from the input."""
        copy = self.model_copy()
        copy._steps = steps
        return copy

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns or variables that label the curves for ``by``, and hold no values."""
        return (self._steps and self._steps.by) or ()

    @property
    def takes_own_times(self) -> bool:
        """Whether a step will put the curves on common points, so that the input needs none."""
        return bool(self._steps and (self._steps.align or self._steps.resample))

    @property
    def needs_positions(self) -> bool:
        """Whether a step will look for latitudes and longitudes."""
        steps = self._steps
        return bool(steps and (steps.box or steps.region or steps.regional_mean))

    @property
    def minus_paths(self) -> list[str]:
        """The locations of the second input; none if there is none, or if it is in memory."""
        return [*self.minus] if isinstance(self.minus, tuple) else []

    @property
    def row_range(self) -> tuple[int, int]:
        """The first and the last of ``rows``."""
        first, last = self.rows or ("", "")
        return int(first or 1), int(last or sys.maxsize)


class PreparationOptions(Options):
    """Preparation"""

    fill_values: Several[float] | None = option(
        None, "X[,X]", "Values that mean missing, besides those the file declares."
    )
    box: Annotated[Several[float], Field(min_length=4, max_length=4)] | None = option(
        None, "S,N,W,E", "Keep the cells in this box, in degrees; it runs eastwards from W to E."
    )
    region: (
        Annotated[Literal["nino12", "nino3", "nino34", "nino4"], BeforeValidator(_normalize_region)]
        | None
    ) = option(None, None, "Keep the cells of this Niño region.")
    time_range: Period | None = option(
        None, "START,END", "Keep these times, ends included: 1990,2020-06. An end may be empty."
    )
    regional_mean: bool = option(False, None, "Average over the cells, weighted by area.")
    monthly: bool = option(False, None, "Average to calendar months.")
    anomalies: bool = option(False, None, "Subtract each month's or day's climatology.")
    base_period: Period | None = option(
        None, "START,END", "The times that the climatology is taken from; by default all."
    )
    climatology_window: Annotated[Count, Field(le=365)] | None = option(
        None,
        "DAYS",
        "Smooth the daily climatology by a running mean over this many days, such as 31.",
    )
    detrend: bool = option(False, None, "Subtract each series' least-squares line.")
    fold: Literal["year", "week", "day"] | None = option(
        None, None, "Cut each series into a curve for each year, week or day."
    )
    first_month: Annotated[Count, Field(le=12)] = option(
        1, "MONTH", "The month that begins a year."
    )
    gaps: Literal["omit", "interpolate", "estimate", "fail"] = option(
        "omit",
        None,
        "A curve with missing values is left out, bridged over short gaps, estimated from the "
        "points that it has, or refused.",
    )
    max_gap: Count = option(3, "STEPS", "The longest gap that is interpolated.")
    drop_constant: bool = option(False, None, "Leave out constant curves, such as cells under ice.")
    align: Literal["start", "end", "stretch"] | None = option(
        None, None, "Line up curves of unequal length at their start or end, or stretch them."
    )
    resample: Annotated[Count, Field(ge=2)] | None = option(
        None, "N", "Put curves with times of their own on this many common points."
    )
    transform: Several[Literal["log", "standardize", "derivative"]] | None = option(
        None,
        "NAME[,NAME]",
        "Take each curve's log, standardize it to mean 0 and spread 1, or take its derivative; "
        "several apply in the order given.",
    )
    by: Several[Name] | None = option(
        None,
        "LABEL[,LABEL]",
        "Judge each curve among those that share these labels: a dimension, a coordinate, a "
        "column, or dayofweek, month or season.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_exclusive()
        if self.box and not (
            -90 <= self.box[0] <= self.box[1] <= 90 and max(map(abs, self.box)) <= 720
        ):
            raise ValueError("box is south,north,west,east, with latitudes rising from -90 to 90")
        for name in ("regional_mean", "monthly", "anomalies", "fold"):
            if getattr(self, name) and (self.align or self.resample):
                raise ValueError(
                    f"{name} needs series that share their dates, and "
                    f"{'align' if self.align else 'resample'} is for curves that do not; give one"
                )
        for name, used, needed in (
            ("base_period", self.anomalies, "anomalies"),
            ("climatology_window", self.anomalies, "anomalies"),
            ("first_month", self.fold == "year", "fold year"),
            ("max_gap", self.gaps == "interpolate", "gaps interpolate"),
        ):
            if not used and getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name} has no effect without {needed}; give both or neither")
        return self
