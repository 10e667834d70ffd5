"""How the CPU backend shares out its work."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpudeconv as gd
from gpudeconv.backends.cpu import threads


@settings(deadline=None, derandomize=True)
@given(st.integers(1, 5000), st.integers(1, 10**9), st.integers(1, 9))
def test_every_task_is_done_once_and_reported_in_order(tasks, values, count):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "THREADS", count)
        ranges = threads.in_parallel(range, tasks, values)
    assert all(ranges)
    assert [task for part in ranges for task in part] == list(range(tasks))


@pytest.mark.parametrize("failing", [0, 999])
def test_an_error_in_any_range_reaches_the_caller(monkeypatch, failing):
    def work(start, stop):
        if start <= failing < stop:
            raise MemoryError

    monkeypatch.setattr(threads, "THREADS", 2)
    with pytest.raises(MemoryError):
        threads.in_parallel(work, 1000, 10**8)


def test_results_do_not_depend_on_which_thread_comes_first():
    image = np.random.default_rng(0).random((900, 1000), np.float32)
    first, second = (gd.deconvolve(image, gd.psf.gaussian(1.2), backend="numba") for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_restorations_in_different_threads_divide_the_cores(monkeypatch):
    def share():
        with threads.sharing_cores():
            return threads.threads_for(10**9)

    monkeypatch.setattr(threads, "THREADS", 6)
    with threads.sharing_cores(), ThreadPoolExecutor(1) as other:
        assert (share(), other.submit(share).result(), share()) == (6, 3, 6)
