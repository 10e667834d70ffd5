"""The `cupy` backend: each operation as launches of cuFFT and the kernels, none of which is waited for."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from math import ceil, prod
from typing import Any

import cupy
import numpy as np

from ...arrays.types import Array, Shape
from ..fused import Band, is_plane_haar
from ..means import gaussian_taps, narrowest_first
from ..terms import (
    LEAST_CHANGE,
    MOST_CHANGE,
    Bank,
    BlendRule,
    BlockRule,
    Box,
    DataTerm,
    Descent,
    Frame,
    MeanOf,
    Mixture,
    PeakRule,
    Restated,
    Rule,
    Scalar,
    Shrinkage,
)
from .device import CupyDevice, blocks_for
from .fourier import aligned
from .loader import launch
from .sources import THREADS

_SHARED_BYTES = 48 * 1024  # what every GPU gives a block without being asked
_LONGEST_FUSED = 6  # the plane kernels' work grows as the square of the filter's length
_LONGEST_RANKED = 64  # longer rows go to Thrust, which waits for the device
_TILE_WIDTH = 64
# As the kernels have them, by rank and by the bytes of a value:
_DCT_GROUP = {1: (32,), 2: (4, 8), 3: (2, 4, 4)}
_DCT_PITCH, _DCT_PLACES, _HAAR_TILE = 36, {1: 538, 2: 109, 3: 46}, {4: 32, 8: 16}
_ROOT_BOX = {1: (256,), 2: (8, 32), 3: (4, 4, 16)}
_LEVELS_TILE, _LEVELS_SPAN = 32, 47
_VECTOR, _MEAN_LINES, _MEAN_RUN, _BLEND_PIXELS = 8, 32, 64, {4: 2, 8: 1}
_MOST_MEAN_TAPS = 60  # from the middle outwards; with more, a tile in float64 would not fit in shared memory
_REDUCED_BY_A_THREAD = 16  # values; with fewer, joining the threads' results would be most of a block's work


class Reduction(IntEnum):
    """`reductions.cu` has the same numbers."""

    TOTAL = 0
    HIGHEST = 1
    LOWEST = 2


class CupyBackend(CupyDevice):
    name = "cupy"

    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype, device)
        self._complex = np.result_type(self.dtype, np.complex64)
        self._taps: dict[tuple[float, ...], Array] = {}

    def _launch(self, kernel: str, like: Array, blocks: int, shared_values: int, *arguments: Any) -> None:
        """With this many blocks for each plane of `like`, however many planes there are, so that sums repeat."""
        launch(kernel, self.dtype, self._device.id, len(like) * blocks, shared_values, len(like), *arguments)

    def _over(self, kernel: str, like: Array, *arguments: Any) -> None:
        self._launch(kernel, like, blocks_for(_size(like)), 0, *arguments)

    def _partial_sums(self, kernels: int, like: Array) -> Array:
        return self.empty((kernels, len(like), blocks_for(_size(like))))

    def _sum_into(self, kernel: str, partial_sums: Array, *arguments: Any) -> None:
        """Launch a kernel whose last argument takes each block's part of a sum."""
        self._launch(kernel, partial_sums, partial_sums.shape[1], THREADS, *arguments, partial_sums)

    def _total(self, partial_sums: Array) -> Array:
        kernels, planes, count = partial_sums.shape
        self._launch("sum_partials", total := self.empty((planes,)), 1, THREADS, partial_sums, kernels, count, total)
        return total

    def _sum(self, kernel: str, like: Array, *arguments: Any) -> Array:
        self._sum_into(kernel, (partial_sums := self._partial_sums(1, like))[0], *arguments)
        return self._total(partial_sums)

    def _either(self, *values: Scalar) -> Iterator[float | Array | None]:
        """Scalars as a kernel takes them: by value from the host, or else by address."""
        for value in values:
            yield from (0.0, self.asarray(value)) if isinstance(value, cupy.ndarray) else (float(value), None)

    def _table(self, taps: tuple[float, ...]) -> Array:
        """A filter's taps, which go to the device once."""
        if taps not in self._taps:
            self._taps[taps] = self.asarray(taps)
        return self._taps[taps]

    def _shareable(self, array: Array | None) -> tuple[Array | None, int]:
        return (None, 0) if array is None else (self.asarray(array), _pitch(array))

    # Arithmetic and reductions

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: Scalar = 0.0, z: Array | None = None) -> Array:
        out, arrays = self.empty(x.shape), (self.asarray(x), self.asarray(y), None if z is None else self.asarray(z))
        self._over("combine", x, *arrays, out, _size(x), *self._either(a, b, c))
        return out

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        out = self.empty(x.shape)
        self._over("rescale", x, self.asarray(x), out, _size(x), *self._either(shift, factor))
        return out

    def total(self, x: Array) -> Array:
        return self._reduced(self.asarray(x), Reduction.TOTAL)

    def highest(self, x: Array) -> Array:
        return self._reduced(self.asarray(x), Reduction.HIGHEST)

    def lowest(self, x: Array) -> Array:
        return self._reduced(self.asarray(x), Reduction.LOWEST)

    def count(self, mask: Array) -> Array:
        as_bytes = cupy.asarray(mask, dtype=np.bool_, order="C").view(np.int8)
        partials = self._partly_reduced("count_true", as_bytes)
        return self._reduced(partials, Reduction.TOTAL)

    def _reduced(self, x: Array, reduction: Reduction) -> Array:
        """Each pass leaves a value for each of its blocks, until a plane has only one."""
        partials = self._partly_reduced("reduce", x, int(reduction))
        return partials.reshape(len(x)) if _size(partials) == 1 else self._reduced(partials, reduction)

    def _partly_reduced(self, kernel: str, x: Array, *arguments: int) -> Array:
        blocks = max(blocks_for(ceil(_size(x) / _REDUCED_BY_A_THREAD)), 1)
        partials = self.empty((len(x), blocks))
        self._launch(kernel, x, blocks, THREADS, x, _size(x), *arguments, partials)
        return partials

    def dot(self, x: Array, y: Array) -> Array:
        return self._sum("dot", x, self.asarray(x), *self._shareable(y), None, 0, _size(x))

    def row_products(self, rows: Array, others: Array) -> Array:
        """Not by cuBLAS, whose rounding depends on the size of the batch."""
        out, arrays = self.empty((*rows.shape[:-1], len(others))), map(self.asarray, (rows, others))
        self._over("row_products", out, *arrays, out, _size(out), *others.shape)
        return out

    def sort(self, values: Array) -> Array:
        if values.shape[-1] > _LONGEST_RANKED:
            self._graphs.note_wait()
            return cupy.sort(values)
        out = self.empty(values.shape)
        self._over("sort_rows", out, self.asarray(values), out, _size(out), out.shape[-1])
        return out

    def conjugate_step(self, state: Descent, response: Array, diagonal: Array | None, preconditioner: Array) -> Descent:
        x, residual, direction, energy, response = map(self.asarray, (*state[:4], response))
        added, scaling = self._shareable(diagonal), (*self._shareable(preconditioner), _size(x))
        curvature = self._sum("dot", x, direction, *self._shareable(response), *added, _size(x))
        left = self._sum("reduce_residual", x, residual, direction, response, *added, *scaling, energy, curvature)
        self._over("step_and_turn", x, x, residual, direction, *scaling, energy, curvature, left)
        return Descent(x, residual, direction, left, curvature)

    def restate(self, state: Descent, precision: Array, mixture: Mixture, least: Scalar) -> Restated:
        theta, residual, precision = map(self.asarray, (*state[:2], precision))
        goes_on, sums, given = state.direction is not None, self._partial_sums(3, theta), map(self.asarray, mixture)
        made = self.asarray(state.direction) if goes_on else self.empty(theta.shape), self.empty(theta.shape)
        arguments = theta, residual, precision, *made, *given, _size(theta), int(goes_on), *self._either(least), sums
        self._launch("restate", theta, sums.shape[2], THREADS, *arguments)
        energy, *others = (self._total(sums[k : k + 1]) for k in range(3))
        return Restated(Descent(theta, residual, made[0], energy), precision, made[1], *others)

    def guard_momentum(
        self, terms: Array, misfit: Array, penalty: Array, kept: Array, state: Array
    ) -> tuple[Array, Array]:
        following = self.empty(kept.shape), self.empty(state.shape)
        self._over("guard_momentum", kept, *map(self.asarray, (terms, misfit, penalty, kept, state)), *following)
        return following

    # Fourier steps

    def rfft(self, image: Array) -> Array:
        return self._fourier.forward(self.asarray(image))

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        return self._fourier.inverse(self._spectrum(spectrum * (1 / prod(shape))), shape)

    def _spectrum(self, values: Array) -> Array:
        return cupy.asarray(values, dtype=self._complex, order="C")

    def filter(
        self, x: Array, response: Array, *, adjoint: bool = False, given: int | None = None, wanted: int | None = None
    ) -> Array:
        spectrum = self.rfft(x)
        both = (None, self._spectrum(response)) if response.dtype.kind == "c" else (self.asarray(response), None)
        numbers = _pitch(response), _size(spectrum), -1.0 if adjoint else 1.0, 1 / _size(x)
        self._over("apply_filter", spectrum, spectrum, *both, *numbers)
        return self._fourier.inverse(spectrum, x.shape[1:])

    def data_step(
        self, x: Array, data: DataTerm, step: Scalar, *, keep: float = 1.0, prior: Array | None = None,
        ridge: Scalar = 0.0, measure: bool = False,
    ) -> tuple[Array, Array | None]:  # fmt: skip
        spectrum, misfit = self.rfft(x), None
        arrays = spectrum, *map(self._spectrum, data), None if prior is None else self.asarray(prior)
        numbers = _size(spectrum), x.shape[-1], *self._either(step, ridge), float(keep), 1 / _size(x)
        if measure:
            misfit = self._sum("data_step", spectrum, *arrays, *numbers)
        else:
            self._over("data_step", spectrum, *arrays, *numbers, None)
        return self._fourier.inverse(spectrum, x.shape[1:]), misfit

    def inverse_spectrum(self, u: Array, curve: Array, lowest: float, power: float, factor: Scalar) -> Array:
        out, numbers = self.empty((curve.shape[1], *u.shape[1:])), (lowest, float(power), *self._either(factor))
        self._over("inverse_spectrum", out, self.asarray(u), self.asarray(curve), out, _size(out), *numbers)
        return out

    def invert(self, data: DataTerm, regulariser: Array, shape: Shape, measure: bool) -> tuple[Array, Array]:
        spectrum = cupy.empty(regulariser.shape, dtype=self._complex)
        squared = self.empty(regulariser.shape) if measure else None
        arrays = *map(self._spectrum, data), self.asarray(regulariser), spectrum, squared
        self._over("invert", spectrum, *arrays, _size(spectrum), 1 / prod(shape))
        return self._fourier.inverse(spectrum, shape), squared

    # Photon counts

    def poisson_excess(
        self, blurred: Array, background: Scalar, counts: Array, weights: Array, signs: Array = None
    ) -> Array:
        out, arrays = self.empty(blurred.shape), (*map(self.asarray, (blurred, counts)), *self._shareable(weights))
        self._over(
            "poisson_excess",
            out,
            *arrays,
            None if signs is None else self.asarray(signs),
            out,
            _size(out),
            *self._either(background),
        )
        return out

    def multiplicative_step(
        self, ahead: Array, correction: Array, scale: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        outputs = self.empty(ahead.shape), self.empty(ahead.shape)
        arrays = self.asarray(ahead), self.asarray(correction), *self._shareable(scale), self.asarray(previous)
        self._over("multiplicative_step", ahead, *arrays, *outputs, _size(ahead), *self._either(momentum))
        return outputs

    def smooth_root(self, x: Array, threshold: Scalar) -> Array:
        out, shape = self.empty(x.shape), (*[1] * (4 - x.ndim), *x.shape[1:])
        box, rank = _ROOT_BOX[x.ndim - 1], x.ndim - 1
        boxes, shared = prod(-(-n // side) for n, side in zip(x.shape[1:], box)), prod(side + 2 for side in box)
        self._launch("smooth_root", x, boxes, shared, self.asarray(x), out, *shape, rank, *self._either(threshold))
        return out

    def blend(self, fields: Sequence[Array], rule: BlendRule) -> Array:
        out = self.empty(fields[0].shape)
        layers = [aligned(self.asarray(layer)) for layer in rule]
        in_a_block = THREADS * _BLEND_PIXELS[self.dtype.itemsize]
        arguments = *map(self.asarray, fields), out, _size(out), *layers
        self._launch("blend", out, ceil(_size(out) / in_a_block), len(fields) * in_a_block, *arguments)
        return out

    def local_mean(
        self, x: Array, deviation: float, box: Box, less: Array | None = None, kind: MeanOf = MeanOf.VALUE
    ) -> Array:
        half = gaussian_taps(deviation)
        if len(half) > _MOST_MEAN_TAPS:
            return super().local_mean(x, deviation, box, less, kind)
        taps = np.concatenate([half[:0:-1], half])
        taps = self._table(tuple(np.pad(taps, (0, -len(taps) % _VECTOR)).tolist()))
        x = self.asarray(x)
        less = None if less is None else self.asarray(less)
        shared = _MEAN_LINES * (_MEAN_RUN + len(taps) + 1)
        for axis in narrowest_first(x.shape[1:], box):
            first, stop = box[axis]
            outer, n, inner = prod(x.shape[: axis + 1]), x.shape[axis + 1], prod(x.shape[axis + 2 :])
            out = self.empty((*x.shape[: axis + 1], stop - first, *x.shape[axis + 2 :]))
            blocks = ceil(outer * inner / _MEAN_LINES) * ceil((stop - first) / _MEAN_RUN)
            arguments = x, less, int(kind), out, outer, n, inner, first, stop - first, taps, len(half) - 1, len(taps)
            self._launch("mean_along", out[None], blocks, shared, *arguments)
            x, less, kind = out, None, MeanOf.VALUE
        return x

    # Stacks of half the size

    def halved(self, x: Array, times: Array | None = None, over: Array | None = None) -> Array:
        out = self.empty((len(x), *(n // 2 for n in x.shape[1:])))
        self._over("halved", out, self.asarray(x), *self._shareable(times), *self._shareable(over), out, *out.shape[1:])
        return out

    def doubled(self, x: Array) -> Array:
        out = self.empty((len(x), *(2 * n for n in x.shape[1:])))
        self._over("doubled", x, self.asarray(x), out, *x.shape[1:])
        return out

    def deflated_step(
        self, ahead: Array, correction: Array, scale: Array, smooth: Array, previous: Array, momentum: Scalar
    ) -> tuple[Array, Array]:
        outputs, numbers = (
            (correction := self.asarray(correction), self.empty(ahead.shape)),
            (LEAST_CHANGE, MOST_CHANGE),
        )
        arrays = (
            *map(self.asarray, (ahead, correction)),
            *self._shareable(scale),
            *map(self.asarray, (smooth, previous)),
        )
        self._over("deflated_step", smooth, *arrays, *outputs, *smooth.shape[1:], *numbers, *self._either(momentum))
        return outputs

    # Gradients

    def gradient_pull(self, x: Array, threshold: float, factor: float, added: Array) -> Array:
        out, numbers = self.empty(x.shape), (float(threshold), float(factor))
        self._over("gradient_pull", x, self.asarray(x), self.asarray(added), out, *x.shape[1:], *numbers)
        return out

    # Outliers

    def pool_magnitudes(self, x: Array, shape: Shape, side: int) -> Array:
        out = self.empty((len(x), *(n // side for n in shape)))
        cells = _size(out), out.shape[-1], side if len(shape) > 1 else 1, side
        self._over("pool_magnitudes", out, self.asarray(x), _size(x), x.shape[-1], out, *cells)
        return out

    def cut_peaks(self, values: Array, residual: Array, rule: PeakRule) -> Array:
        out, (shape, cells) = self.empty(values.shape), ((1, *own.shape[1:])[-2:] for own in (values, rule.noise))
        values, residual, noise, factor, *others = map(
            self.asarray, (values, residual, rule.noise, rule.factor, *rule[4:])
        )
        arrays = values, out, *shape, residual, _size(residual), residual.shape[-1], noise, *cells
        self._over("cut_peaks", out, *arrays, rule.side, factor, float(rule.leak), *others)
        return out

    # Wavelets

    def _rule(self, rule: Rule) -> tuple[int, Array, float]:
        return int(rule.kind), self.asarray(rule.thresholds), float(rule.power)

    def shrink_complex(self, quad: Sequence[Array], guide: Sequence[Array] | None, rule: Rule) -> list[Array]:
        out, arrays = self.empty((4, *quad[0].shape)), map(self.asarray, (*quad, *(guide or quad)))
        self._over("shrink_complex", quad[0], *arrays, out, _size(quad[0]), *self._rule(rule))
        return list(out)

    def _filters(self, bank: Bank) -> tuple[Array, int]:
        return self._table(bank.low + bank.high), len(bank.low)

    def _along_axis(self, kernel: str, x: Array, bands: Sequence[Band], shape: Shape, bank: Bank, count: int) -> None:
        geometry = count, *shape[1:], *self._filters(bank), bank.stride, bank.dilation, bank.offset
        geometry += _reciprocal(shape[2]), _reciprocal(count // (shape[0] * shape[2]))
        self._launch(kernel, x, blocks_for(count), 0, x, *_placed(*bands), *geometry)

    def _split(self, x: Array, low: Band, high: Band, shape: Shape, bank: Bank) -> None:
        self._along_axis("split", x, (low, high), shape, bank, prod(shape) // bank.stride)

    def _merge(self, low: Band, high: Band, out: Array, shape: Shape, bank: Bank) -> None:
        self._along_axis("merge", out, (low, high), shape, bank, prod(shape))

    def shrink(self, w: Array, kind: Shrinkage, threshold: Array, power: float = 1.0, guide: Array = None) -> Array:
        w, out = self.asarray(w), self.empty(w.shape)
        guide = w if guide is None else self.asarray(guide)
        self._over("shrink", w, w, guide, out, _size(w), *self._rule(Rule(kind, threshold, power)))
        return out

    def shrink_blocks(self, x: Array, rule: BlockRule, offset: Shape, precision: Array = None) -> Array:
        out, side, rank = self.empty(x.shape), len(rule.window), x.ndim - 1
        tiles = prod(-(-n // (blocks * side - side // 2)) for n, blocks in zip(x.shape[1:], _DCT_GROUP[rank]))
        geometry = *[1] * (3 - rank), *x.shape[1:], rank, *[0] * (3 - rank), *offset
        shared = 2 * 64 * _DCT_PITCH + THREADS + 16 + _DCT_PLACES[rank] * 8 // self.dtype.itemsize
        arrays = self.asarray(x), None if precision is None else self.asarray(precision), out
        layers = (aligned(self.asarray(own)) for own in rule[1:])
        self._launch("shrink_blocks", x, tiles, shared, *arrays, *geometry, *layers)
        return out

    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        out, side = self.empty(x.shape), _HAAR_TILE[self.dtype.itemsize]
        tiles, others = prod(-(-n // side) for n in x.shape[1:]), (len(rule.thresholds) // 3, *self._rule(rule)[:2])
        self._launch("shrink_haar", x, tiles, 3 * (side + 29) ** 2, x, out, *x.shape[1:], *others)
        return out

    def analyse(self, x: Array, frame: Frame) -> Array:
        if not (is_plane_haar(frame) and frame.decimated):
            return super().analyse(x, frame)
        return self._haar_levels("decimated_haar", x, (frame.size,), frame, 2 * THREADS, 0)

    def synthesise(self, coefficients: Array, frame: Frame) -> Array:
        if not is_plane_haar(frame):
            return super().synthesise(coefficients, frame)
        if frame.decimated:
            return self._haar_levels("decimated_haar", coefficients, frame.shape, frame, 2 * THREADS, 1)
        shared = 2 * _LEVELS_SPAN * (_LEVELS_SPAN + 8 // self.dtype.itemsize)
        return self._haar_levels("merge_haar", coefficients, frame.shape, frame, shared)

    def _haar_levels(self, kernel: str, x: Array, shape: Shape, frame: Frame, shared: int, *others: int) -> Array:
        out, levels = self.empty((len(x), *shape)), (*frame.shape, len(frame.banks), self._filters(frame.banks[0])[0])
        self._launch(kernel, x, _haar_tiles(frame), shared, self.asarray(x), out, *levels, *others)
        return out

    def update_coefficients(
        self, current: Array, previous: Array, momentum: Scalar, push: Array, frame: Frame, rule: Rule,
        pushed: Array = None,
    ) -> tuple[Array, Array]:  # fmt: skip
        if frame.decimated or not is_plane_haar(frame):
            return super().update_coefficients(current, previous, momentum, push, frame, rule, pushed)
        sums, tiles = self.empty((1, len(push), _haar_tiles(frame))), _haar_tiles(frame)
        arrays = self.asarray(push), None if pushed is None else self.asarray(pushed), current, previous
        levels = *frame.shape, len(frame.banks), self._filters(frame.banks[0])[0]
        others = *self._either(momentum), *self._rule(rule), sums
        self._launch("update_haar", push, tiles, 2 * _LEVELS_SPAN**2, *arrays, *levels, *others)
        return previous, self._total(sums)

    def _update_band(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        numbers = _size(push), *self._either(momentum), *self._rule(rule)
        self._sum_into("update_band", penalty, push, current, *_placed(previous), *numbers)

    def _tile_height(self, bank: Bank, guided: bool) -> int:
        """The tallest tile that fits in shared memory, or 0."""
        room = _SHARED_BYTES // self.dtype.itemsize
        return next((height for height in (16, 8, 4) if _tile_values(bank, height, guided) <= room), 0)

    def _fuses(self, bank: Bank) -> bool:
        return bank.offset == 0 and len(bank.low) <= _LONGEST_FUSED and self._tile_height(bank, guided=True) > 0

    def _plane_geometry(self, shape: Shape, bank: Bank) -> tuple[Any, ...]:
        return *shape[-2:], *self._filters(bank), bank.dilation

    def _lowpass_planes(self, x: Array, bank: Bank) -> Array:
        out = self.empty(x.shape)
        self._over("lowpass_planes", x, x, out, _size(x), *self._plane_geometry(x.shape, bank))
        return out

    def _shrink_planes(self, x: Array, guide: Array | None, coarse: Array | None, bank: Bank, rule: Rule) -> Array:
        out, (_, *depth, height, width) = self.empty(x.shape), x.shape
        tall = self._tile_height(bank, guide is not None)
        blocks = prod(depth) * bank.dilation * -(-height // (tall * bank.dilation)) * -(-width // _TILE_WIDTH)
        geometry = _size(x), *self._plane_geometry(x.shape, bank), tall, _TILE_WIDTH, len(rule.thresholds) - 3
        shared = _tile_values(bank, tall, guide is not None)
        self._launch("shrink_planes", x, blocks, shared, x, guide, coarse, out, *geometry, *self._rule(rule))
        return out

    def _update_plane(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        low = self.empty(push.shape)
        others = *self._plane_geometry(push.shape, bank), *self._either(momentum), *self._rule(rule)
        self._sum_into("update_plane", penalty, push, low, current, *_placed(previous), *others)
        return low

    def _merge_plane(self, low: Band, details: Band, shape: Shape, bank: Bank) -> Array:
        out = self.empty(shape)
        self._over("merge_plane", out, out, *_placed(low, details), *self._plane_geometry(shape, bank))
        return out


def _size(array: Array) -> int:
    return prod(array.shape[1:])


def _pitch(array: Array) -> int:
    """From one plane to the next, which is nowhere if the array is shared."""
    return _size(array) if len(array) > 1 else 0


def _placed(*bands: Band) -> list[Any]:
    return [part for band in bands for part in (band.array, _pitch(band.array), band.start)]


def _reciprocal(n: int) -> int:
    """For `divided`, as the signed integer with the same bits."""
    return (-(-(1 << 64) // n) + (1 << 63)) % (1 << 64) - (1 << 63)


def _haar_tiles(frame: Frame) -> int:
    return prod(-(-n // _LEVELS_TILE) for n in frame.shape)


def _tile_values(bank: Bank, height: int, guided: bool) -> int:
    """The shared memory of `shrink_planes`: four bands, and the vertical halves of the image and of the guide."""
    rows = height + len(bank.low) - 1
    return rows * (4 * (_TILE_WIDTH + bank.reach) + (4 if guided else 2) * (_TILE_WIDTH + 2 * bank.reach))
