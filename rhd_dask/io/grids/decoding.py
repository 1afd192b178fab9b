"""Decoding a variable's stored numbers by CF: fill values, valid range, scale and offset."""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

from rhd_dask.curves.notes import note, warn_data
from rhd_dask.dask_private import meta_of
from rhd_dask.engine.records import Packing, look_up
from rhd_dask.io.grids.xarray_internals import mask_and_scale

ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("valid_range", "valid_min", "valid_max")
_DEFAULT_FILL = "default_fill"  # our key for NetCDF's value of unwritten cells; not in CF
_TABLE_SIZE = 2**16


@dataclass(frozen=True)
class Decoding:
    """The attributes that decode a variable, as (name, dtype, bytes), so that they are hashable."""

    encoded: tuple[tuple[str, str, bytes], ...] = ()

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], keys: tuple[str, ...] = ATTRIBUTES) -> "Decoding":
        """Take the decoding from a variable's attributes."""
        arrays = {key: np.asarray(attrs[key]) for key in keys if attrs.get(key) is not None}
        return cls(tuple((key, a.dtype.str, a.tobytes()) for key, a in arrays.items()))

    @classmethod
    def of_values(cls, attrs: Mapping[Any, Any], stored: np.dtype, is_netcdf: bool) -> "Decoding":
        """The decoding of data, which unlike a coordinate has a valid range and a default fill."""
        limits = [key for key in VALIDITY if np.asarray(attrs.get(key)).dtype.kind in "fiu"]
        # NetCDF gives bytes no default fill, as all their few values may be needed.
        fill = default_fillvals.get(stored.str[1:]) if is_netcdf and stored.itemsize > 1 else None
        if fill is not None and attrs.get("_FillValue") is None and "_Unsigned" not in attrs:
            attrs = {**attrs, _DEFAULT_FILL: np.array(fill, stored.str[1:])}
        return cls.of(attrs, (*ATTRIBUTES, *limits, _DEFAULT_FILL))

    def dtype(self, stored: np.dtype) -> np.dtype:
        """The type of the decoded values."""
        return self.apply(np.zeros(1, stored)).dtype

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes as a dictionary of NumPy values."""
        arrays = {key: np.frombuffer(raw, dtype) for key, dtype, raw in self.encoded}
        return {key: array[0] if len(array) == 1 else array for key, array in arrays.items()}

    def apply(self, raw: np.ndarray) -> np.ndarray:
        """Decode as xarray does, and mask invalid values. Large 16-bit arrays use a table."""
        raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
        if not self.encoded:
            return raw
        if not (_is_16_bit(raw.dtype) and raw.size > 2 * _TABLE_SIZE):
            return _mask_invalid(_apply_cf(raw, self.attrs), _validity_limits(self, raw.dtype))
        return look_up(_lookup_table(self, raw.dtype), raw.view(np.uint16))

    def packing(self, stored: np.dtype) -> Packing | None:
        """How to pack the decoded values into 16 bits again; None unless they were stored so."""
        if stored.kind not in "iu" or stored.itemsize > 2:
            return None
        attrs = self.attrs
        unsigned = {"true": True, "false": False}.get(
            attrs.get("_Unsigned", ""), stored.kind == "u"
        )
        lowest = 0 if unsigned and stored.itemsize == 2 else -(2**15)
        fill = np.ravel(
            attrs.get("_FillValue", attrs.get("missing_value", attrs.get(_DEFAULT_FILL, lowest)))
        )[0]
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


def with_decoded_values(array: xr.DataArray, values: Any) -> xr.DataArray:
    """Replace an array's values with masked ones, and drop its valid-range attributes."""
    for key in {*VALIDITY} & {*array.attrs}:
        note(f"values beyond {key} ({array.attrs[key]}) are missing")
    array = array.copy(deep=False, data=values)
    array.attrs = {key: value for key, value in array.attrs.items() if key not in VALIDITY}
    return array


