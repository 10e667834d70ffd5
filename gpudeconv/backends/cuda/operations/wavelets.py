"""Filter banks and shrinkage, by `filter_bank.cu`, `planes.cu`, `haar.cu`, `haar_levels.cu` and `blocks.cu`."""

from collections.abc import Sequence
from math import ceil, prod

from ....arrays.types import Array, Shape
from ...fused import PLANE_DETAILS, Band, is_plane_haar
from ...terms import Bank, BlockRule, Frame, Rule, Scalar, Shrinkage
from ..device import blocks_for
from ..fourier import aligned
from ..loader import KernelArgument
from ..sources import THREADS
from .launches import Launches, padded_to, pitch_of, plane_size

_SHARED_BYTES = 48 * 1024  # what every GPU gives a block without being asked
_LONGEST_FUSED = 6  # taps; the work of the kernels over two axes grows as the square of the filter's length

# A tile of `shrink_planes`, in pixels:
_TILE_WIDTH = 64
_TILE_HEIGHTS = (16, 8, 4)

# As `haar.cu` and `haar_levels.cu` have them, in pixels:
_HAAR_HALO = 15  # of four undecimated levels
_SHRINK_HAAR_TILE = {4: 32, 8: 16}  # by the bytes of a value
_LEVELS_TILE = 32
_LEVELS_SPAN = _LEVELS_TILE + _HAAR_HALO

# As `blocks.cu` has them:
_DCT_GROUP = {1: (32,), 2: (4, 8), 3: (2, 4, 4)}  # DCT blocks along each axis of a tile, by rank
_DCT_BUFFER = 64 * 36  # values: a padded row of the group's 32 blocks for each of a block's pixels
_DCT_WINDOW = 16  # values
_DCT_INDICES = {1: 538, 2: 109, 3: 46}  # of a tile's slabs, rows and columns, by rank

_INDEX_BYTES = 8


