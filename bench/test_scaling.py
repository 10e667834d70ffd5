"""How time and memory grow with the image, and how time falls with threads, on the `numba` backend."""

import time
from functools import lru_cache
from math import prod
from statistics import median
from unittest import mock

import pytest

import gpudeconv as gd
from gpudeconv.arrays.memory import traced_peak
from gpudeconv.backends.cpu import threads
from gpudeconv.cli.throughput import aerial_case
from gpudeconv.model.grid import plan_axis

from .conftest import fft_pair_seconds, median_seconds, seconds_of
from .peers import PEERS

SIDES = (512, 1024, 2048, 4096, 8192)
case_of = lru_cache(len(SIDES))(lambda side: aerial_case((side, side))[:2])


@pytest.mark.parametrize("method", ["auto", "em", "forward", "wiener"])
def test_time_a_pixel(timed, point, ratio, method):
    nanoseconds = {}
    for side in SIDES:
        clock = timed if side == SIDES[-1] else median_seconds
        seconds = clock(lambda side=side: gd.deconvolve(*case_of(side), method, backend="numba"), 1 + 4096 // side)
        nanoseconds[side] = 1e9 * seconds / side**2
        point("scaling", method, side**2 / 1e6, nanoseconds[side])
    ratio(f"{method}, time a pixel at 8192² over that at 1024²", nanoseconds[8192] / nanoseconds[1024], "2 or less")


@pytest.mark.parametrize("name", ["scikit-image Richardson-Lucy", "DIPlib Richardson-Lucy"])
def test_a_peers_time_a_pixel(timed, point, name):
    for side in SIDES[:3]:
        clock = timed if side == SIDES[2] else median_seconds
        seconds = clock(lambda side=side: PEERS[name].restore(*case_of(side), 30), 1)
        point("scaling", f"{name} × 30", side**2 / 1e6, 1e9 * seconds / side**2, peer=True)


def test_the_fft_floor(benchmark, point):
    def every_side():
        return [fft_pair_seconds(case_of(side)[0], 3) for side in SIDES]

    for side, seconds in zip(SIDES, benchmark.pedantic(every_side)):
        point("scaling", "SciPy's FFT pair", side**2 / 1e6, 1e9 * seconds / side**2, peer=True)


@pytest.mark.parametrize("method", ["auto", "em", "boa", "richardson_lucy"])
def test_two_threads(in_turn, ratio, image, psf, method):
    """Only kernels run on several threads, so the rest of one thread's time bounds what more of them can gain."""
    if threads.THREADS < 2:
        pytest.skip("there is only one thread")
    plan, real, in_kernels, shares = gd.Deconvolver(psf, method, backend="numba"), threads.in_parallel, [], []

    def on(count):
        with mock.patch.object(threads, "THREADS", count):
            return seconds_of(plan.run, image)

    def alone():
        in_kernels.clear()
        with mock.patch.object(threads, "in_parallel", lambda *given: in_kernels.append(seconds_of(real, *given))):
            seconds = on(1)
        shares.append(1 - sum(in_kernels) / seconds)
        return seconds

    ratio(f"{method}, two threads over one", 1 / in_turn(lambda: on(2), alone, 5), "1.7 or more")
    ratio(f"{method}, the serial share of one thread's time", median(shares))


@pytest.mark.parametrize("method", ["auto", "forward", "cowpath"])
def test_no_thread_is_left_spinning(benchmark, ratio, method):
    """A BLAS that has been woken keeps its cores busy, and halves the speed of a short call."""

    def busy_share():
        gd.deconvolve(*case_of(512), method, boundary="periodic", backend="numba")
        before = time.process_time()
        time.sleep(0.1)
        return (time.process_time() - before) / 0.1

    ratio(f"{method}, cores busy just after a call", benchmark.pedantic(busy_share, warmup_rounds=2), "0")


@pytest.mark.parametrize(
    "options", [{"method": "em"}, {"scene": "natural"}, {"scene": "stars"}, {"scene": "sparse"}], ids=str
)
def test_peak_memory(benchmark, ratio, image, psf, options):
    gd.deconvolve(image[:256, :256], psf, backend="numba", **options)
    gd.release_memory()
    peak = benchmark.pedantic(traced_peak, [lambda: gd.deconvolve(image, psf, backend="numba", **options)])
    padded = prod(plan_axis(n, side, "open", 8).length for n, side in zip(image.shape, psf.shape))
    ratio(f"{options}, peak in copies of the padded image", peak / (4 * padded), "16 or less")
