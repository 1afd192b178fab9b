"""Damaged bytes in the formats that we parse ourselves: a clear refusal, or the right values."""

import csv
import io
import sys
import tracemalloc
from contextlib import contextmanager

import netCDF4
import numpy as np
import pandas as pd
import pytest
from drawing import doubts, drawn
from support import opened, sst_grid, walks

from rhd_dask import InputError
from rhd_dask.io.grids.classic import read_header

MOST_BYTES, MOST_CALLS = 2**26, 500_000


def mutated(content, draw, pieces, stop):
    """With a few bytes before ``stop`` replaced, put in or taken out; or cut short."""
    at = draw.randrange(stop)
    piece = draw.choice(pieces)
    return content[:at] + draw.one(
        piece + content[at + len(piece) :],
        piece + content[at + len(piece) :],
        piece + content[at:],
        content[at + draw.one(1, 4) :],
        b"",
    )


@contextmanager
def capped():
    """Calls stand for time, so that a slow machine does not matter."""
    calls = iter(range(MOST_CALLS))

    def count(*_):
        if next(calls, None) is None:
            pytest.fail("It takes too long.")

    tracemalloc.start()
    sys.settrace(count)
    try:
        yield
    finally:
        sys.settrace(None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < MOST_BYTES


def values_or_none(path):
    """None for a refusal, which must name the file."""
    try:
        with doubts(), capped():
            return opened(path).compute(scheduler="synchronous")
    except InputError as error:
        assert path.name in str(error)
        return None


@pytest.fixture(scope="module")
def classic_files(tmp_path_factory):
    contents, path = [], tmp_path_factory.mktemp("classic") / "a.nc"
    for form in ("NETCDF3_CLASSIC", "NETCDF3_64BIT"):
        for unlimited in ([], ["time"]):
            sst_grid(4, 3, 4).to_netcdf(path, format=form, unlimited_dims=unlimited)
            contents.append(path.read_bytes())
            opened(path).compute()  # the imports do not count
    return contents


@drawn(80)
def test_netcdf3(draw, classic_files, tmp_path):
    content, path = draw.choice(classic_files), tmp_path / "damaged.nc"
    header_bytes = min(v.begin for v in read_header(io.BytesIO(content), len(content))[0].values())
    pieces = [b"\0", b"\1", b"\2", b"\5", b"\x7f", b"\xff", b"\xff" * 4, b"\0" * 4, b"\x80\0"]
    path.write_bytes(mutated(content, draw, pieces, header_bytes))
    if (found := values_or_none(path)) is not None:
        with netCDF4.Dataset(path) as file, doubts():
            expected = np.ma.filled(file[found.name][:].astype(float), np.nan)
        np.testing.assert_array_equal(found, expected.squeeze())


WIDE = pd.DataFrame(
    walks(8, 6).round(2), pd.Index([f"s{k}" for k in range(8)], name="site"), range(2001, 2007)
).rename_axis(columns="year")
TABLES = {"wide": WIDE, "transposed": WIDE.T, "long": WIDE.stack().rename("flow")}


def cells_of(text, layout):
    """{(id, time): value}, by Python's own reader, from the rows that are whole."""
    rows = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text, None))]
    header, width = rows[0], 3 if layout == "long" else TABLES[layout].shape[1] + 1
    if layout == "long":
        return {(row[0], row[1]): row[2] for row in rows if len(row) >= width}
    pairs = (zip(header[1:], row[1:], strict=False) for row in rows[1:])
    return {
        (row[0], name)[:: 1 if layout == "wide" else -1]: cell
        for row, own in zip(rows[1:], pairs, strict=True)
        for name, cell in own
    }


@drawn(120)
def test_text(draw, tmp_path):
    """Each value is the one under its labels, and none that was whole is lost without a word."""
    layout, path = draw.choice([*TABLES]), tmp_path / "damaged.csv"
    text = TABLES[layout].to_csv()
    head, body = text.encode().split(b"\n", 1)
    pieces = [*(c.encode() for c in ',;"\n\r\t #-.e9x\0'), b"\xff", b"\xef\xbb\xbf"]
    path.write_bytes(content := head + b"\n" + mutated(body, draw, pieces, len(body)))
    if (found := values_or_none(path)) is None:
        return
    cells, before = cells_of(content.decode(errors="replace"), layout), cells_of(text, layout)
    found = found if found.ndim > 1 else found.expand_dims(site=["s0"])
    found = found.transpose(..., "year" if "year" in found.dims else "time")
    ids, years = (next(c for c in found.coords.values() if c.dims == (d,)) for d in found.dims)
    read = {
        (str(ids.values[i]), f"{years.values[j]:g}"): value
        for (i, j), value in np.ndenumerate(found.values)
    }
    for key in before.keys() - {("site", "year")}:
        if cells.get(key) == before[key]:
            assert read.get(key) == float(before[key]), (key, content)
        elif not np.isnan(read.get(key, np.nan)):
            assert read[key] == float(cells.get(key, before[key]).replace(" ", "")), (key, content)
