"""Time whole restorations on one backend, with warm-up and transfers apart."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from statistics import median
from time import perf_counter

import numpy as np
import pywt

from ..api import Deconvolver
from ..arrays.types import Shape
from ..backends.calls import ToDevice, ToHost
from ..backends.protocol import Backend
from ..execution.cache import release_memory
from ..psf import gaussian

BLUR = 1.6  # its deviation, in pixels
NOISE = 2.0  # its deviation, in levels of 255
_PSF_SIDE = 13
_LEAST_SECONDS = 0.2  # a quick call is repeated for this long, whatever the rounds
_MOST_REPEATS = 20  # of the rounds, meanwhile


@dataclass(frozen=True)
class Timing:
    """Seconds, but for the throughput and the memory."""

    megapixels_per_second: float
    seconds: float  # a warm plan's whole run, from an image on the device to a result on the device
    first_call_seconds: float  # with any compiling, planning and allocating
    upload_seconds: float
    download_seconds: float
    fft_pair_seconds: float  # the backend's own forward and inverse transform, with a filter between them
    iterations: int
    peak_bytes: int  # of a new plan's run, beside the input


def aerial_case(shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An observed image, its PSF and its truth, in float32: PyWavelets' aerial photograph, mirrored to any size.

    The planes of a stack are that scene drifting sideways.
    """
    from scipy.ndimage import gaussian_filter

    half = _PSF_SIDE // 2
    photograph = pywt.data.aero().astype(np.float32)
    period = 2 * len(photograph)

    def mirrored(places: np.ndarray) -> np.ndarray:
        return np.minimum(places % period, -(places + 1) % period)

    *planes, rows, columns = np.ix_(*(np.arange(n + 2 * half) for n in shape))
    scene = photograph[mirrored(rows), mirrored(columns + sum(planes))]
    frame = (slice(half, -half),) * len(shape)
    observed = np.random.default_rng(0).standard_normal(shape, np.float32) * np.float32(NOISE)
    observed += gaussian_filter(scene, BLUR, radius=half)[frame]
    return observed, gaussian(BLUR, _PSF_SIDE, ndim=len(shape)).astype(np.float32), scene[frame]


def measure(backend: Backend, method: str, image: np.ndarray, psf: np.ndarray, rounds: int) -> Timing:
    """Time a method on one image, beside the copies and the FFT that bound it."""

    def once(work: Callable[[], object]) -> float:
        backend.synchronise()
        started = perf_counter()
        work()
        backend.synchronise()
        return perf_counter() - started

    def typical(work: Callable[[], object]) -> float:
        times = [once(work) for _ in range(rounds)]
        until = perf_counter() + _LEAST_SECONDS
        while perf_counter() + sum(times[:rounds]) < until and len(times) < _MOST_REPEATS * rounds:
            times.append(once(work))
        return median(times)

    with backend.active():
        on_device = backend.asarray(image)
        plan = Deconvolver(psf, method, backend=backend.name)
        iterations: list[int] = []
        first = once(lambda: iterations.append(plan.run(on_device).iterations))
        plan.run(on_device)  # which captures its graphs
        seconds = typical(lambda: plan.run(on_device))
        release_memory()  # or what is freed during the run would hide what it takes
        peak = backend.peak_memory(lambda: plan.run(on_device))
        response = backend.zeros((1, *image.shape[:-1], image.shape[-1] // 2 + 1)) + 1
        backend.filter(on_device[None], response)
        upload = typical(lambda: backend.replay(len, ToDevice(image)))
        download = typical(lambda: backend.replay(ToHost, on_device, True))
        pair = typical(lambda: backend.filter(on_device[None], response))
    return Timing(prod(image.shape) / seconds / 1e6, seconds, first, upload, download, pair, iterations[0], peak)
