"""Numbering the distinct ids or times of a table, in order of first appearance.

Each segment of rows numbers its own labels, and only the distinct ones become text. The client then
merges those.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rhd_dask.io.tables.table import as_text

_MERGED_LABELS = 2**17  # labels are merged in groups of at least this many
_SEPARATOR = "\0"  # between the parts of a label


class Labels(NamedTuple):
    """The distinct labels of some consecutive rows."""

    parts: list[pa.StringArray]  # for each column, its text in each label
    first_rows: np.ndarray  # where each label first stands, counted from 0
    last: int  # the label of the last row


def encode(
    columns: Sequence[Sequence[pa.Array]], n_rows: int, carry_down: bool = False
) -> tuple[np.ndarray, Labels]:
    """The number of each row's label, and the labels. A column is a list of ``Batch.labels``.

    With ``carry_down``, an empty cell in any column but the last repeats the one above, as under a
    spreadsheet's merged cells. Those in the first rows stay empty, for ``LabelEncoder`` to fill.
    """
    if not columns:
        return np.zeros(n_rows, np.int32), Labels([], np.zeros(1, np.int64), 0)
    coded = [*map(_encode_column, columns)]
    if carry_down:
        coded[:-1] = [(_carried_down(codes, texts), texts) for codes, texts in coded[:-1]]
    codes = coded[0][0]
    for own, texts in coded[1:]:
        codes = _renumbered(codes * np.int64(len(texts)) + own)
    if not (np.diff(first_rows := _first_rows(codes)) > 0).all():  # a file's own dictionary
        first_rows = _first_rows(codes := _renumbered(codes))
    parts = [texts.take(own[first_rows]) for own, texts in coded]
    return codes, Labels(parts, first_rows, int(codes[-1]))


def _renumbered(codes: np.ndarray) -> np.ndarray:
    """Number some integers in order of first appearance."""
    return pa.array(codes).dictionary_encode().indices.to_numpy()


def _first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first stands. These rise only if the codes are numbered in that order."""
    highest = np.maximum.accumulate(codes)
    return np.searchsorted(highest, np.arange(highest[-1] + 1, dtype=highest.dtype))


def _encode_column(chunks: Sequence[pa.Array]) -> tuple[np.ndarray, pa.StringArray]:
    """Each row's index into some distinct texts. Files may differ in the column's type."""
    if all(chunk.type == pa.string() for chunk in chunks):
        return _distinct(pa.chunked_array(chunks))
    runs = []
    for kind, run in itertools.groupby(chunks, lambda chunk: chunk.type):
        column = pa.chunked_array([*run])
        if pa.types.is_dictionary(kind):
            runs.append(column.unify_dictionaries())
        else:
            runs.append(column.dictionary_encode(null_encoding="encode"))
    entries = [run.chunks[-1].dictionary for run in runs]
    # Two values may have one text, such as a null and an empty cell.
    places, texts = _distinct(
        pa.chunked_array([own if own.type == pa.string() else as_text(own) for own in entries])
    )
    if len(runs) == 1 and len(texts) == len(places):
        return _indices(runs[0]), texts
    by_run = np.split(places, np.cumsum([*map(len, entries)])[:-1])
    codes = [own.take(_indices(run)) for own, run in zip(by_run, runs, strict=True)]
    return np.concatenate(codes), texts


def _indices(coded: pa.ChunkedArray) -> np.ndarray:
    return pa.concat_arrays([chunk.indices for chunk in coded.chunks]).to_numpy()


def _distinct(texts: pa.ChunkedArray) -> tuple[np.ndarray, pa.StringArray]:
    """The number of each text, and the distinct ones, in order of first appearance."""
    if _is_increasing(texts[-1000:]) and _is_increasing(texts):  # as a series' times are
        return np.arange(len(texts), dtype=np.int32), texts.combine_chunks()
    coded = texts.dictionary_encode()
    return _indices(coded), coded.chunks[-1].dictionary


def _is_increasing(texts: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.less(texts[:-1], texts[1:])).as_py())


def _carried_down(codes: np.ndarray, texts: pa.StringArray) -> np.ndarray:
    if (empty := texts.index("").as_py()) < 0:
        return codes
    return codes[np.maximum.accumulate(np.where(codes == empty, 0, np.arange(len(codes))))]


class LabelEncoder:
    """Merges the labels of consecutive segments. ``merge`` must follow the last ``add``."""

    def __init__(self, columns: list[int], carry_down: bool = False) -> None:
        self.columns = columns
        self.codes: list[np.ndarray] = []  # for each segment, the merged number of its labels
        self.first_addresses = np.empty(0, np.int64)  # of the first row with each label
        self._known = pa.array([], pa.string())
        self._pending: list[tuple[pa.StringArray, np.ndarray]] = []
        self._above = [""] * (len(columns) - 1 if carry_down else 0)

    def __len__(self) -> int:
        return len(self._known)

    def add(self, labels: Labels, first_address: int) -> None:
        """Take the labels of the segment whose first row has that address."""
        parts = [*labels.parts] or [pa.array([""])]
        for k, above in enumerate(self._above):
            parts[k] = pc.if_else(pc.equal(parts[k], ""), above, parts[k])
            self._above[k] = parts[k][labels.last].as_py()
        joined = parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, _SEPARATOR)
        self._pending.append((joined, labels.first_rows + first_address))
        if sum(len(texts) for texts, _ in self._pending) >= max(_MERGED_LABELS, 4 * len(self)):
            self.merge()

    def merge(self) -> None:
        """Number the labels that were added since the last call."""
        if not self._pending:
            return
        (texts, addresses), n_known = zip(*self._pending, strict=True), len(self)
        self._pending = []
        if not n_known and len(texts) == 1 and not self._above:
            codes, self._known = np.arange(len(texts[0]), dtype=np.int32), texts[0]
        else:
            codes, self._known = _distinct(pa.chunked_array([self._known, *texts]))
        new = _first_rows(codes)[n_known:] - n_known
        self.first_addresses = np.append(self.first_addresses, np.concatenate(addresses)[new])
        self.codes += np.split(codes[n_known:].copy(), np.cumsum([*map(len, texts)])[:-1])

    def parts(self) -> list[pa.StringArray]:
        """For each column, its text in each label."""
        labels, n = self._known, len(self.columns)
        if n <= 1:
            return [labels] * n
        split = pc.split_pattern(labels, _SEPARATOR, max_splits=n - 1)
        return [pc.list_element(split, k) for k in range(n)]

    def empty(self) -> int | None:
        """The number of the label whose cells are all empty, if there is one."""
        code = self._known.index(_SEPARATOR * (len(self.columns) - 1)).as_py()
        return None if code < 0 else int(code)
