"""The length that a classic (version 3) NetCDF file should have.

The NetCDF library reads the missing end of a truncated one as zeros, without a word.
"""

import math
from typing import BinaryIO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def expected_length(stream: BinaryIO) -> int:
    """From the header, as the format's specification lays it out."""
    version = stream.read(4)[3]
    count_bytes, offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def number(size: int = count_bytes) -> int:
        raw = stream.read(size)
        if len(raw) < size:
            raise ValueError("its header is cut short")
        return int.from_bytes(raw, "big")

    def skip(size: int) -> None:
        stream.seek(size + -size % 4, 1)

    def entries() -> range:
        number(4)
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_TYPE_BYTES[number(4)] * number())

    n_records = number()
    lengths = []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    fixed, per_record = [0], []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()
        begin = number(offset_bytes)
        if shape[:1] == [0]:
            per_record.append((begin, size))
        else:
            fixed.append(begin + size)
    if n_records in (0, 2 ** (8 * count_bytes) - 1):  # none, or not yet known
        return max(fixed)
    stride = sum(size + (-size % 4 if len(per_record) > 1 else 0) for _, size in per_record)
    return max([*fixed, *(begin + (n_records - 1) * stride + size for begin, size in per_record)])
