import gc
import os
import uuid
from types import SimpleNamespace

import fsspec
import pytest
from hypothesis import HealthCheck, settings
from job_folder import Folder
from support import SECRET, opened

from rhd_dask.cli.main import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"  # for the workers of any test


def pytest_collection_finish():
    """Spare the garbage collector the libraries' million objects, as the command does."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def rhd(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert found == status, err
        assert "Traceback" not in err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="module")
def s3():
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    s3fs.S3FileSystem.clear_instance_cache()  # an earlier module's server had another port
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*server.get_host_and_port()))
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        system = fsspec.filesystem("s3")
        system.mkdir("bucket")
        yield system
        system.rm("bucket", recursive=True)
    server.stop()


@pytest.fixture
def job(rhd, tmp_path):
    return Folder(rhd, str(tmp_path))


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def anywhere(request, rhd, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
    return Folder(
        rhd, f"s3://bucket/{uuid.uuid4().hex}" if request.param == "s3" else str(tmp_path)
    )


@pytest.fixture
def read(tmp_path):
    """Save some text or bytes, and open that as an input."""

    def run(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return opened(tmp_path / name, **options)

    return run
