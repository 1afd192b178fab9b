"""The difference of two values: in one unit, and 0 where only their storage parts them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rhd_dask.curves.alignment import normalized_units
from rhd_dask.curves.curves import Curves
from rhd_dask.curves.notes import note
from rhd_dask.engine.records import Packing
from rhd_dask.errors import InputError

ZERO_CELSIUS = 273.15
_SHIFTS = {("k", "c"): ZERO_CELSIUS, ("c", "k"): -ZERO_CELSIUS}
_ROUNDING = 2 * float(np.finfo(np.float32).eps)  # of decoding and converting both, in float32


class Subtraction(NamedTuple):
    """``first - (second + shift)``, but 0 up to ``absolute + relative * abs(first)``."""

    shift: float
    absolute: float
    relative: float

    @classmethod
    def of(cls, first: Curves, second: Curves) -> "Subtraction":
        """For two inputs as they were opened. Those that are stored alike must agree exactly."""
        shift = _shift(first.data.attrs.get("units"), second.data.attrs.get("units"))
        one, other = ({p for p in c.storage.packings if p.scale != 1} for c in (first, second))
        is_float32 = [curves.data.dtype == np.float32 for curves in (first, second)]
        if not shift and one == other and is_float32[0] == is_float32[1]:
            return cls(0.0, 0.0, 0.0)
        largest = max([abs(shift), *(abs(packing.offset) for packing in one | other)])
        shifted = [packing._replace(offset=packing.offset + shift) for packing in other]
        return cls(shift, _half_steps([*one], shifted) + _ROUNDING * largest, _ROUNDING)

    def marked(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The differences, with +inf where only the first has a value, and -inf for the second."""
        first, second = first.astype(float), second.astype(float)
        has_first, has_second = np.isfinite(first), np.isfinite(second)
        first[~has_first] = second[~has_second] = np.nan
        differences = first - (second + self.shift)
        if self.relative:
            differences[np.abs(differences) <= self.absolute + self.relative * np.abs(first)] = 0
        differences[has_first & ~has_second] = np.inf
        differences[has_second & ~has_first] = -np.inf
        return differences


def _shift(first: object, second: object) -> float:
    """What takes the second input into the units of the first."""
    if not (first and second):
        if first or second:
            note(
                f"only one of the two inputs has units; both were taken to be in {first or second}"
            )
        return 0.0
    pair = normalized_units(first), normalized_units(second)
    if pair[0] == pair[1]:
        return 0.0
    if pair not in _SHIFTS:
        raise InputError(
            f"The input is in {first!r}, and minus in {second!r}. Only kelvin and Celsius are "
            "reconciled. Convert one of them, and give both the same units attribute."
        )
    note(f"minus was converted from {second} to {first}")
    return _SHIFTS[pair]


def _half_steps(one: Sequence[Packing], other: Sequence[Packing]) -> float:
    """The most that packing can part equal values by: nothing, if both round to the same ones."""
    if one and other and all(_same_values(one[0], packing) for packing in (*one, *other)):
        return 0.0
    return sum(max((abs(p.scale) for p in own), default=0.0) for own in (one, other)) / 2


def _same_values(one: Packing, other: Packing) -> bool:
    steps = (other.offset - one.offset) / one.scale
    return abs(abs(other.scale / one.scale) - 1) < 1e-6 and abs(steps - round(steps)) < 0.05
