"""A result as a table with one row per curve, written in batches."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from rhd_dask.curves.axes import CELL_AREA, Axes, holds_dates
from rhd_dask.curves.labels import label_texts, with_positions
from rhd_dask.curves.neighbours import find_regions, joining_dims
from rhd_dask.detect.flags import OutlierKind
from rhd_dask.engine.chunking import run_chunks
from rhd_dask.fpca.score_blocks import Status
from rhd_dask.results.accessors import curve_dims
from rhd_dask.results.history import OWN_VARIABLES, Reason
from rhd_dask.results.selection import label_names
from rhd_dask.sequence.reasons import SuspectReason

COLUMNS = ["depth", "depth_rank", "outlier", "outlyingness", "outlier_kind", "status", "p_value"]
COLUMNS += ["share_observed", "refined", *OWN_VARIABLES]  # of some options; and of a history
# Last, so that a program finds the released columns in their places:
COLUMNS += ["depth_order", "recorded_length", "peer_group", "suspect", "suspect_reason"]
_IN_WORDS = {"outlier_kind": OutlierKind, "status": Status, "suspect_reason": SuspectReason}
_BATCH_CURVES = 2**19
_REASON_WORDS = np.array(
    [" ".join(str(r.name).lower() for r in Reason(bits)) for bits in range(2 ** len(Reason))]
)


def batches(result: xr.Dataset, outliers_only: bool) -> Iterator[pd.DataFrame]:
    """Rows in the input's order, of a result at one level. Land is left out."""
    dims, labels = curve_dims(result), label_names(result)
    names = [name for name in COLUMNS if name in result.data_vars]
    others = [  # labels that do not name a curve, such as a machine's settings
        str(name)
        for name, label in result["status"].coords.items()
        if label.ndim and name not in (*labels, CELL_AREA) and not _repeats_a_dim(result, label)
    ]
    whole = with_positions(result[names], dims)
    groups = result["peer_name"].values.astype(object) if "peer_group" in names else None
    for region in da.core.slices_from_chunks(run_chunks(result["status"].shape, _BATCH_CURVES)):
        batch = whole.isel(dict(zip(dims, region, strict=True))).compute()
        keep = (
            batch["outlier"]
            if outliers_only
            else ~batch["status"].isin([Status.ALL_MISSING, Status.UNCHANGED])
        ).values
        if "alert" in names and not outliers_only:  # a map with no values is no land
            keep = keep | (batch["alert"].values > 0)
        sizes = dict(batch["status"].sizes)
        columns = {}
        for name in labels + names + others:
            values = batch[name].variable.set_dims(sizes).values[keep]
            is_taken = name == "region" and name in others  # by the column of ``outlier_table``
            columns[f"{name}_input" if is_taken else name] = dates_as_text(values)
        for name, kinds in _IN_WORDS.items():
            if name in names:
                columns[name] = np.array([kind.name.lower() for kind in kinds])[columns[name]]
        if groups is not None:
            columns["peer_group"] = groups[columns["peer_group"]]
        if "alert" in names:
            columns["alert"] = _REASON_WORDS[columns["alert"]]
        yield pd.DataFrame(columns)


def _repeats_a_dim(result: xr.Dataset, label: xr.DataArray) -> bool:
    return any(label.variable.equals(result[dim].variable) for dim in label.dims)


def dates_as_text(values: np.ndarray) -> np.ndarray | list[str]:
    """Dates of other calendars as text, which every format can hold; other values as they are."""
    array = xr.DataArray(values)
    return label_texts(array) if values.dtype == object and holds_dates(array) else values


def outlier_table(result: xr.Dataset, more: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The flagged curves of a result at one level, most outlying first, each with its region.

    ``more`` are further columns, in the order of the curves.
    """
    table, status = pd.concat(batches(result, True), ignore_index=True), result["status"]
    axes = Axes.of(status)
    if joining_dims(status, axes) and "region" not in table:
        rows, outlyingness = np.flatnonzero(result["outlier"].values), table["outlyingness"].values
        table["region"] = (
            find_regions(status, axes, rows, outlyingness).number + 1 if len(rows) else 0
        )
    for name, values in (more or {}).items():
        table[f"{name}_found" if name in table else name] = values
    return table.sort_values("outlyingness", ascending=False, kind="stable", ignore_index=True)


def write_table(parts: Iterable[pd.DataFrame], path: str, form: str) -> int:
    """Write a CSV or Parquet file, and return its number of rows."""
    return _write_parquet(parts, path) if form == "parquet" else _write_csv(parts, path)


def as_plain_text(text: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(text, str) or re.fullmatch(r"[+-]?\d+(\.\d+)?", text):
        return text
    return "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) else text


def _write_csv(parts: Iterable[pd.DataFrame], path: str) -> int:
    n_rows = 0
    with open(path, "w", encoding="utf-8", newline="") as stream:
        for number, part in enumerate(parts):
            for name in part.columns:
                part[name] = (
                    part[name].map(as_plain_text) if part[name].dtype.kind in "OUT" else part[name]
                )
            part.rename(columns=as_plain_text).to_csv(
                stream,
                header=not number,
                index=False,
                quoting=csv.QUOTE_NONNUMERIC,
                lineterminator="\n",
            )
            n_rows += len(part)
    return n_rows


def _write_parquet(parts: Iterable[pd.DataFrame], path: str) -> int:
    import pyarrow.parquet as pq

    writer, n_rows = None, 0
    for part in parts:
        table = pa.Table.from_pandas(part, preserve_index=False)
        if len(part):  # an empty batch has no types to go by
            writer = writer or pq.ParquetWriter(path, table.schema)
            writer.write_table(table)
            n_rows += len(part)
    (writer or pq.ParquetWriter(path, table.schema)).close()
    return n_rows
