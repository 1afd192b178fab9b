"""Running tasks."""

from threadpoolctl import threadpool_info

from rhd_dask.engine.tasks import compute, run_context, task


def test_a_task_has_one_blas_thread_and_the_limit_is_lifted_afterwards():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]]

    before = threads()
    assert compute([task(threads) for _ in range(4)]) == [[1]] * 4
    assert threads() == before
    for _ in range(2):
        with run_context(0):  # its tasks run in this thread
            assert compute([task(threads) for _ in range(2)]) == [[1]] * 2 and threads() == [1]
        assert threads() == before
