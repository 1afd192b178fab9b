"""``write_report``."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from rhd_dask.aliases import PathLike, ResultLike
from rhd_dask.api.results import as_result
from rhd_dask.errors import InputError
from rhd_dask.files.atomic import new_file
from rhd_dask.files.locations import absolute
from rhd_dask.ops.state.pointer import read_pointer
from rhd_dask.results.accessors import is_history, with_level_dimension
from rhd_dask.results.store import check_output


def write_report(result: ResultLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write one page that shows a result and needs no network, as ``rhd report`` does.

    Args:
        result: A result or its path; or a job's history.
        path: Where to write; it ends in ``.html``.
        overwrite: Whether to replace a file that is there.
    """
    stores = [] if isinstance(result, xr.Dataset) else stores_of(result)
    if not (isinstance(result, xr.Dataset) and is_history(result)):
        result = as_result(result)
    check_page(path, stores + json.loads(result.attrs.get("inputs", "[]")), overwrite)
    write_page(result, path)


def stores_of(location: PathLike) -> list[str]:
    """What a page must stay out of. A job's output folder may hold it; a store itself may not."""
    return [] if read_pointer(absolute(location)) else [absolute(location)]


def check_page(path: PathLike, inputs: Sequence[str], overwrite: bool) -> None:
    """Refuse a name that is no page's, or that would destroy something."""
    if not os.fspath(path).lower().endswith((".html", ".htm")):
        raise InputError(f"The report's name, {path}, must end in .html.")
    check_output(absolute(path), [*map(absolute, inputs)], overwrite, ())


def write_page(result: xr.Dataset, path: PathLike) -> None:
    """Write the page of a result or of a history."""
    from rhd_dask.view.report.history import render_history
    from rhd_dask.view.report.page import render  # which imports SciPy's trees

    page = (render_history if is_history(result) else render)(with_level_dimension(result))
    with new_file(absolute(path)) as scratch:
        Path(scratch).write_bytes(page)
