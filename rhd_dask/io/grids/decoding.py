"""Decoding a variable's stored numbers by CF: fill values, valid range, scale and offset."""

import functools
import itertools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import key_split
from netCDF4 import default_fillvals

from rhd_dask.curves.notes import note, warn_data
from rhd_dask.dask_private import meta_of
from rhd_dask.engine.records import Packing, look_up
from rhd_dask.io.grids.xarray_internals import mask_and_scale

ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("valid_range", "valid_min", "valid_max")
# Our own keys: NetCDF's value of unwritten cells, and a valid range in unpacked units.
_DEFAULT_FILL, _UNPACKED = "default_fill", ("unpacked_min", "unpacked_max")
_MISSED_FILLS = "missed_fills"  # by xarray: of unsigned numbers, and of doubles with a float scale
_MASKED_BY_US = {*VALIDITY, *_UNPACKED, _DEFAULT_FILL, _MISSED_FILLS}
_TABLE_SIZE = 2**16
_OPERATORS = {"sub", "mul", "truediv", "floordiv", "pow", "neg"}  # that NumPy names otherwise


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
    def of_values(
        cls, attrs: Mapping[Any, Any], stored: np.dtype, is_netcdf: bool, valid_range: str = "auto"
    ) -> "Decoding":
        """The decoding of data, which unlike a coordinate has a valid range and a default fill.

        Whatever types the file gave them, fill values and limits get that of the stored numbers.
        """
        stored = stored.newbyteorder("=")
        meant = _meant_type(attrs, stored)
        own = {key: _numbers(attrs[key]) for key in ("scale_factor", "add_offset") if key in attrs}
        if stored.kind not in "fiu":
            return cls.of(own)
        if meant != stored:
            own["_Unsigned"] = np.array("true" if meant.kind == "u" else "false")
        declared = [*_numbers(attrs.get("_FillValue")), *_numbers(attrs.get("missing_value"))]
        if stored == "f8":  # a float such as 1e20 stands for the double that is written so
            declared += [np.float64(str(x)) for x in declared if x.dtype == "f4"]
        if declared:
            is_narrowed = stored == "f8" and any(x.dtype == "f4" for x in own.values())
            fills = [_as_stored(value, stored, meant) for value in declared]
            own["missing_value"] = np.array([fill for fill in fills if fill is not None], meant)
            own |= {_MISSED_FILLS: own["missing_value"]} if is_narrowed or meant != stored else {}
        # NetCDF gives bytes no default fill, as all their few values may be needed.
        fill = default_fillvals.get(stored.str[1:]) if is_netcdf and stored.itemsize > 1 else None
        if fill is not None and attrs.get("_FillValue") is None and meant == stored:
            own[_DEFAULT_FILL] = np.array(fill, stored)
        for key, unpacked, limit in zip(VALIDITY[1:], _UNPACKED, _limits(attrs), strict=True):
            if limit is None or valid_range == "ignore":
                continue
            units = _units_of_range(attrs, meant) if limit.dtype.kind == "f" else "stored"
            units = units if valid_range == "auto" else valid_range
            if units != "stored":
                own[unpacked] = np.array(limit, float)
            elif (code := _as_stored(limit, stored, meant)) is not None:
                own[key] = np.array(code)
        return cls.of(own, (*own,))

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
            return _decoded(self, raw)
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
        fills = (attrs.get(key, ()) for key in ("_FillValue", "missing_value", _DEFAULT_FILL))
        fill = [*itertools.chain(*map(np.ravel, fills)), lowest][0]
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


def with_decoded_values(array: xr.DataArray, values: Any, valid_range: str) -> xr.DataArray:
    """Replace an array's values with masked ones, and drop its valid-range attributes."""
    attrs, stored = {**array.attrs, **array.encoding}, array.encoding.get("dtype", array.dtype)
    for key in {*VALIDITY} & {*array.attrs}:
        verb = "are used" if valid_range == "ignore" else "are missing"
        note(f"values beyond {key} ({array.attrs[key]}) {verb}")
        meant = _meant_type(attrs, np.dtype(stored))
        if valid_range == "auto" and _units_of_range(attrs, meant) == "doubtful":
            warn_data(
                f"The {key} of {array.name} ({array.attrs[key]}) could be in stored numbers or in "
                "unpacked ones, and was taken as unpacked. Say which: --valid-range stored, "
                "unpacked or ignore."
            )
    array = array.copy(deep=False, data=values)
    array.attrs = {key: value for key, value in array.attrs.items() if key not in VALIDITY}
    return array


