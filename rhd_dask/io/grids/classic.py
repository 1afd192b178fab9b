"""Classic (version 3) NetCDF files: their header, and slices of a variable by range of bytes.

The NetCDF library reads the missing end of a truncated file as zeros, with no error, and cannot
open a remote one. SciPy can, but loads it whole.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

_TYPES = (None, ">i1", "S1", ">i2", ">i4", ">f4", ">f8", ">u1", ">u2", ">u4", ">i8", ">u8")


@dataclass(frozen=True)
class ClassicVariable:
    """A variable's description in the header, and where its values lie in the file."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    begin: int  # the offset of its first value
    stride: int  # bytes from one index of the first dimension to the next

    @property
    def end(self) -> int:
        """The offset after its last value; 0 if it has none."""
        if not math.prod(self.shape):
            return 0
        last = self.shape[0] - 1 if self.shape else 0
        return self.begin + last * self.stride + self.dtype.itemsize * math.prod(self.shape[1:])


def read_header(stream: BinaryIO, length: int) -> tuple[dict[str, ClassicVariable], dict[str, Any]]:
    """The variables and global attributes of a file of ``length`` bytes.

    Raises:
        ValueError: The file is shorter than its header says.
    """
    version = stream.read(4)[3]
    count_bytes, offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def take(size: int) -> bytes:
        raw = stream.read(size + -size % 4) if size <= length else b""
        if len(raw) < size:
            raise ValueError("its header is cut short")
        return raw[:size]

    def number(size: int = count_bytes) -> int:
        return int.from_bytes(take(size), "big")

    def text() -> str:
        return take(number()).decode(errors="replace").rstrip("\0")

    def entries() -> range:
        number(4)
        return range(number())

    def attribute() -> Any:
        dtype = np.dtype(_TYPES[number(4)])
        if dtype.kind == "S":
            return text()
        values = np.frombuffer(take(number() * dtype.itemsize), dtype).astype(dtype.str[1:])
        return values[0] if len(values) == 1 else values

    def attributes() -> dict[str, Any]:
        return {text(): attribute() for _ in entries()}

    n_records = number()
    dimensions = [(text(), number()) for _ in entries()]
    global_attrs = attributes()
    found = []
    for _ in entries():
        name, own = text(), [dimensions[number()] for _ in range(number())]
        attrs, dtype, _ = attributes(), np.dtype(_TYPES[number(4)]), number()
        dims, shape = tuple(dim for dim, _ in own), tuple(size for _, size in own)
        step = dtype.itemsize * math.prod(shape[1:])
        found.append((name, ClassicVariable(dims, shape, dtype, attrs, number(offset_bytes), step)))

    # Variables along the unlimited dimension, of length 0 here, are interleaved in records.
    records = [variable for _, variable in found if variable.shape[:1] == (0,)]
    record_bytes = sum(v.stride + (-v.stride % 4 if len(records) > 1 else 0) for v in records)
    if records and n_records == 2 ** (8 * count_bytes) - 1:  # written as a stream
        n_records = (length - records[0].begin) // record_bytes
    variables = {}
    for name, variable in found:
        if variable.shape[:1] == (0,):
            shape = (n_records, *variable.shape[1:])
            variable = replace(variable, shape=shape, stride=record_bytes)
        variables[name] = variable
    expected = max((variable.end for variable in variables.values()), default=0)
    if length < expected:
        raise ValueError(f"it has {length:,} of its {expected:,} bytes")
    return variables, global_attrs
