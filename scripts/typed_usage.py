"""A user's script, which scripts/check-types gives to mypy. It is never run.

Each ``type: ignore`` marks a call that mypy must reject.
"""

from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

import rhd_dask
from rhd_dask.estimator import RHDClassifier, RHDOutlierDetector

result: xr.Dataset = rhd_dask.analyze("a.nc", n_components=6)
rhd_dask.analyze(
    [Path("a.nc"), Path("b.nc")], along=("lat", "lon"), time_range=(1991, None), factor=3
)
rhd_dask.analyze(np.zeros((9, 4)), quantile_levels=[0.5, 0.95], directions=result.directions)
rhd_dask.score("out.zarr", rhd_dask.simulate(100, model="t5").curves, fill_values=-999)
rhd_dask.explain(rhd_dask.open_result(Path("out.zarr")), {"lat": -2.5, "lon": 270})
rhd_dask.plot.depth_map(result, quantile_level=0.5)
RHDOutlierDetector(n_components=6).fit(np.zeros((9, 4)))
RHDClassifier(cv=3).fit(np.zeros((9, 4)), np.arange(9) % 2)
rhd_dask.analyze("a.nc", refine=True, time_range=slice("1991", datetime(2020, 12, 31)))
rhd_dask.outliers(result, quantile_level=0.5)
text: str = rhd_dask.summary(result)
rhd_dask.regions(result)
rhd_dask.save_result(result, Path("out.zarr"), overwrite=True)
rhd_dask.write_report(result, "out.html")

rhd_dask.analyze("a.nc", n_component=6)  # type: ignore[call-arg]
rhd_dask.analyze("a.nc", n_components=6.5)  # type: ignore[arg-type]
rhd_dask.analyze("a.nc", rule="best")  # type: ignore[arg-type]
rhd_dask.analyze({"a": 1})  # type: ignore[arg-type]
rhd_dask.score(result, "b.nc", seed=1)  # type: ignore[call-arg]
rhd_dask.simulate(100, outlier_share=0.1)  # type: ignore[call-arg]
rhd_dask.explain(np.zeros(3))  # type: ignore[arg-type]
rhd_dask.plot.curves(3)  # type: ignore[arg-type]