def without_invalid(array: xr.DataArray, valid_range: str) -> xr.DataArray:
    """Apply the valid range and the default fill to an array that xarray has decoded.

    Arithmetic drops the encoding and keeps the attributes, and joining files keeps the first one's
    encoding. So the range is applied only to values that the encoding could have given.
    """
    encoding, values = array.encoding, array.data
    stored = np.dtype(encoding.get("dtype", array.dtype)).newbyteorder("=")
    is_netcdf = "source" in encoding and "compressors" not in encoding
    decoding = Decoding.of_values({**array.attrs, **encoding}, stored, is_netcdf, valid_range)
    if not {*decoding.attrs} & _MASKED_BY_US:
        return array
    has_range = bool({*decoding.attrs} & {*VALIDITY, *_UNPACKED})
    is_as_stored = ("source" in encoding or "dtype" in encoding) and not _is_computed(values)
    if array.chunks and not is_as_stored:
        note("the valid range in the attributes was not applied, as the data is not as stored")
        return array
    if array.chunks:
        if has_range and "scale_factor" in encoding:
            note("the valid range was applied only to values that the encoding's packing can give")
        meta = _masked_again(meta_of(values), decoding, stored)
        masked = values.map_blocks(_masked_again, decoding, stored, meta=meta)
        return with_decoded_values(array, masked, valid_range)
    masked = _masked_again(values, decoding, stored)
    if has_range:
        known, (codes, is_coded) = ~np.isnan(values), _encoded(values, decoding, stored)
        n_beyond = np.count_nonzero(known & _is_invalid(codes, values, decoding.attrs))
        if n_beyond and not (is_as_stored and is_coded[known].all() and n_beyond < known.sum()):
            warn_data(
                "Some values lie beyond the valid_range, valid_min or valid_max in the attributes, "
                "and were used, as the data is not as a file stored it. Mask them, or pass "
                'valid_range="ignore".'
            )
            return array
    return with_decoded_values(array, masked, valid_range) if is_as_stored else array


def _is_computed(values: Any) -> bool:
    """Whether a Dask array comes from arithmetic. Done in place, that keeps the encoding."""
    layers = getattr(getattr(values, "dask", None), "layers", ())
    names = {*map(key_split, layers)}
    return any(name in _OPERATORS or isinstance(vars(np).get(name), np.ufunc) for name in names)


def _numbers(value: Any) -> np.ndarray:
    """An attribute as numbers; none unless it holds some, perhaps as text."""
    array = np.ravel([] if value is None else value)
    if array.dtype.kind in "fiu":
        return array
    try:
        return np.array(" ".join(array.astype(str)).replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)


def _limits(attrs: Mapping[Any, Any]) -> list[Any]:
    """The least and the greatest valid number as the file gives them, each None if it does not."""
    if len(both := _numbers(attrs.get("valid_range"))) == 2:
        return [*both]
    return [next(iter(_numbers(attrs.get(key))), None) for key in VALIDITY[1:]]


def _meant_type(attrs: Mapping[Any, Any], stored: np.dtype) -> np.dtype:
    """The stored type, with the sign that the file means. Classic NetCDF has signed ones only."""
    if stored.kind not in "iu":
        return stored
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
    low, high = _limits(attrs)
    if kind is None and low is not None and high is not None and stored.itemsize <= 2:
        is_stored = high.dtype.kind in "iu" or "scale_factor" not in attrs
        if is_stored and low >= 0 and 256**stored.itemsize / 2 <= high < 256**stored.itemsize:
            kind = "u"  # the NetCDF guide's older convention
    return np.dtype(f"{kind or stored.kind}{stored.itemsize}")


def _as_stored(value: Any, stored: np.dtype, meant: np.dtype) -> Any:
    """A number in the type that is ``meant``; None if that cannot hold it."""
    with np.errstate(over="ignore", invalid="ignore"):
        if meant.kind == "f":
            return value.astype(meant)
        for dtype in (meant, stored):
            if value.astype(dtype) == value:
                return value.astype(dtype).view(meant)
    return None


