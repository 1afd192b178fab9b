"""A stored result is whole or absent, and nothing of the user's is lost."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from support import sst_grid, walks

import rhd_dask
from rhd_dask.files import atomic
from rhd_dask.results import store


@pytest.fixture(scope="module")
def result():
    return rhd_dask.analyze(sst_grid(), factor=3)


def test_round_trip(result, tmp_path):
    store.write_store(result, str(tmp_path / "a.zarr"))
    xr.testing.assert_identical(rhd_dask.open_result(tmp_path / "a.zarr"), result)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr"), result)
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_result_saved_with_xarray_opens(result, tmp_path):
    result.to_zarr(tmp_path / "a.zarr")
    xr.testing.assert_equal(rhd_dask.open_result(tmp_path / "a.zarr"), result)


def test_labels_of_mixed_types_are_stored_as_text(tmp_path):
    ids = np.array(["007", 8, ("a", 1), "é", None], object)
    data = xr.DataArray(walks(5), {"name": ("id", ids)}, ("id", "time"))
    store.write_store(rhd_dask.analyze(data, factor=3), str(tmp_path / "a"))
    assert rhd_dask.open_result(tmp_path / "a")["name"].values.tolist() == [*map(str, ids)]
    assert "pickle" not in (tmp_path / "a/.zmetadata").read_text()


@pytest.mark.parametrize("damage", ["chunk", "empty chunk", "variable", "version"])
def test_a_damaged_store_is_refused(result, tmp_path, damage):
    path = tmp_path / "a.zarr"
    store.write_store(result, str(path))
    if damage == "chunk":
        (path / "outlier/0.0.0").unlink()
    elif damage == "empty chunk":
        (path / "depth/0.0.0").write_bytes(b"")
    elif damage == "variable":
        shutil.rmtree(path / "scores")
    else:
        metadata = json.loads((path / ".zmetadata").read_text())
        metadata["metadata"][".zattrs"]["format_version"] = 99
        (path / ".zmetadata").write_text(json.dumps(metadata))
        (path / ".zattrs").write_text(json.dumps(metadata["metadata"][".zattrs"]))
    with pytest.raises(
        rhd_dask.InputError, match="Upgrade" if damage == "version" else "incomplete"
    ):
        rhd_dask.open_result(path)


def test_a_failed_write_leaves_the_old_result(result, tmp_path):
    path = str(tmp_path / "a.zarr")
    store.write_store(result, path)

    def fail(block):
        raise OSError("No space left on device")

    torn = result.assign(
        depth=result.depth.copy(
            data=result.depth.chunk().data.map_blocks(fail, dtype=float, meta=np.empty(0))
        )
    )
    with pytest.raises(OSError, match="No space"):
        store.write_store(torn, path, overwrite=True)
    xr.testing.assert_equal(rhd_dask.open_result(path), result)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("can_swap", [True, False])
def test_overwriting(result, tmp_path, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    path = str(tmp_path / "a.zarr")
    store.write_store(result, path)
    (tmp_path / ".a.zarr.killed.rhd-partial/new").mkdir(parents=True)
    store.write_store(result.assign_attrs(seed=9), path, overwrite=True)
    assert rhd_dask.open_result(path).attrs["seed"] == 9
    assert len(list(tmp_path.iterdir())) == 1
