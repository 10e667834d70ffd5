import statistics
import time

import numpy as np
import pytest
import pywt
from scipy import fft, signal

import gpudeconv as gd

SIDE = 2048
_RATIOS = []


def median_seconds(function, rounds=5):
    function()
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


@pytest.fixture(scope="session")
def psf():
    return gd.psf.gaussian(1.6, 13).astype(np.float32)


@pytest.fixture(scope="session")
def image(psf):
    scene = np.pad(pywt.data.aero(), (0, SIDE + 12 - 512), "symmetric").astype(np.float32)
    return signal.fftconvolve(scene, psf, "valid") + np.random.default_rng(0).normal(0, 2, (SIDE, SIDE)).astype(
        np.float32
    )


@pytest.fixture
def fft_pair(image):
    """Timed afresh for each benchmark, so that both sides of a ratio see the machine in one state."""
    return median_seconds(lambda: fft.irfft2(fft.rfft2(image, workers=2), image.shape, workers=2), 11)


@pytest.fixture
def ratio(benchmark):
    """Put a ratio in the summary and in pytest-benchmark's JSON."""

    def record(what, value, target):
        benchmark.extra_info[what] = value
        _RATIOS.append(f"{what}: {value:.3g} (target: {target})")

    return record


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for line in _RATIOS:
        terminalreporter.line(line)
