import statistics
import time
from collections import defaultdict
from pathlib import Path

import pytest
from scipy import fft

from gpudeconv.arrays.hardware import processor_name, usable_cores
from gpudeconv.cli.figures import chart
from gpudeconv.cli.throughput import aerial_case

SIDE = 2048
PLOTS = Path(__file__).with_name("plots")
_AXES = {
    "quality": (("seconds for 512 × 512 pixels", "improvement in SNR, dB"), False),
    "scaling": (("megapixels", "nanoseconds a pixel"), True),
}
_RATIOS = []
_CURVES = defaultdict(lambda: (defaultdict(list), defaultdict(list)))


def seconds_of(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def median_seconds(function, rounds=5):
    function()
    return statistics.median(seconds_of(function) for _ in range(rounds))


def fft_pair_seconds(image, rounds=11):
    return median_seconds(lambda: fft.irfft2(fft.rfft2(image, workers=2), image.shape, workers=2), rounds)


@pytest.fixture(scope="session")
def case():
    return aerial_case((SIDE, SIDE))


@pytest.fixture(scope="session")
def image(case):
    return case[0]


@pytest.fixture(scope="session")
def psf(case):
    return case[1]


@pytest.fixture
def fft_pair(image):
    return lambda: fft_pair_seconds(image, 3)


@pytest.fixture
def in_turn(benchmark):
    """The median of our time over a peer's, each round timing both, so that both see the machine in one state."""

    def median(ours, their_seconds, rounds=7):
        ours()
        theirs = []
        benchmark.pedantic(ours, setup=lambda: theirs.append(their_seconds()), rounds=rounds)
        return statistics.median(a / b for a, b in zip(benchmark.stats.stats.data, theirs))

    return median


@pytest.fixture
def timed(benchmark):
    def median(function, rounds=5):
        benchmark.pedantic(function, rounds=rounds, warmup_rounds=1)
        return benchmark.stats.stats.median

    return median


@pytest.fixture
def ratio(benchmark):
    """Put a ratio in the summary and in pytest-benchmark's JSON."""

    def record(what, value, target="none"):
        benchmark.extra_info[what] = value
        _RATIOS.append(f"{what}: {value:.3g} (target: {target})")

    return record


@pytest.fixture
def point(benchmark):
    """Put a point on one of the plots, and in the JSON."""

    def record(plot, curve, x, y, peer=False):
        benchmark.extra_info.setdefault(plot, []).append((x, y))
        _CURVES[plot][peer][curve].append((x, y))

    return record


def pytest_terminal_summary(terminalreporter):
    for plot, (ours, peers) in _CURVES.items():
        labels, log_y = _AXES[plot]
        chart(ours, peers, labels, f"{usable_cores()} cores of {processor_name()}", PLOTS / f"{plot}.png", log_y)
        terminalreporter.section(f"{PLOTS / plot}.png: {' against '.join(labels[::-1])}")
        for curve, points in (ours | peers).items():
            terminalreporter.line(f"{curve}: " + "; ".join(f"{y:.3g} at {x:.3g}" for x, y in points))
    terminalreporter.section("ratios")
    for line in _RATIOS:
        terminalreporter.line(line)
