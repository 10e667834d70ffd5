"""The `numba` backend's Fourier steps, each as a few of `fourier`'s passes over a halfway spectrum."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from ...arrays.types import Array, Shape
from ..fused import is_plane_haar
from ..operations.fourier import half_spectrum_weights
from ..terms import Counts, DataTerm, Frame, MaybeNone, Scalar, Terms
from . import fourier, pointwise, pool, row_work
from .butterflies import SLOT, Plan, plan_for
from .cache import is_compiled
from .runner import HostArray, Runner, numbers_for
from .simd import LANES

_LONGEST_SIGNAL = 1 << 14  # a lone signal fills only one lane, so a longer one is better left to SciPy
_NO_MISFITS = np.empty((1, 0))
_NO_MIDDLE_AXIS = np.zeros((1, 1), np.intp)  # an image is a volume with one place along that axis


class _Plans(NamedTuple):
    """The tables that the passes need for one shape. Each array is a row that all planes share."""

    first_axis: Plan
    vertical: Plan  # for the last axis but one
    half_width: Plan
    width_twiddles: np.ndarray
    middle_places: np.ndarray  # of the frequencies along a volume's middle axis
    transformed_size: int  # the product of the lengths that are transformed


@lru_cache(maxsize=64)
def _plans(shape: Shape, dtype: np.dtype) -> _Plans | None:
    """The tables for a shape, or None if it goes to SciPy."""
    if len(shape) < 2 or 2 * min(shape[-2:]) < LANES or shape[-1] % 2:
        return None
    plans = []
    for length in (*shape, shape[-1] // 2):
        plan = plan_for(length, dtype)
        if plan is None:
            return None
        plans.append(tuple(table[None] for table in plan))
    *_, vertical, full_width, half_width = plans
    _, width_twiddles, _ = full_width
    _, _, vertical_places = vertical
    middle_places = vertical_places if len(shape) == 3 else _NO_MIDDLE_AXIS
    return _Plans(plans[0], vertical, half_width, width_twiddles, middle_places, prod(shape))


@lru_cache(maxsize=64)
def _signal_plans(count: int, width: int, dtype: np.dtype) -> _Plans | None:
    """The tables for signals that are the rows of one image, whose columns have a transform of no stages."""
    plans = _plans((LANES, width), dtype) if width <= _LONGEST_SIGNAL else None
    if plans is None:
        return None
    radices, twiddles, _ = plans.first_axis
    identity = radices[:, :0], twiddles, np.arange(count)[None]
    return plans._replace(first_axis=tuple(map(np.ascontiguousarray, identity)), transformed_size=width)


class _Halfway:
    """A batch of spectra that are transformed along all but a plane's first axis.

    The passes work in place, and return the same object so that they can be chained. Only the first `_front` places
    along the first axis count: the last `rows` pass left the others out.
    """

    def __init__(self, runner: Runner, planes: int, shape: Shape, plans: _Plans | None = None) -> None:
        plans = plans or _plans(tuple(shape), runner.dtype)
        assert plans is not None
        self._plans = plans
        self._runner = runner
        self._shape = shape
        self._front = shape[0]
        self._layout, size = fourier.layout_of(shape)
        self._values = runner.empty((planes, size))
        self.misfits = _NO_MISFITS  # each task's part, after a data step that measured them

    def rows(self, mode: int, images: Sequence[Array | None], *numbers: Scalar, front: int | None = None) -> "_Halfway":
        """Run `fourier.rows` over the first `front` places, or all. `row_work.run` lists each mode's operands."""
        runner = self._runner
        shape = self._shape
        plans = self._plans
        self._front = front or shape[0]
        if len(shape) == 3:
            height = shape[1]
            tasks = self._front
        else:
            height = self._front
            tasks = -(-height // LANES)
        arguments = (
            self._values,
            self._layout,
            height,
            1 / plans.transformed_size,
            plans.half_width,
            plans.width_twiddles,
            plans.vertical,
            mode,
            runner._padded_rows(images, row_work.IMAGES),
            numbers_for(self._values, *numbers, least=row_work.NUMBERS),
        )
        runner._run(fourier.rows, self._values, tasks, *arguments, cost=2, scratch=fourier.scratch_size(shape[-1]))
        return self

    def columns(
        self, mode: int, *operands: Array | None, numbers: tuple[Scalar, ...] = (), wanted: int | None = None
    ) -> "_Halfway":
        """Run `fourier.columns`. The operands are its response, observed, prior and weights, or the first few."""
        runner = self._runner
        shape = self._shape
        spectrum_width = shape[-1] // 2 + 1
        tasks = prod(shape[1:-1]) * -(-spectrum_width // LANES)
        has_weights = len(operands) == fourier.OPERANDS
        self.misfits = np.empty((len(self._values), tasks)) if has_weights else _NO_MISFITS
        arguments = (
            self._values,
            self._layout,
            spectrum_width,
            self._pitch_of(operands),
            self._front,
            wanted or shape[0],
            self._plans.first_axis,
            self._plans.middle_places,
            mode,
            *runner._padded_rows(operands, fourier.OPERANDS),
            self.misfits,
            numbers_for(self._values, *numbers, least=fourier.NUMBERS),
        )
        runner._run(fourier.columns, self._values, tasks, *arguments, cost=2, scratch=shape[0] * SLOT)
        return self

    def _pitch_of(self, operands: Sequence[Array | None]) -> int:
        """The step along the first axis of the operands. It is 0 for a response that many signals share."""
        response, *_ = operands
        assert response is not None
        return prod(response.shape[2:]) if response.shape[1] > 1 else 0

    def filtered(self, response: Array, adjoint: bool = False, wanted: int | None = None) -> "_Halfway":
        """Multiply by a real or complex half spectrum, or for the adjoint by its conjugate."""
        if response.dtype.kind != "c":
            mode = fourier.REAL_FILTER
        elif adjoint:
            mode = fourier.ADJOINT_FILTER
        else:
            mode = fourier.COMPLEX_FILTER
        return self.columns(mode, response, wanted=wanted)

    def image(self, added: Terms = (), wanted: int | None = None) -> Array:
        """Transform back to images and add up to two terms. Places past the first `wanted` are zero."""
        out = self._runner.empty((len(self._values), *self._shape))
        factors = added[::2]
        images = added[1::2]
        self.rows(row_work.WRITE, (out, *images), 1.0, *factors, front=wanted)
        out[:, self._front :] = 0
        return out


class Spectral(Runner):
    """Fourier steps on the CPU.

    Long signals, very thin images, odd widths and lengths with a prime factor above 5 go to SciPy.
    """

    @classmethod
    def is_ready(cls) -> bool:
        return is_compiled(fourier.rows)  # which every method needs, and which takes longest

    def _has_fft(self, shape: Shape) -> bool:
        return _plans(tuple(shape), self.dtype) is not None

    def _halfway_from(self, terms: Terms, given: int | None = None) -> _Halfway:
        """Start the transform of a sum of one or three terms, which is zero past the first `given` places."""
        factors = terms[::2]
        images = terms[1::2]
        like = images[0]
        return _Halfway(self, len(like), like.shape[1:]).rows(row_work.READ, images, *factors, front=given)

    def _for_signals(self, count: int, shape: Shape) -> _Halfway | None:
        """Room for the spectra of signals, as the rows of one plane; None for anything else, or for SciPy.

        Each has a lane to itself, so none bears on another.
        """
        plans = _signal_plans(count, *shape, self.dtype) if len(shape) == 1 else None
        return plans and _Halfway(self, 1, (count, *shape), plans)

    def rfft(self, image: Array) -> Array:
        signals = self._for_signals(len(image), image.shape[1:])
        if not (signals or self._has_fft(image.shape[1:])):
            return super().rfft(image)
        halfway = signals.rows(row_work.READ, [image[None]], 1.0) if signals else self._halfway_from((1.0, image))
        out = pool.empty((*image.shape[:-1], image.shape[-1] // 2 + 1), self._complex)
        halfway.columns(fourier.FORWARD, out[None] if signals else out)
        return out

    def irfft(self, spectrum: HostArray, shape: Shape) -> Array:
        if signals := self._for_signals(len(spectrum), shape):
            return signals.columns(fourier.INVERSE, spectrum.astype(self._complex, copy=False)[None]).image()[0]
        if not self._has_fft(shape):
            return super().irfft(spectrum, shape)
        halfway = _Halfway(self, len(spectrum), shape)
        halfway.columns(fourier.INVERSE, spectrum.astype(self._complex, copy=False))
        del spectrum  # the image may take its room
        return halfway.image()

    def filter(
        self, x: Array, response: Array, *, adjoint: bool = False, given: int | None = None, wanted: int | None = None
    ) -> Array:
        if signals := self._for_signals(len(x), x.shape[1:]):
            return signals.rows(row_work.READ, [x[None]], 1.0).filtered(response[None], adjoint).image()[0]
        if not self._has_fft(x.shape[1:]):
            return super().filter(x, response, adjoint=adjoint)
        return self._halfway_from((1.0, x), given).filtered(response, adjoint, wanted).image(wanted=wanted)

    def _through_haar(self, frame: Frame, response: Array, w: HostArray, diagonal: Array) -> tuple[Array, Array] | None:
        """(A + diagonal) w and its dot product with w, where A is to synthesise, filter and analyse.

        Returns None unless the frame is a decimated 2-D Haar one whose cells fit in the `LANES` rows of a task.
        """
        levels = len(frame.banks)
        shape = frame.shape
        if not (is_plane_haar(frame) and frame.decimated and 1 << levels <= LANES and self._has_fft(shape)):
            return None
        out = self.empty(w.shape)
        sums = self.empty((len(w), -(-shape[0] // LANES)))
        halfway = _Halfway(self, len(w), shape).rows(row_work.SYNTHESISE, [w], levels).filtered(response)
        halfway.rows(row_work.ANALYSE, (out, w, diagonal, sums), levels)
        return out, self.asarray(sums.sum(1, float))

    def data_step(
        self,
        x: Array,
        data: DataTerm,
        step: Scalar,
        *,
        keep: float = 1.0,
        prior: Array | None = None,
        ridge: Scalar = 0.0,
        measure: bool = False,
    ) -> tuple[Array, Array | MaybeNone]:
        shape = x.shape[1:]
        if not self._has_fft(shape):
            return super().data_step(x, data, step, keep=keep, prior=prior, ridge=ridge, measure=measure)
        operands = [data.transfer, data.observed, prior]
        if measure:
            operands.append(half_spectrum_weights(shape)[None])
        halfway = self._halfway_from((1.0, x)).columns(fourier.DATA_STEP, *operands, numbers=(step, keep, ridge))
        misfit = self.asarray(halfway.misfits.sum(1)) if measure else None
        return halfway.image(), misfit

    def inverse_step(
        self, terms: Terms, data: DataTerm, step: Scalar, prior: Array, ridge: Scalar, added: Terms
    ) -> Array:
        first_image = terms[1]
        if not self._has_fft(first_image.shape[1:]):
            return super().inverse_step(terms, data, step, prior, ridge, added)
        halfway = self._halfway_from(terms)
        halfway.columns(fourier.DATA_STEP, data.transfer, data.observed, prior, numbers=(step, 1.0, ridge))
        return halfway.image(added)

    def _back_projecting(self, ahead: Array, transfer: Array, counts: Counts) -> _Halfway:
        """`back_projected`, short of its last pass over the rows."""
        halfway = self._halfway_from((1.0, ahead)).filtered(transfer, wanted=counts.rows)
        images = counts.values, counts.weights, counts.ground, counts.signs
        halfway.rows(row_work.EXCESS, images, counts.background, front=counts.rows)
        return halfway.filtered(transfer, adjoint=True)

    def back_projected(self, ahead: Array, transfer: Array, counts: Counts) -> Array:
        if not self._has_fft(ahead.shape[1:]):
            return super().back_projected(ahead, transfer, counts)
        return self._back_projecting(ahead, transfer, counts).image()

    def lucy_step(
        self, ahead: Array, previous: Array, momentum: Scalar, transfer: Array, counts: Counts
    ) -> tuple[Array, Array]:
        if not self._has_fft(ahead.shape[1:]):
            return super().lucy_step(ahead, previous, momentum, transfer, counts)
        halfway = self._back_projecting(ahead, transfer, counts)
        estimate = self.empty(ahead.shape)
        next_ahead = self.empty(ahead.shape)
        halfway.rows(row_work.STEP, (ahead, counts.scale, previous, estimate, next_ahead), momentum)
        return estimate, next_ahead

    def invert(self, data: DataTerm, regulariser: Array, shape: Shape, measure: bool) -> tuple[Array, HostArray]:
        # The spectrum is handed over from a list, so that `irfft` holds the only reference and can free it early.
        spectrum = [pool.empty(regulariser.shape, self._complex)]
        squared_gain = self.empty(regulariser.shape) if measure else None
        self._run_chunks(pointwise.invert, (regulariser, data.transfer, data.observed, spectrum[0], squared_gain))
        return self.irfft(spectrum.pop(), shape), squared_gain
