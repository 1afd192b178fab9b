"""New data with dimensions that the sample lacks."""

import numpy as np
import pytest
import xarray as xr
from support import PER_CURVE, assert_same, sst_grid

import rhd_dask


@pytest.mark.parametrize("chunks", [None, {"member": 2, "lat": 4}], ids=["memory", "chunked"])
@pytest.mark.parametrize(
    "steps",
    [
        {"along": "lat,lon", "anomalies": True, "detrend": True},
        {"fold": "year", "anomalies": True},
        {"fold": "year", "regional_mean": True, "detrend": True},
    ],
    ids=str,
)
def test_each_member_is_scored_as_it_is_alone(steps, chunks):
    sample = sst_grid(72)
    members = xr.concat([sst_grid(24, seed=seed) for seed in (1, 2, 3)], "member")
    if "regional_mean" in steps:
        sample[5::7, 0, 0] = members[:, 3, 0, 0] = np.nan
    new = xr.concat([members, members + 1], "run").transpose("time", "run", "lat", "member", "lon")
    result = rhd_dask.analyze(sample, rule="none", n_directions=50, **steps)
    scored = rhd_dask.score(result, new.chunk(chunks) if chunks else new)
    for own in ({"run": 0, "member": 0}, {"run": 1, "member": 2}):
        assert_same(
            scored.isel(own), rhd_dask.score(result, new.isel(own)), [*PER_CURVE, "depth_order"]
        )


def test_a_climatology_is_not_stretched_over_other_places():
    result = rhd_dask.analyze(sst_grid(72).isel(lat=0), anomalies=True, rule="none")
    with pytest.raises(rhd_dask.InputError, match="does not cover the new data's cells"):
        rhd_dask.score(result, sst_grid(72))
