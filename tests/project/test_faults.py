"""A quick subset of scripts/faults."""

import fault_injection as faults
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return faults.Bench(tmp_path_factory.mktemp("faults"), 40_000)


def test_a_killed_client_leaves_a_whole_result(bench):
    (verdict,) = faults.client_killed(bench, 1)
    assert verdict[0] in ("old", "new")


@pytest.mark.parametrize(
    ("fault", "stands"),
    [
        (faults.worker_killed, "new"),
        (faults.scheduler_lost, "old"),
        (faults.disk_full, "old"),
        (faults.two_at_once, "new"),
    ],
)
def test_a_fault_leaves_a_whole_result(bench, fault, stands):
    assert [verdict[0] for verdict in fault(bench, 1)] == [stands]
