import gc
import logging
import os
import uuid
from types import SimpleNamespace

import dask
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
# As on the command's own cluster. Workers inherit these from the process that starts them.
dask.config.set(
    {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.tick.interval": "200ms",
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**25,
    }
)
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"  # for `dask worker`
logging.getLogger("werkzeug").setLevel(logging.WARNING)  # it logs each request to the mock of S3
os.environ["NO_GCE_CHECK"] = "true"  # gcsfs would look for Google's metadata server
os.environ["GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT"] = "false"  # or it asks Google about each bucket
os.fsync = os.fstat  # no test cuts the power, and a job would wait for hundreds of small files

# These start first, so that the processes of a run end together.
LONGEST_FILES = [
    "test_out_of_core.py",
    "test_monitoring.py",
    "test_reprocess.py",
    "test_failed_reads.py",
    "test_supervising.py",
    "test_faults.py",
    "test_hard_places.py",
    "test_page.py",
    "test_estimator.py",
    "test_distributed.py",
    "test_rearranged.py",
    "test_validation.py",
    "test_compiling.py",
    "test_pruning.py",
    "test_refining.py",
]


def pytest_collection_modifyitems(items):
    places = {name: k for k, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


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
