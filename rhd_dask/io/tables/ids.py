"""The labels of a table's curves, checked, as coordinates. Ids stay text, as they were typed."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rhd_dask.curves.labels import COVARIATE
from rhd_dask.curves.notes import note
from rhd_dask.io.tables.names import variable_name
from rhd_dask.io.tables.spool import Spool
from rhd_dask.options import InputOptions

_TOTALS = ["total", "totals", "grand total", "sum", "average"]
_TYPED = str.maketrans(
    "\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--"
)  # as a word processor sets them


def curve_coordinates(
    spool: Spool, options: InputOptions, covariates: Collection[int]
) -> tuple[str, dict[str, Any]]:
    """The dimension of the curves, and its coordinates."""
    layout = spool.layout
    if layout.form == "transposed":
        labels = np.array([layout.names[k] for k in layout.values], object)
        return "curve", {"curve": ("curve", labels)} if layout.has_header else {}
    parts, are_ids = spool.ids.parts(), options.id_columns != ("none",)
    if parts and are_ids and (empty := spool.ids.empty()) is not None:
        remedy = "Fill it in, remove the row, or name other --id-columns."
        raise spool.error(
            spool.first_address(spool.ids, empty), layout.ids, f"the cell is empty. {remedy}"
        )
    if parts and options.id_columns is None:
        (_refuse_totals if layout.form == "wide" else _refuse_two_spellings)(spool, parts)
    repeat = layout.form == "wide" and len(spool.ids) < spool.n_rows and bool(parts)
    if repeat:
        codes = np.concatenate([rows.curves for rows in spool.replay()])
        if are_ids and not _are_classes(spool):
            raise _repeated_id(spool, codes, parts)
        note("the labels repeat, so the curves are numbered by row")
        parts = [part.take(codes) for part in parts]

    names = [variable_name(layout.names[k]) if layout.has_header else "" for k in layout.ids]
    is_index = len(names) == 1 and not repeat
    names = [name or ("curve" if is_index else f"id_{k + 1}") for k, name in enumerate(names)]
    curve = names[0] if is_index else ("row" if "curve" in names else "curve")
    return curve, {
        name: (
            curve,
            part.to_numpy(zero_copy_only=False),
            {COVARIATE: 1} if k in covariates else {},
        )
        for k, name, part in zip(layout.ids, names, parts, strict=True)
    }


def _are_classes(spool: Spool) -> bool:
    """Whether the labels of a wide table sort its curves into a few kinds, and do not name them."""
    names = [spool.layout.names[k] for k in spool.layout.ids]
    named_ids = any(re.search(r"(^|[\W_])(id|name|code|key)$", name, re.I) for name in names)
    return 3 * len(spool.ids) <= spool.n_rows and not named_ids


def _repeated_id(spool: Spool, codes: np.ndarray, parts: list[pa.StringArray]) -> Exception:
    row = int((codes != np.arange(len(codes))).argmax())
    address = np.concatenate([rows.addresses for rows in spool.replay()])[row]
    label = ", ".join(part[codes[row]].as_py() for part in parts[:4])
    earlier = spool.row_name(spool.first_address(spool.ids, codes[row]), address)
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
        plain = unicodedata.normalize("NFKC", label).casefold().translate(_TYPED)
        plain = re.sub(r"\.(?=, |$)", "", plain)
        if spellings.setdefault(plain, label) != label:
            raise spool.error(
                spool.first_address(spool.ids, code),
                spool.layout.ids,
                f"{label!r} is nearly the id {spellings[plain]!r}. Spell them alike or, if they "
                "are two curves, name --id-columns.",
            )