def _units_of_range(attrs: Mapping[Any, Any], meant: np.dtype) -> str:
    """Whether the valid range is in "stored" numbers, as CF says, or "unpacked", or "doubtful".

    Some producers give that of packed integers as floats, in unpacked units. Whole numbers are
    stored ones if the packing comes nowhere near them; otherwise the file does not say.
    """
    limits = [x for x in _limits(attrs) if x is not None and x.dtype.kind == "f" and abs(x) < 1e19]
    if meant.kind == "f" or not limits:
        return "stored"
    if any(_as_stored(limit, meant, meant) is None for limit in limits):
        return "unpacked"
    scale = next(iter(_numbers(attrs.get("scale_factor"))), 1)
    offset = next(iter(_numbers(attrs.get("add_offset"))), 0)
    reach = abs(float(scale)) * np.iinfo(meant).max
    is_plain = (scale, offset) == (1, 0)
    if is_plain or any(abs(x - offset) > 2 * reach for x in limits):
        return "stored"
    return "doubtful"


def _is_16_bit(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 2


@functools.lru_cache(16)
def _lookup_table(decoding: Decoding, dtype: np.dtype) -> np.ndarray:
    return _decoded(decoding, np.arange(_TABLE_SIZE, dtype=np.uint16).view(dtype))


def _decoded(decoding: Decoding, raw: np.ndarray) -> np.ndarray:
    """Fill values and scaling are xarray's, so that the values have its type and its bits."""
    attrs = decoding.attrs
    values = codes = raw.view(_signed_as_meant(attrs, raw.dtype))
    by_xarray = {key: attrs[key] for key in ATTRIBUTES[:-1] if np.size(attrs.get(key, ()))}
    if by_xarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about several fill values
            variable = mask_and_scale(xr.Variable("value", codes.ravel(), by_xarray))
            values = variable.values.reshape(raw.shape)
    if not {*attrs} & _MASKED_BY_US:
        return values
    return _masked(values, _is_invalid(codes, values, attrs))


def _signed_as_meant(attrs: Mapping[str, Any], stored: np.dtype) -> np.dtype:
    return _meant_type({"_Unsigned": attrs.get("_Unsigned")}, stored)


def _is_invalid(codes: np.ndarray, values: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Which are beyond the valid range, or NetCDF's default fill."""
    rounding = abs(float(attrs.get("scale_factor", 0))) / 4
    tests: list[tuple[Any, np.ndarray, str, float]] = [
        (np.less, codes, "valid_min", 0),
        (np.greater, codes, "valid_max", 0),
        (np.equal, codes, _DEFAULT_FILL, 0),
        (np.isin, codes, _MISSED_FILLS, 0),
        (np.less, values, _UNPACKED[0], -rounding),
        (np.greater, values, _UNPACKED[1], rounding),
    ]
    masks = (test(own, attrs[key] + slack) for test, own, key, slack in tests if key in attrs)
    return functools.reduce(np.logical_or, masks)


def _masked(values: np.ndarray, invalid: np.ndarray) -> np.ndarray:
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _encoded(
    values: np.ndarray, decoding: Decoding, stored: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """The stored numbers that decoded values came from, and which of them can have done so."""
    attrs = decoding.attrs
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    codes = values if (scale, offset) == (1, 0) else (values.astype(float) - offset) / scale
    precision = np.finfo(np.result_type(values.dtype, np.float32)).eps
    tolerance = 4 * precision * (np.abs(values) + abs(offset)) / abs(scale)
    if codes is not values or (stored.itemsize > 2 and values.dtype != stored):  # so, rounded
        marks = (attrs.get(key, ()) for key in (*VALIDITY, _DEFAULT_FILL, _MISSED_FILLS))
        for mark in itertools.chain(*map(np.ravel, marks)):
            codes = np.where(np.abs(codes - float(mark)) <= tolerance, mark, codes.astype(float))
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return codes.astype(stored, copy=False), np.ones(values.shape, bool)
    whole, info = np.rint(codes), np.iinfo(_signed_as_meant(attrs, stored))
    return whole, (np.abs(codes - whole) <= tolerance) & (whole >= info.min) & (whole <= info.max)


def _masked_again(values: np.ndarray, decoding: Decoding, stored: np.dtype) -> np.ndarray:
    codes, is_coded = _encoded(values, decoding, stored)
    return _masked(values, is_coded & _is_invalid(codes, values, decoding.attrs))