def without_invalid(array: xr.DataArray) -> xr.DataArray:
    """Apply the valid range and the default fill to an array that xarray has decoded.

    The range is applied only if the array still has its encoding. Arithmetic drops the encoding but
    keeps the attributes, so a range without an encoding may be out of date.
    """
    encoding, values = array.encoding, array.data
    stored = np.dtype(encoding.get("dtype", array.dtype)).newbyteorder("=")
    is_netcdf = "source" in encoding and "compressors" not in encoding
    validity = _validity_limits(
        Decoding.of_values({**array.attrs, **encoding}, stored, is_netcdf), stored
    )
    if validity == (None, None, None):
        return array
    if "source" in encoding or "dtype" in encoding:
        if isinstance(values, da.Array):
            values = values.map_blocks(
                _mask_invalid, validity, meta=_mask_invalid(meta_of(values), validity)
            )
        return with_decoded_values(
            array, values if array.chunks else _mask_invalid(values, validity)
        )
    if array.chunks:
        note("the valid range in the attributes was not applied, as the data is not as stored")
    elif (np.isnan(_mask_invalid(values, validity)) & ~np.isnan(values)).any():
        warn_data(
            "Some values lie beyond the valid_range, valid_min or valid_max in the attributes, and "
            "were used, as the data is not as a file stored it. Mask them, or drop the attribute."
        )
    return array


def _is_16_bit(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 2


@functools.lru_cache(16)
def _lookup_table(decoding: Decoding, dtype: np.dtype) -> np.ndarray:
    codes = np.arange(_TABLE_SIZE, dtype=np.uint16).view(dtype)
    return _mask_invalid(_apply_cf(codes, decoding.attrs), _validity_limits(decoding, dtype))


@functools.lru_cache(64)
def _validity_limits(decoding: Decoding, stored: np.dtype) -> tuple[Any, Any, Any]:
    """The decoded minimum, maximum and default fill value, each None if there is none.

    CF gives the range in stored numbers. But a float range on packed integers can only be meant in
    unpacked units.
    """
    attrs = decoding.attrs
    scaling: dict[str, Any] = {
        k: attrs[k] for k in ("scale_factor", "add_offset", "_Unsigned") if k in attrs
    }
    scale = float(scaling.get("scale_factor", 1))

    def decoded(value: Any) -> Any:
        with np.errstate(over="ignore"):
            return _apply_cf(np.array([value]).astype(stored), scaling)[0]

    limits: list[Any] = [attrs.get("valid_min"), attrs.get("valid_max")]
    if np.size(attrs.get("valid_range", ())) == 2:
        limits = [*attrs["valid_range"]]
    ends: dict[float, Any] = {-1: None, 1: None}
    for side, limit in zip((-1, 1), limits, strict=True):
        if limit is None or np.ndim(limit):
            continue
        if stored.kind in "iu" and limit.dtype.kind == "f":
            ends[side] = float(limit) + side * abs(scale) / 4
        elif stored.kind == "f" or "_Unsigned" in attrs or limit == limit.astype(stored):
            ends[side * np.sign(scale)] = decoded(limit)
    return ends[-1], ends[1], decoded(attrs[_DEFAULT_FILL]) if _DEFAULT_FILL in attrs else None


def _mask_invalid(values: np.ndarray, validity: tuple[Any, Any, Any]) -> np.ndarray:
    """Decoded values with NaN for the invalid ones."""
    tests = zip((np.less, np.greater, np.equal), validity, strict=True)
    if not (masks := [test(values, limit) for test, limit in tests if limit is not None]):
        return values
    invalid = functools.reduce(np.logical_or, masks)
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _apply_cf(raw: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    """Decode through xarray."""
    if not (attrs := {key: attrs[key] for key in ATTRIBUTES if key in attrs}):
        return raw
    variable = xr.Variable("value", raw.ravel(), attrs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about several fill values
        return mask_and_scale(variable).values.reshape(raw.shape)
