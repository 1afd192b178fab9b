"""The names of curves."""

import numpy as np
import xarray as xr
from support import walks

import rhd_dask
from rhd_dask.results.selection import label_names, names_of, pick


def test_a_curve_is_named_by_its_dimensions_and_positions_and_not_by_its_area():
    coords = {
        "station": list("abcde"),
        "lat": ("station", 40 + np.arange(5.0)),
        "cell_area": ("station", np.ones(5)),
        "owner": ("station", list("vwxyz")),
    }
    data = xr.DataArray(walks(5), coords, ("station", "time"))
    assert label_names(rhd_dask.analyze(data, factor=3)) == ["station", "lat"]
    unlabelled = rhd_dask.analyze(data.drop_vars("station"), factor=3)
    assert names_of(unlabelled, pick(unlabelled, np.array([3]))) == ["station=3, lat=43, owner=y"]
