"""How the CPU backend shares out its work."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpudeconv as gd
from gpudeconv.backends.cpu import pointwise, threads

ADD_ONE = np.ones((1, 2))
"""The shift and the factor with which `rescale`, in place, counts how often it reaches each value."""


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.integers(1, 5), st.integers(1, 300), st.integers(1, 10**9), st.sampled_from([1, 2, 5]))
def test_every_task_is_done_once(planes, tasks, values, count):
    x = np.zeros((planes, tasks * pointwise.CHUNK), np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "THREADS", 5)
        threads.in_parallel(pointwise.rescale, (x, x, ADD_ONE), planes, tasks, values, count)
    assert (x == 1).all()


def test_callers_on_many_threads_share_the_helpers(monkeypatch):
    def counted(_):
        x = np.zeros((1, 40 * pointwise.CHUNK), np.float32)
        for _ in range(500):
            threads.in_parallel(pointwise.rescale, (x, x, ADD_ONE), planes=1, tasks=40, values=10**8, count=3)
        return np.unique(x).tolist()

    monkeypatch.setattr(threads, "THREADS", 5)
    with ThreadPoolExecutor(6) as callers:
        assert list(callers.map(counted, range(12))) == [[500]] * 12


def test_results_do_not_depend_on_which_thread_comes_first():
    image = np.random.default_rng(0).random((900, 1000), np.float32)
    first = gd.deconvolve(image, gd.psf.gaussian(1.2), backend="numba")
    second = gd.deconvolve(image, gd.psf.gaussian(1.2), backend="numba")
    np.testing.assert_array_equal(first, second)


def test_restorations_in_different_threads_divide_the_cores(monkeypatch):
    def share():
        with threads.sharing_cores():
            return threads.threads_for(10**9)

    monkeypatch.setattr(threads, "THREADS", 6)
    with threads.sharing_cores(), ThreadPoolExecutor(1) as other:
        assert share() == 6  # the same thread counts once
        assert other.submit(share).result() == 3
        assert share() == 6
