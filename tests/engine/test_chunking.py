"""Arithmetic on chunks."""

from rhd_dask.engine.chunking import run_chunks, runs_up_to, split_chunks


def lengths(runs):
    return [run.stop - run.start for run in runs]


def test_runs_are_as_long_as_their_limits_allow():
    assert lengths(runs_up_to([2, 3, 1, 9, 0, 5], 5)) == [2, 1, 1, 2]
    assert lengths(runs_up_to([1] * 7, 5, longest=3)) == [3, 3, 1]
    assert lengths(runs_up_to([], 5)) == []


def test_chunks_are_unbroken_runs_in_c_order():
    assert run_chunks((2, 7, 3), 10) == ((1, 1), (3, 3, 1), (3,))
    assert run_chunks((12, 2), 8, given=((1, 1, 1, 9), (2,))) == ((3, 3, 3, 3), (2,))


def test_only_chunks_of_over_twice_the_size_are_split():
    assert split_chunks(((4,), (5,)), 10) == ((4,), (5,))
    assert split_chunks(((6,), (5,)), 10) == ((2, 2, 2), (5,))
