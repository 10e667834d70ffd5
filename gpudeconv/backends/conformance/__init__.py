"""Compare a backend with the plain reference, by running every operation on seeded input.

`gpudeconv doctor` and the test suite both run these checks, so the same ones reach a real GPU. A check is a generator:
it takes a backend, a plane's shape and a source of random arrays, and yields each array that it computes.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from ...arrays.types import Array, Shape
from ..numpy_backend import NumpyBackend
from ..protocol import Backend
from . import pixel_checks, solver_checks, wavelet_checks
from .inputs import Draw

Check: TypeAlias = Callable[[Backend, Shape, Draw], Iterator[Array]]

_ALL_CHECKS: tuple[Check, ...] = (
    solver_checks.arithmetic,
    solver_checks.small_fits,
    solver_checks.fourier_steps,
    wavelet_checks.filter_banks,
    wavelet_checks.shrinkage,
    wavelet_checks.coefficient_updates,
    pixel_checks.patches,
    pixel_checks.windows,
    pixel_checks.tones_and_extremes,
    wavelet_checks.complex_shrinkage,
    solver_checks.photon_steps,
    pixel_checks.blends,
    pixel_checks.convolutions,
    pixel_checks.strong_gradients,
    pixel_checks.sharp_peaks,
    wavelet_checks.block_shrinkage,
)
CHECKS: dict[str, Check] = {check.__name__: check for check in _ALL_CHECKS}

TOLERANCE: dict[np.dtype, float] = {np.dtype(np.float32): 2e-5, np.dtype(np.float64): 1e-11}
"""The `largest_error` that a right backend stays under, in each precision."""

_NORM_FLOOR = 1e-3  # added to the reference's norm, so that an output near zero is judged by its absolute error


def largest_error(backend: Backend, check: str, shape: Shape, seed: int = 0) -> float:
    """The worst relative norm of the difference from the reference, over all that a check computes."""
    outputs = _outputs(backend, CHECKS[check], shape, seed)
    references = _outputs(NumpyBackend(backend.dtype), CHECKS[check], shape, seed)
    errors = [_relative_error(output, reference) for output, reference in zip(outputs, references, strict=True)]
    return max([0.0, *errors])


def _outputs(backend: Backend, check: Check, shape: Shape, seed: int) -> list[np.ndarray]:
    """Run a check, and copy each output to the host before a later step can overwrite it."""
    with backend.active():
        return [np.array(backend.to_host(output)) for output in check(backend, shape, Draw(backend, shape, seed))]


def _relative_error(output: np.ndarray, reference: np.ndarray) -> float:
    """The norm of the difference over the reference's. It is infinite for a wrong shape or type, or a wild value."""
    if output.shape != reference.shape or output.dtype != reference.dtype or not np.isfinite(output).all():
        return np.inf
    return float(np.linalg.norm(output - reference) / (np.linalg.norm(reference) + _NORM_FLOOR))
