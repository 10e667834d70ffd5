"""The `numba` backend's Fourier steps, as passes over a halfway spectrum."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from ...arrays.types import Array, Shape
from ..fused import is_plane_haar
from ..protocol import half_spectrum_weights
from ..terms import Counts, DataTerm, Frame, Scalar, Terms
from . import fourier, pointwise, pool, row_work
from .butterflies import SLOT, plan_for
from .cache import is_compiled
from .runner import Runner, numbers_for
from .simd import LANES

_NO_SUMS, _ONE_ROW = np.empty((1, 0)), np.zeros((1, 1), np.intp)


@lru_cache(maxsize=64)
def _plans(shape: Shape, dtype: np.dtype) -> list[tuple[np.ndarray, ...]]:
    """For each axis and for half the last, with a batch axis. None at all for a shape that goes to SciPy."""
    if len(shape) < 2 or 2 * min(shape[-2:]) < LANES or shape[-1] % 2 or not all(plan_for(n, dtype) for n in shape):
        return []
    return [tuple(own[None] for own in plan_for(n, dtype) or ()) for n in (*shape, shape[-1] // 2)]


class _Halfway:
    """A batch of spectra between the passes. Only the first `front` places along the first axis count."""

    def __init__(self, runner: "Spectral", planes: int, shape: Shape) -> None:
        self._runner, self._shape, self._front = runner, shape, shape[0]
        self._layout, size = fourier.layout_of(shape)
        self._values = runner.empty((planes, size))
        self._plans = _plans(tuple(shape), runner.dtype)

    def rows(self, mode: int, images: Sequence[Array], *numbers: Scalar, front: int | None = None) -> "_Halfway":
        runner, shape, values = self._runner, self._shape, self._values
        self._front = front = front or shape[0]
        height, tasks = (shape[1], front) if len(shape) == 3 else (front, -(-front // LANES))
        arrays = runner._all_rows(images, row_work.IMAGES)
        table = numbers_for(values, *numbers, least=row_work.NUMBERS)
        *_, down, whole, half = self._plans
        arguments = values, self._layout, height, 1 / prod(shape), half, whole[1], down, mode, arrays, table
        runner._run(fourier.rows, values, tasks, 2, *arguments, scratch=fourier.scratch_size(shape[-1]))
        return self

    def columns(
        self, mode: int, *operands: Array, numbers: tuple[Scalar, ...] = (), wanted: int | None = None
    ) -> "_Halfway":
        runner, shape, values, kept = self._runner, self._shape, self._values, self._shape[-1] // 2 + 1
        middle, tasks = self._plans[1][2] if len(shape) == 3 else _ONE_ROW, prod(shape[1:-1]) * -(-kept // LANES)
        self.misfits = np.empty((len(values), tasks)) if len(operands) == 4 else _NO_SUMS
        arguments = values, self._layout, kept, self._front, wanted or shape[0], self._plans[0], middle, mode
        others = *runner._all_rows(operands, 4), self.misfits, numbers_for(values, *numbers, least=3)
        runner._run(fourier.columns, values, tasks, 2, *arguments, *others, scratch=shape[0] * SLOT)
        return self

    def filtered(self, response: Array, adjoint: bool = False, wanted: int | None = None) -> "_Halfway":
        mode = fourier.ADJOINT_FILTER if adjoint else fourier.COMPLEX_FILTER
        return self.columns(mode if response.dtype.kind == "c" else fourier.REAL_FILTER, response, wanted=wanted)

    def image(self, added: Terms = (), wanted: int | None = None) -> Array:
        out = self._runner.empty((len(self._values), *self._shape))
        self.rows(row_work.WRITE, (out, *added[1::2]), 1.0, *added[::2], front=wanted)
        out[:, self._front :] = 0
        return out


class Spectral(Runner):
    """Signals, slivers, odd widths and lengths with a prime factor above 5 go to SciPy."""

    @classmethod
    def is_ready(cls) -> bool:
        return is_compiled(fourier.rows)  # which every method needs, and which takes longest

    def _has_fft(self, shape: Shape) -> bool:
        return bool(_plans(tuple(shape), self.dtype))

    def _begun(self, terms: Terms, given: int | None = None) -> _Halfway:
        x = terms[1]
        return _Halfway(self, len(x), x.shape[1:]).rows(row_work.READ, terms[1::2], *terms[::2], front=given)

    def rfft(self, image: Array) -> Array:
        if not self._has_fft(image.shape[1:]):
            return super().rfft(image)
        halfway = self._begun((1.0, image))
        halfway.columns(
            fourier.FORWARD, out := pool.empty((*image.shape[:-1], image.shape[-1] // 2 + 1), self._complex)
        )
        return out

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        if not self._has_fft(shape):
            return super().irfft(spectrum, shape)
        halfway = _Halfway(self, len(spectrum), shape).columns(
            fourier.INVERSE, spectrum.astype(self._complex, copy=False)
        )
        del spectrum  # the image may take its room
        return halfway.image()

    def filter(
        self, x: Array, response: Array, *, adjoint: bool = False, given: int | None = None, wanted: int | None = None
    ) -> Array:
        if not self._has_fft(x.shape[1:]):
            return super().filter(x, response, adjoint=adjoint)
        return self._begun((1.0, x), given).filtered(response, adjoint, wanted).image(wanted=wanted)

    def _through_haar(self, frame: Frame, response: Array, w: Array, diagonal: Array) -> tuple[Array, Array] | None:
        """(A + diagonal) w and its dot product with w, unless the rows' pass cannot take this frame."""
        levels, shape = len(frame.banks), frame.shape
        if not (is_plane_haar(frame) and frame.decimated and 1 << levels <= LANES and self._has_fft(shape)):
            return None
        out, sums = self.empty(w.shape), self.empty((len(w), -(-shape[0] // LANES)))
        halfway = _Halfway(self, len(w), shape).rows(row_work.SYNTHESISE, [w], levels).filtered(response)
        halfway.rows(row_work.ANALYSE, (out, w, diagonal, sums), levels)
        return out, self.asarray(sums.sum(1, float))

    def data_step(
        self, x: Array, data: DataTerm, step: Scalar, *, keep: float = 1.0, prior: Array | None = None,
        ridge: Scalar = 0.0, measure: bool = False,
    ) -> tuple[Array, Array | None]:  # fmt: skip
        if not self._has_fft(shape := x.shape[1:]):
            return super().data_step(x, data, step, keep=keep, prior=prior, ridge=ridge, measure=measure)
        weights = [half_spectrum_weights(shape)[None]] if measure else []
        halfway = self._begun((1.0, x)).columns(fourier.DATA_STEP, *data, prior, *weights, numbers=(step, keep, ridge))
        return halfway.image(), self.asarray(halfway.misfits.sum(1)) if measure else None

    def inverse_step(
        self, terms: Terms, data: DataTerm, step: Scalar, prior: Array, ridge: Scalar, added: Terms
    ) -> Array:
        if not self._has_fft(terms[1].shape[1:]):
            return super().inverse_step(terms, data, step, prior, ridge, added)
        return self._begun(terms).columns(fourier.DATA_STEP, *data, prior, numbers=(step, 1.0, ridge)).image(added)

    def _back_projecting(self, ahead: Array, transfer: Array, counts: Counts) -> _Halfway:
        halfway = self._begun((1.0, ahead)).filtered(transfer, wanted=counts.rows)
        seen = counts.values, counts.weights, counts.ground
        halfway.rows(row_work.EXCESS, seen, counts.background, front=counts.rows)
        return halfway.filtered(transfer, adjoint=True)

    def back_projected(self, ahead: Array, transfer: Array, counts: Counts) -> Array:
        if not self._has_fft(ahead.shape[1:]):
            return super().back_projected(ahead, transfer, counts)
        return self._back_projecting(ahead, transfer, counts).image()

    def lucy_step(self, ahead: Array, previous: Array, momentum: Scalar, transfer: Array, counts: Counts) -> Any:
        if not self._has_fft(ahead.shape[1:]):
            return super().lucy_step(ahead, previous, momentum, transfer, counts)
        halfway = self._back_projecting(ahead, transfer, counts)
        results = self.empty(ahead.shape), self.empty(ahead.shape)
        halfway.rows(row_work.STEP, (ahead, counts.scale, previous, *results), momentum)
        return results

    def invert(self, data: DataTerm, regulariser: Array, shape: Shape, measure: bool) -> tuple[Array, Array]:
        spectrum = [pool.empty(regulariser.shape, self._complex)]
        squared = self.empty(regulariser.shape) if measure else None
        self._each(pointwise.invert, (regulariser, *data, spectrum[0], squared))
        return self.irfft(spectrum.pop(), shape), squared
