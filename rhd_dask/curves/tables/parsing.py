"""What a cell's text means: numbers in either convention, and dates in their usual spellings."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rhd_dask.errors import InputError

MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}
MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]

_SPACES = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "'": " ", "\u2019": " "})
_NUMERIC = re.compile(r"[+-]?((\d+([., ]\d+)*[.,]?|[.,]\d+)([eE][+-]?\d+)?|inf|infinity)", re.I)
_CLOCK = r"([ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/]\d\d?|([-/.])\d\d?\2\d\d?){_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_CLOCK}")
_WORDED = re.compile(
    rf"(?=.*\d{{4}})[\d\s,./-]*({'|'.join(m[:3] for m in MONTHS)})[a-z]*[\d\s,./:-]*", re.I
)


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or a usual word for a missing value."""
    return text.lower() in MISSING


def looks_like_date(text: str) -> bool:
    """Whether a cell is written as a date, in any of the usual orders."""
    return any(pattern.fullmatch(text) for pattern in (_YEAR_FIRST, _YEAR_LAST, _WORDED))


def looks_numeric(text: str) -> bool:
    """Whether a cell is written as a number, with either decimal mark."""
    return bool(_NUMERIC.fullmatch(text.translate(_SPACES))) and not looks_like_date(text)


def month_number(text: str) -> int | None:
    """The month, from 1, of an English name or its first three letters; else None."""
    return next((k for k, m in enumerate(MONTHS, 1) if text.lower() in (m, m[:3])), None)


def decimal_mark(cells: Sequence[str], delimiter: str | None, location: str) -> str:
    """The point or the comma, from some number cells; an error if 1.234 could be either."""
    unsure, n_whole = [], 0
    for cell in filter(looks_numeric, cells):
        marks = re.findall(r"[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:
            return "," if marks[0] == "." else "."
        if marks and (len(marks) > 1 or not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell)):
            return marks[-1]
        if marks:
            unsure.append(cell)
        else:
            n_whole += 1
    if not unsure or (
        "." in unsure[0]
        and delimiter != ";"
        and n_whole <= len(unsure) // 100
        and any("," not in c for c in unsure)
    ):
        return "."
    raise InputError(
        f"{location}: a number such as {unsure[0]} may have a decimal mark or a thousands "
        "separator. Name the decimal mark: --decimal=. or --decimal=,"
    )


def number(text: str, decimal: str) -> float | None:
    """A cell's value; NaN if it is missing, and None if it is no number."""
    if is_missing(text):
        return np.nan
    text = text.translate(_SPACES)
    whole, _, fraction = text.partition(decimal)
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([ {',' if decimal == '.' else '.'}]\d{{3}})+", whole):
        text = re.sub(r"[ ,.]", "", whole) + decimal + fraction
    if "_" in text or (decimal == "," and "." in text):
        return None
    try:
        return float(text.replace(decimal, "."))
    except ValueError:
        return None


def numbers(cells: Sequence[str] | np.ndarray, decimal: str) -> tuple[np.ndarray, int | None]:
    """A column's values, and the place of the first cell that is no number."""
    if isinstance(cells, np.ndarray):
        return cells.astype(float), None
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, float), None
        except ValueError:
            pass
    values = [number(cell, decimal) for cell in cells]
    return np.array(values, float), values.index(None) if None in values else None


def times(
    labels: Sequence[str], name: str, decimal: str, date_order: str | None
) -> np.ndarray | str:
    """Numbers or dates for the labels of the points; or the first label that is neither."""
    compact = r"(1[6-9]|2[0-2])\d\d(0[1-9]|1[0-2])([0-3]\d)?"
    if all(re.fullmatch(compact, t) for t in labels) and (
        len(labels[0]) == 8 or "date" in name.lower()
    ):
        labels = [f"{t[:4]}-{t[4:6]}-{t[6:] or '01'}" for t in labels]
    if looks_like_date(labels[0]):
        return _dates(labels, date_order)
    if all(map(month_number, labels)):
        return np.array([*map(month_number, labels)])
    if not looks_numeric(labels[0]) and (numbered := numbered_names(labels)):
        labels, decimal = numbered, "."
    values = [number(label, decimal) for label in labels]
    if None in values:  # a header keeps its decimal points in a file of decimal commas
        values = [number(label, "." if decimal == "," else ",") for label in labels]
    for label, value in zip(labels, values, strict=True):
        if value is None or not np.isfinite(value):
            return label
    found = np.array(values, float)
    return (
        found.astype(np.int64) if (found % 1 == 0).all() and np.abs(found).max() < 2**53 else found
    )


def numbered_names(labels: Sequence[str]) -> list[str] | None:
    """The numbers in names that differ by a number alone, such as X1950 or day_3."""
    matches = [re.fullmatch(r"(\D*?)(\d+\.?\d*)(\D*)", label) for label in labels]
    if len({(m[1], m[3]) if m else None for m in matches}) != 1 or not matches[0]:
        return None
    return [m[2] for m in matches if m]


def _dates(labels: Sequence[str], date_order: str | None) -> np.ndarray | str:
    """Parse dates, or return the first label that is none."""
    matches = [_YEAR_LAST.fullmatch(label) for label in labels]
    if short := next((m for m in matches if m and len(m[4]) == 2), None):
        raise InputError(f"The date {short[0]} has no century. Write years with four digits.")
    found = [m for m in matches if m]
    if found and date_order is None:
        if any(int(m[1]) > 12 or m[2] == "." for m in found):
            date_order = "dmy"
        elif any(int(m[3]) > 12 for m in found):
            date_order = "mdy"
        else:
            raise InputError(
                f"A date such as {found[-1][0]} may have the day or the month first. Say which: "
                "--date-order dmy or --date-order mdy."
            )
    day, month = (1, 3) if date_order == "dmy" else (3, 1)
    plain = [
        f"{m[4]}-{m[month]}-{m[day]}{m[5] or ''}" if m else t
        for m, t in zip(matches, labels, strict=True)
    ]
    dates = pd.to_datetime(plain, format="mixed", errors="coerce", utc=True)
    for label, text, date in zip(labels, plain, dates, strict=True):
        fields = re.match(r"\d{4}[-/.](\d+)", text)  # pandas would swap an impossible month
        if pd.isna(date) or not looks_like_date(label) or (fields and int(fields[1]) > 12):
            return label
    return dates.tz_localize(None).to_numpy()
