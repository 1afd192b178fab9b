"""Which curves keep their figures on a page that has no room for all."""

import numpy as np
from support import sst_grid

import rhd_dask
from rhd_dask.view.report.catalogue import Catalogue


def test_a_suspect_map_that_was_not_judged_keeps_its_place():
    result = rhd_dask.analyze(sst_grid(60, freq="D"), along=("lat", "lon"), n_directions=40)
    result["suspect"] = result.time == result.time[7]
    result["outlier"][:] = False
    result["outlyingness"][:, 7] = np.nan
    rows = Catalogue(result, np.array([0]), np.array([0]), room=1e-4).rows
    assert 7 in rows and len(rows) < 10
