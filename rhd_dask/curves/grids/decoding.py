"""From a variable's stored numbers to its values: CF's fill values, scale and offset."""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rhd_dask.stripes.records import Packing

ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_TABLE_SIZE = 2**16


@dataclass(frozen=True)
class Decoding:
    """The attributes that decode a variable, as (name, dtype, bytes), so that they are hashable."""

    encoded: tuple[tuple[str, str, bytes], ...] = ()

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Decoding":
        """Take the decoding from a variable's attributes."""
        arrays = {key: np.asarray(attrs[key]) for key in ATTRIBUTES if attrs.get(key) is not None}
        return cls(tuple((key, a.dtype.str, a.tobytes()) for key, a in arrays.items()))

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes again."""
        arrays = {key: np.frombuffer(raw, dtype) for key, dtype, raw in self.encoded}
        return {key: array[0] if len(array) == 1 else array for key, array in arrays.items()}

    def apply(self, raw: np.ndarray) -> np.ndarray:
        """The values that xarray gives. Many 16-bit integers go through a table of its answers."""
        raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
        if not self.encoded:
            return raw
        if not (_is_short(raw.dtype) and raw.size > 2 * _TABLE_SIZE):
            return _decoded(raw, self.attrs)
        table, codes = _table(self, raw.dtype), raw.view(np.uint16).ravel()
        out = np.empty(raw.size, table.dtype)
        for first in range(0, raw.size, _TABLE_SIZE):  # take widens its indices, best in the cache
            where = slice(first, first + _TABLE_SIZE)
            table.take(codes[where], out=out[where], mode="wrap")
        return out.reshape(raw.shape)

    def packing(self, stored: np.dtype) -> Packing | None:
        """How the values could be held in 16 bits again; None unless they were stored so."""
        if stored.kind not in "iu" or stored.itemsize > 2:
            return None
        attrs = self.attrs
        unsigned = {"true": True, "false": False}.get(
            attrs.get("_Unsigned", ""), stored.kind == "u"
        )
        lowest = 0 if unsigned and stored.itemsize == 2 else -(2**15)
        fill = np.ravel(attrs.get("_FillValue", attrs.get("missing_value", lowest)))[0]
        scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
        if not all(
            isinstance(x, int | np.number) and np.isfinite(x) for x in (fill, scale, offset)
        ):
            return None
        return Packing(float(scale), float(offset), lowest, (int(fill) - lowest) % 2**16)


def packings_of(array: xr.DataArray) -> list[Packing]:
    """The packing, if any, of the file that xarray read an array from."""
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    packing = Decoding.of({**array.attrs, **array.encoding}).packing(stored)
    return [packing] if packing else []


def _is_short(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 2


@functools.lru_cache(16)
def _table(decoding: Decoding, dtype: np.dtype) -> np.ndarray:
    return _decoded(np.arange(_TABLE_SIZE, dtype=np.uint16).view(dtype), decoding.attrs)


def _decoded(raw: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    """Decode through xarray."""
    variable = xr.Variable("value", raw.ravel(), attrs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of several fill values
        decoded = xr.conventions.decode_cf_variable(
            "values", variable, decode_times=False, decode_timedelta=False
        )
        return decoded.values.reshape(raw.shape)
