"""Other ways to Richardson-Lucy on a GPU. Each takes a batch of float32 frames on the device, and leaves it there."""

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .steps import Omission
from .workbench import Workbench

ITERATIONS = 30
CUCIM, PLAIN = "cuCIM", "plain CuPy"


class Peer(NamedTuple):
    name: str
    restored: Callable[[Any], Any]  # gives something whose first item is the first frame's result
    is_real: bool = True  # or else it only stands in for the one that it names


def plain_cupy(cupy: Any, psf: np.ndarray, shape: tuple[int, ...]) -> Peer:
    """What a careful user would write: one batched FFT, periodic borders, and the transfer function made once."""
    padded = np.zeros(shape, np.float32)
    padded[: psf.shape[0], : psf.shape[1]] = psf
    transfer = cupy.fft.rfft2(cupy.asarray(np.roll(padded, [-(n // 2) for n in psf.shape], (0, 1))))
    adjoint = transfer.conj()

    def restored(frames: Any) -> Any:
        estimate = frames
        for _ in range(ITERATIONS):
            blurred = cupy.fft.irfft2(cupy.fft.rfft2(estimate) * transfer, shape)
            estimate = estimate * cupy.fft.irfft2(cupy.fft.rfft2(frames / blurred) * adjoint, shape)
        return estimate

    return Peer(PLAIN, restored)


def cucim(bench: Workbench, cupy: Any, psf: np.ndarray) -> Iterator[Peer | Omission]:
    """It takes one frame at a time."""
    if bench.rehearse:
        yield Omission("cuCIM needs a GPU, so plain CuPy stands in its place")

        def richardson_lucy(image: Any, _psf: Any, num_iter: int, clip: bool) -> Any:
            return plain_cupy(cupy, psf, image.shape).restored(image)
    else:
        try:
            richardson_lucy = import_module("cucim.skimage.restoration").richardson_lucy
        except ImportError as error:
            yield Omission(f"cuCIM cannot be imported: {error}")
            return
    kernel = cupy.asarray(psf)

    def restored(frames: Any) -> list[Any]:
        return [richardson_lucy(frame, kernel, num_iter=ITERATIONS, clip=False) for frame in frames]

    yield Peer(CUCIM, restored, is_real=not bench.rehearse)
