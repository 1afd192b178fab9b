"""Cells as numbers, with either decimal mark."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rhd_dask.errors import InputError

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", ".."}
_COMMON_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "None", "#N/A", "***"]
_NORMALIZE_SEPARATORS = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "'": " ", "\u2019": " "}
)
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([ {separator}]\d{{3}})+")
    for decimal, separator in (".,", ",.")
}


@dataclass(frozen=True)
class NumberFormat:
    """How a table writes its numbers."""

    decimal: str = "."
    missing: tuple[str, ...] = ()  # texts that mean missing, besides the usual ones

    @property
    def spellings_of_missing(self) -> list[str]:
        """The most common spellings of a missing value, for vectorized matching."""
        return [*_COMMON_MISSING, *self.missing]

    def number(self, text: str) -> float | None:
        """A cell's value; NaN if it is missing, and None if it is no number."""
        if is_missing(text) or text in self.missing:
            return np.nan
        text = text.translate(_NORMALIZE_SEPARATORS)
        whole, _, fraction = text.partition(self.decimal)
        if _GROUPED[self.decimal].fullmatch(whole):
            text = re.sub(r"[ ,.]", "", whole) + self.decimal + fraction
        if "_" in text or (self.decimal == "," and "." in text):
            return None
        try:
            return float(text.replace(self.decimal, "."))
        except ValueError:
            return None

    def numbers(self, cells: pa.StringArray) -> tuple[np.ndarray, np.ndarray]:
        """Vectorized ``number``: the values, and a mask of the non-numbers, which get NaN."""
        absent = pc.is_in(cells, pa.array(self.spellings_of_missing))
        texts = pc.if_else(absent, None, cells) if absent.true_count else cells
        if self.decimal == ",":  # a point must not pass for the decimal mark
            texts = pc.replace_substring(pc.replace_substring(texts, ".", "_"), ",", ".")
        is_word = np.zeros(len(cells), bool)
        try:
            return _floats(texts), is_word
        except pa.ArrowInvalid:
            plain = pc.match_substring_regex(texts, _PLAIN).fill_null(True)
        values, irregular = _floats(pc.if_else(plain, texts, None)).copy(), pc.invert(plain)
        coded = cells.filter(irregular).dictionary_encode()
        found = np.array([*map(self.number, coded.dictionary.to_pylist())], object)
        places, codes = np.flatnonzero(irregular.to_numpy(False)), coded.indices.to_numpy()
        values[places] = found.astype(float)[codes]
        is_word[places] = np.array([value is None for value in found], bool)[codes]
        return values, is_word


def _floats(texts: pa.StringArray) -> np.ndarray:
    return texts.cast(pa.float64()).to_numpy(zero_copy_only=False)


def is_missing(text: str) -> bool:
    """Whether a cell is empty, a usual word for a missing value, or Fortran's row of stars."""
    return text.lower() in _MISSING or not text.strip("*")


def as_number(text: str) -> float | None:
    """The number that a cell is written as, with either decimal mark; else None."""
    if not any(map(str.isdigit, text)):
        return None
    value = _POINT.number(text)
    return _COMMA.number(text) if value is None else value


def is_number(text: str) -> bool:
    """Whether a cell is written as a number."""
    return as_number(text) is not None


def is_word(text: str) -> bool:
    """Whether a cell is neither a number nor missing."""
    return not is_missing(text) and not is_number(text) and text.lower().lstrip("+-") != "inf"


def likely_decimal_mark(cells: pa.StringArray) -> str:
    """The point or the comma, whichever more cells have before their last digits."""
    commas, points = (pc.match_substring_regex(cells, rf"[{m}]\d+$").true_count for m in ",.")
    return "," if commas > points else "."


def decimal_mark(cells: pa.StringArray, delimiter: str | None, location: str) -> str:
    """The point or the comma, from some number cells; an error if 1.234 could be either."""
    could_be_grouped = pc.match_substring_regex(cells, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
    decisive = pc.and_not(pc.match_substring_regex(cells, "[.,]"), could_be_grouped)
    for cell in filter(is_number, (cell.as_py() for cell in cells.filter(decisive))):
        marks = re.findall(r"[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:
            return "," if marks[0] == "." else "."
        return marks[-1]
    ambiguous = cells.filter(could_be_grouped)
    if not len(ambiguous):
        return "."
    n_whole = pc.match_substring_regex(cells, r"^[+-]?\d+$").true_count
    if "." in ambiguous[0].as_py() and delimiter != ";" and n_whole <= len(ambiguous) // 100:
        return "."
    raise InputError(
        f"{location}: a number such as {ambiguous[0]} may have a decimal mark or a thousands "
        "separator. Name the decimal mark: --decimal=. or --decimal=,"
    )


_POINT, _COMMA = NumberFormat("."), NumberFormat(",")
