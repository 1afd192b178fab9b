"""A selection gives NumPy's values, and reads nothing else of its sources."""

from unittest import mock

import dask.array as da
import numpy as np
import pytest
from support import assert_same, sst_grid

import rhd_dask
from rhd_dask.engine.slicing import select
from rhd_dask.io.grids import netcdf


class Source:
    """An array that counts how often each of its values is read."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.ndim = values, values.shape, values.dtype, 4
        self.reads = np.zeros(values.shape, int)

    def __getitem__(self, where):
        assert all((axis.step or 1) > 0 for axis in where)
        self.reads[where] += 1
        return self.values[where]


def joined(sources):
    meta = np.empty((0,) * 4)
    settings = {"fancy": False, "inline_array": True, "meta": meta, "name": False}
    return da.concatenate([da.from_array(each, (2, 1, 5, 12), **settings) for each in sources])


EARLIER = {
    "none": lambda x: x,
    "a level": lambda x: x[:, -1][:, None],
    "flipped": lambda x: x[:, :, ::-1],
    "strided": lambda x: x[1::2, ::-1],
}
PICKS = {
    "slices": {2: slice(3, 7), 3: slice(1, 4)},
    "across the seam": {2: slice(0, 2), 3: np.array([10, 11, 0, 1])},
    "falling": {2: np.array([6, 5, 4]), 3: np.array([0, 11])},
}


@pytest.mark.parametrize("picks", PICKS)
@pytest.mark.parametrize("earlier", EARLIER)
def test_only_the_values_selected_are_read(earlier, picks):
    values = np.arange(6 * 2 * 10 * 12.0).reshape(6, 2, 10, 12)
    sources, expected = [*map(Source, np.split(values, 2))], EARLIER[earlier](values)
    for axis, pick in PICKS[picks].items():
        expected = expected[(*[slice(None)] * axis, pick)]
    found = select(EARLIER[earlier](joined(sources)), PICKS[picks]).compute(scheduler="sync")
    np.testing.assert_array_equal(found, expected)
    reads = np.concatenate([source.reads for source in sources])
    np.testing.assert_array_equal(reads, np.isin(values, expected))


def test_scattered_picks_and_computed_chunks_are_selected_as_usual():
    values = np.arange(3 * 2 * 10 * 12.0).reshape(3, 2, 10, 12)
    picks = np.array([9, 2, 5])
    for array, expected in [
        (joined([Source(values)]), values),
        (da.asarray(values) + 1, values + 1),
    ]:
        found = select(array, {2: picks, 3: slice(2, 5)})
        np.testing.assert_array_equal(found, expected[:, :, picks, 2:5])


@pytest.mark.parametrize(("box", "n_chunks"), [([0, 10, 50, 60], 1), ([0, 10, -10, 10], 2)])
def test_a_small_box_inflates_only_the_chunks_that_it_touches(box, n_chunks, tmp_path, monkeypatch):
    maps = sst_grid(8, 96, 192, freq="D")
    maps = maps.assign_coords(lat=np.linspace(-30, 30, 96), lon=np.arange(192) * 360 / 192)
    encoding = {maps.name: {"zlib": True, "chunksizes": (1, 48, 48)}}
    for day in range(8):
        maps[day : day + 1].to_netcdf(tmp_path / f"{day}.nc", encoding=encoding)
    inflate = mock.Mock(wraps=netcdf.isal_zlib.decompress)
    monkeypatch.setattr(netcdf.isal_zlib, "decompress", inflate)
    result = rhd_dask.analyze(tmp_path, box=box, fill_values=[-999], n_directions=50)
    assert inflate.call_count == 8 * n_chunks
    assert_same(result, rhd_dask.analyze(maps, box=box, n_directions=50), ["depth", "scores"])