class CudaWavelets(Launches):
    """`Wavelets` on a GPU, and the kernels that `FusedBackend` asks for."""

    def _rule_arguments(self, rule: Rule) -> tuple[int, Array, float]:
        return int(rule.kind), self.asarray(rule.thresholds), float(rule.power)

    def _taps(self, bank: Bank) -> Array:
        """A bank's low-pass taps and then its high-pass ones, on the device."""
        return self._table(bank.low + bank.high)

    # Along one axis

    def _split(self, x: Array, low: Band, high: Band, shape: Shape, bank: Bank) -> None:
        self._along_axis("split", x, low, high, shape, bank, outputs=prod(shape) // bank.stride)

    def _merge(self, low: Band, high: Band, out: Array, shape: Shape, bank: Bank) -> None:
        self._along_axis("merge", out, low, high, shape, bank, outputs=prod(shape))

    def _along_axis(
        self, kernel: str, whole: Array, low: Band, high: Band, shape: Shape, bank: Bank, outputs: int
    ) -> None:
        """Launch `split` or `merge` between an array and its two bands, for so many outputs in each plane."""
        outer, length, inner = shape
        arrays = whole, *_band_arguments(low), *_band_arguments(high)
        filters = self._taps(bank), len(bank.low), bank.stride, bank.dilation, bank.offset
        reciprocals = _reciprocal(inner), _reciprocal(outputs // (outer * inner))
        self._launch(kernel, whole, blocks_for(outputs), 0, *arrays, outputs, length, inner, *filters, *reciprocals)

    # One band at a time

    def shrink(
        self, w: Array, kind: Shrinkage, threshold: Array, power: float = 1.0, guide: Array | None = None
    ) -> Array:
        w = self.asarray(w)
        out = self.empty(w.shape)
        guide = w if guide is None else self.asarray(guide)
        rule = Rule(kind, threshold, power)
        self._launch_over("shrink", w, w, guide, out, plane_size(w), *self._rule_arguments(rule))
        return out

    def shrink_complex(self, quad: Sequence[Array], guide: Sequence[Array] | None, rule: Rule) -> list[Array]:
        like = quad[0]
        out = self.empty((4, *like.shape))
        bands = [self.asarray(band) for band in (*quad, *(guide or quad))]
        self._launch_over("shrink_complex", like, *bands, out, plane_size(like), *self._rule_arguments(rule))
        return list(out)

    def _update_band(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        settings = plane_size(push), *self._scalars(momentum), *self._rule_arguments(rule)
        self._launch_summing("update_band", penalty, push, current, *_band_arguments(previous), *settings)

    # One undecimated level over two axes

    def _fuses(self, bank: Bank) -> bool:
        return bank.offset == 0 and len(bank.low) <= _LONGEST_FUSED and self._tile_height(bank, guided=True) > 0

    def _tile_height(self, bank: Bank, guided: bool) -> int:
        """The height of the tallest tile of `shrink_planes` that fits in shared memory, or 0 if none does."""
        room = _SHARED_BYTES // self.dtype.itemsize
        return next((height for height in _TILE_HEIGHTS if _tile_values(bank, height, guided) <= room), 0)

    def _plane_geometry(self, shape: Shape, bank: Bank) -> tuple[KernelArgument, ...]:
        """The arguments that every kernel of `planes.cu` takes: height, width, taps, their number, and dilation."""
        return *shape[-2:], self._taps(bank), len(bank.low), bank.dilation

    def _lowpass_planes(self, x: Array, bank: Bank) -> Array:
        out = self.empty(x.shape)
        self._launch_over("lowpass_planes", x, x, out, plane_size(x), *self._plane_geometry(x.shape, bank))
        return out

    def _shrink_planes(self, x: Array, guide: Array | None, coarse: Array | None, bank: Bank, rule: Rule) -> Array:
        out = self.empty(x.shape)
        *depth, height, width = x.shape[1:]
        guided = guide is not None
        tile_height = self._tile_height(bank, guided)
        # A tile's rows lie a dilation apart, so as many tiles are interleaved.
        tiles_down = bank.dilation * ceil(height / (tile_height * bank.dilation))
        blocks = prod(depth) * tiles_down * ceil(width / _TILE_WIDTH)
        shared_values = _tile_values(bank, tile_height, guided)

        geometry = plane_size(x), *self._plane_geometry(x.shape, bank), tile_height, _TILE_WIDTH
        shrinks_low_pass = len(rule.thresholds) - PLANE_DETAILS
        shrinkage = shrinks_low_pass, *self._rule_arguments(rule)
        self._launch("shrink_planes", x, blocks, shared_values, x, guide, coarse, out, *geometry, *shrinkage)
        return out

    def _update_plane(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        low = self.empty(push.shape)
        settings = *self._plane_geometry(push.shape, bank), *self._scalars(momentum), *self._rule_arguments(rule)
        self._launch_summing("update_plane", penalty, push, low, current, *_band_arguments(previous), *settings)
        return low

    def _merge_plane(self, low: Band, details: Band, shape: Shape, bank: Bank) -> Array:
        out = self.empty(shape)
        bands = *_band_arguments(low), *_band_arguments(details)
        self._launch_over("merge_plane", out, out, *bands, *self._plane_geometry(shape, bank))
        return out

    # All the levels of a Haar frame at once

    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        out = self.empty(x.shape)
        side = _SHRINK_HAAR_TILE[self.dtype.itemsize]
        shared_values = 3 * (side + 2 * _HAAR_HALO - 1) ** 2
        levels = len(rule.thresholds) // PLANE_DETAILS
        shape = x.shape[1:]
        thresholds = self.asarray(rule.thresholds)
        tiles = _tiles(shape, side)
        self._launch("shrink_haar", x, tiles, shared_values, x, out, *shape, levels, int(rule.kind), thresholds)
        return out

    def analyse(self, x: Array, frame: Frame) -> Array:
        if is_plane_haar(frame) and frame.decimated:
            return self._decimated_haar(x, frame, adjoint=False)
        return super().analyse(x, frame)

    def synthesise(self, coefficients: Array, frame: Frame) -> Array:
        if not is_plane_haar(frame):
            return super().synthesise(coefficients, frame)
        if frame.decimated:
            return self._decimated_haar(coefficients, frame, adjoint=True)
        out = self.empty((len(coefficients), *frame.shape))
        shared_values = 2 * _LEVELS_SPAN * (_LEVELS_SPAN + _INDEX_BYTES // self.dtype.itemsize)
        arguments = self.asarray(coefficients), out, *self._haar_geometry(frame)
        self._launch("merge_haar", out, _tiles(frame.shape, _LEVELS_TILE), shared_values, *arguments)
        return out

    def _decimated_haar(self, source: Array, frame: Frame, adjoint: bool) -> Array:
        """Analyse planes, or for the adjoint synthesise them from their coefficients."""
        out = self.empty((len(source), *frame.shape) if adjoint else (len(source), frame.size))
        arguments = self.asarray(source), out, *self._haar_geometry(frame), int(adjoint)
        self._launch("decimated_haar", out, _tiles(frame.shape, _LEVELS_TILE), 2 * THREADS, *arguments)
        return out

    def update_coefficients(
        self,
        current: Array,
        previous: Array,
        momentum: Scalar,
        push: Array,
        frame: Frame,
        rule: Rule,
        pushed: Array | None = None,
    ) -> tuple[Array, Array]:
        if frame.decimated or not is_plane_haar(frame):
            return super().update_coefficients(current, previous, momentum, push, frame, rule, pushed)
        tiles = _tiles(frame.shape, _LEVELS_TILE)
        penalties = self.empty((1, len(push), tiles))
        arrays = self.asarray(push), self._optional(pushed), current, previous
        settings = *self._haar_geometry(frame), *self._scalars(momentum), *self._rule_arguments(rule)
        self._launch("update_haar", push, tiles, 2 * _LEVELS_SPAN**2, *arrays, *settings, penalties)
        return previous, self._total(penalties)

    def _haar_geometry(self, frame: Frame) -> tuple[KernelArgument, ...]:
        """The arguments that every kernel of `haar_levels.cu` takes: height, width, levels and taps."""
        return *frame.shape, len(frame.banks), self._taps(frame.banks[0])

    # DCT blocks

    def shrink_blocks(self, x: Array, rule: BlockRule, offset: Shape, precision: Array | None = None) -> Array:
        out = self.empty(x.shape)
        shape = x.shape[1:]
        rank = len(shape)
        side = len(rule.window)
        # A tile writes what its group of blocks covers both where it lies and half a block back.
        tile = [count * side - side // 2 for count in _DCT_GROUP[rank]]
        tiles = prod(ceil(length / tile_side) for length, tile_side in zip(shape, tile))
        index_values = _DCT_INDICES[rank] * _INDEX_BYTES // self.dtype.itemsize
        shared_values = 2 * _DCT_BUFFER + THREADS + _DCT_WINDOW + index_values

        arrays = self.asarray(x), self._optional(precision), out
        geometry = *padded_to(3, shape), rank, *padded_to(3, offset, fill=0)
        # The kernel has the DCT's matrix compiled in.
        weights = rule.scale, rule.first, rule.first_bias, rule.last, rule.last_bias, rule.direct, rule.window
        aligned_weights = [aligned(self.asarray(array)) for array in weights]
        self._launch("shrink_blocks", x, tiles, shared_values, *arrays, *geometry, *aligned_weights)
        return out


def _band_arguments(band: Band) -> tuple[Array, int, int]:
    """A band as a kernel takes it: the array, its pitch, and the band's start."""
    return band.array, pitch_of(band.array), band.start


def _reciprocal(divisor: int) -> int:
    """2^64 / divisor rounded up, for `divided` in `common.cuh`, as the signed integer with the same 64 bits."""
    rounded_up = -(-(1 << 64) // divisor)
    return (rounded_up + (1 << 63)) % (1 << 64) - (1 << 63)


def _tiles(shape: Shape, side: int) -> int:
    """How many square tiles cover a plane."""
    return prod(ceil(length / side) for length in shape)


def _tile_values(bank: Bank, height: int, guided: bool) -> int:
    """The shared memory of `shrink_planes`: four bands, and the vertical halves of the image and of the guide."""
    rows = height + len(bank.low) - 1
    halves = 4 if guided else 2
    return rows * (4 * (_TILE_WIDTH + bank.reach) + halves * (_TILE_WIDTH + 2 * bank.reach))
