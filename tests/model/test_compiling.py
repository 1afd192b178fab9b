"""The stage that compiles a command's kernels before they are needed."""

import subprocess
import sys

import pytest
from support import sst_grid

from rhd_dask.model import compiling

pytestmark = pytest.mark.slow

# Runs the command, warming up in its own process, and prints the kernels loaded later.
AFTER_THE_WARM_UPS = """
import sys, numba.core.dispatcher as numba
from rhd_dask.cli.main import main
from rhd_dask.model import fitting
from rhd_dask.model import compiling

def warm_ups_here(warm_ups):
    for warm_up in warm_ups:
        compiling._warm_up(warm_up)
    load = numba.Dispatcher.compile
    def named(self, types):
        print("LATE", self.py_func.__name__, types)
        return load(self, types)
    numba.Dispatcher.compile = named

fitting.compile_ahead = warm_ups_here
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("flags", ["", "--along lat,lon --anomalies --factor 3"])
def test_the_warm_ups_cover_every_kernel_of_a_run(flags, tmp_path):
    data = sst_grid(30, 40, 50)
    packing = {"dtype": "i2", "scale_factor": data.dtype.type(0.01), "_FillValue": -999}
    for k in range(2):
        data[k::2].astype("f4").to_netcdf(tmp_path / f"{k}.nc", encoding={"sst": packing})
    command = [sys.executable, "-c", AFTER_THE_WARM_UPS, "run", "?.nc", "-o", "out", *flags.split()]
    out = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert "Outliers" in out and "LATE" not in out


def test_a_warm_up_is_made_once_in_a_stage_of_its_own(rhd, tmp_path, monkeypatch):
    made = []

    def record(warm_ups):
        made.append(warm_ups)
        for warm_up in warm_ups:
            compiling._done_file(warm_up).touch()

    monkeypatch.setattr(compiling, "is_command", lambda: True)
    monkeypatch.setattr(compiling.jit, "cache_stem", lambda: str(tmp_path / "stem"))
    monkeypatch.setattr(compiling, "in_new_process", record)
    sst_grid().to_netcdf("in.nc")
    first, second = (rhd("run", "in.nc", "-o", name, "--factor", 3).err for name in "ab")
    assert sorted(made) == [("counting",), ("tall-float64", "paper")]
    assert "Compiling: " in first and "Compiling" not in second


def test_a_new_process_leaves_its_mark_and_ignores_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "numpy.py").write_text("raise SystemExit")
    compiling._done_file("seasons-float64").unlink(missing_ok=True)
    compiling.in_new_process(["seasons-float64"])
    assert compiling.missing_warm_ups(["seasons-float64", "other"]) == ["other"]
