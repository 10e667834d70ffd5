"""The `cupy` backend: allocates from CuPy's pool, and launches cuFFT and the kernels without waiting for them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from math import prod
from typing import Any

import cupy
import cupyx
import numpy as np
from cupyx.scipy import fft

from ..fused import MOST_HAAR_LEVELS, FusedBackend
from ..terms import MOST_FIELDS, Array, Bank, BlendRule, BlockRule, DataTerm, Rule, Scalar, Shape, Shrinkage
from .loader import launch
from .sources import THREADS

_MOST_BLOCKS = 4096  # fills any current GPU, and leaves few enough partial sums for one block
_SHARED_BYTES = 48 * 1024  # what every GPU gives a block without being asked
_LONGEST_FUSED = 6  # the plane kernels' work grows as the square of the filter's length
_TILE_WIDTH = 64
# As `blocks.cu` and `haar.cu` have them, by rank and by the bytes of a value:
_DCT_GROUP = {1: (32,), 2: (4, 8), 3: (2, 4, 4)}
_DCT_PITCH, _HAAR_TILE = {4: 36, 8: 32}, {4: 32, 8: 16}


class CupyBackend(FusedBackend):
    name = "cupy"
    xp = cupy
    lanes = 3  # one can upload and one download while a third computes

    def __init__(self, dtype: Any, device: Any = None) -> None:
        super().__init__(dtype)
        self._device = cupy.cuda.Device(getattr(device, "id", device))
        self._complex = np.result_type(self.dtype, np.complex64)
        self._stream: Any = None
        self._taps: dict[tuple[float, ...], Array] = {}

    @classmethod
    def probe(cls) -> None:
        _probe()

    @classmethod
    def free_memory(cls, device: Any) -> int:
        with cupy.cuda.Device(getattr(device, "id", device)) as chosen:
            return chosen.mem_info[0] + cupy.get_default_memory_pool().free_bytes()

    @classmethod
    def devices(cls) -> int:
        return cupy.cuda.runtime.getDeviceCount()

    def device_name(self) -> str:
        return cupy.cuda.runtime.getDeviceProperties(self._device.id)["name"].decode()

    def peak_memory(self, work: Callable[[], object]) -> int:
        """The pool keeps all that it takes, cuFFT's work areas too, so its growth is the peak."""
        self.release()
        before = cupy.get_default_memory_pool().total_bytes()
        work()
        return cupy.get_default_memory_pool().total_bytes() - before

    def run_apart(self) -> None:
        with self._device:
            self._stream = cupy.cuda.Stream(non_blocking=True)

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._device, self._stream or nullcontext():
            yield

    def download(self, array: Array) -> np.ndarray:
        """Into pinned memory, which the copy engine fills while other streams compute. CuPy stages uploads likewise."""
        return self.asarray(array).get(out=cupyx.empty_pinned(array.shape, dtype=self.dtype))

    def synchronise(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def release(self) -> None:
        cupy.get_default_memory_pool().free_all_blocks()

    def asarray(self, values: Any) -> Array:
        if not isinstance(values, cupy.ndarray):
            values = np.require(values, self.dtype, ["C", "A"])  # CuPy misreads big-endian data
        return cupy.asarray(values, dtype=self.dtype, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        return array.get()

    def zeros(self, shape: Shape) -> Array:
        return cupy.zeros(shape, dtype=self.dtype)

    def empty(self, shape: Shape) -> Array:
        return cupy.empty(shape, dtype=self.dtype)

    def take(self, array: Array, indices: np.ndarray, axis: int) -> Array:
        return cupy.take(array, cupy.asarray(indices), axis=axis)

    def _launch(self, kernel: str, blocks: int, shared_values: int, *arguments: Any) -> None:
        launch(kernel, self.dtype, self._device.id, blocks, shared_values, *arguments)

    def _over(self, kernel: str, count: int, *arguments: Any) -> None:
        self._launch(kernel, _blocks_for(count), 0, *arguments)

    def _partial_sums(self, kernels: int, size: int) -> Array:
        return self.empty((kernels, _blocks_for(size)))

    def _sum_into(self, kernel: str, partial_sums: Array, *arguments: Any) -> Array:
        """Launch a kernel whose last argument takes each block's part of a sum."""
        self._launch(kernel, partial_sums.size, THREADS, *arguments, partial_sums)
        return partial_sums

    def _total(self, partial_sums: Array) -> Scalar:
        total = self.empty(())
        self._launch("sum_partials", 1, THREADS, partial_sums, partial_sums.size, total)
        return total

    def _either(self, value: Scalar) -> tuple[float, Array | None]:
        """A scalar as a kernel takes it: by value from the host, or else by address."""
        return (0.0, self.asarray(value)) if isinstance(value, cupy.ndarray) else (float(value), None)

    # Arithmetic and reductions

    def combine(self, a: Scalar, x: Array, b: Scalar, y: Array, c: float = 0.0, z: Array | None = None) -> Array:
        out, arrays = self.empty(x.shape), (self.asarray(x), self.asarray(y), None if z is None else self.asarray(z))
        self._over("combine", x.size, *arrays, out, x.size, *self._either(a), *self._either(b), float(c))
        return out

    def rescale(self, x: Array, shift: Scalar, factor: Scalar) -> Array:
        out = self.empty(x.shape)
        self._over("rescale", x.size, self.asarray(x), out, x.size, *self._either(shift), *self._either(factor))
        return out

    def dot(self, x: Array, y: Array) -> Scalar:
        return self._total(self._sum_into("dot", self._partial_sums(1, x.size), *map(self.asarray, (x, y)), x.size))

    def guard_momentum(self, objective: Scalar, kept: Scalar | None, state: Array | None) -> tuple[Scalar, Array]:
        following = self.empty(()), self.empty((4,))
        self._over("guard_momentum", 1, self.asarray(objective), kept, state, *following)
        return following

    # Fourier steps

    def rfft(self, image: Array) -> Array:
        image = self.asarray(image)
        return self._spectrum(fft.rfftn(image.copy() if image.data.ptr % 16 else image))  # cuFFT needs alignment

    def irfft(self, spectrum: Array, shape: Shape) -> Array:
        return self.asarray(fft.irfftn(self._spectrum(spectrum), s=shape))

    def _spectrum(self, values: Array) -> Array:
        return cupy.asarray(values, dtype=self._complex, order="C")

    def _consume(self, spectrum: Array, shape: Shape) -> Array:
        """The inverse FFT of a spectrum that is already scaled and may be destroyed, which saves two passes."""
        return self.asarray(fft.irfftn(spectrum, s=shape, norm="forward", overwrite_x=True))

    def filter(self, x: Array, gain: Array) -> Array:
        spectrum = self.rfft(x)
        gains = (None, self._spectrum(gain)) if gain.dtype.kind == "c" else (self.asarray(gain), None)
        self._over("apply_gain", spectrum.size, spectrum, *gains, spectrum.size, 1 / x.size)
        return self._consume(spectrum, x.shape)

    def data_step(
        self, x: Array, data: DataTerm, step: float, *, keep: float = 1.0, prior: Array | None = None,
        ridge: float = 0.0, measure: bool = False,
    ) -> tuple[Array, Scalar | None]:  # fmt: skip
        spectrum, misfit = self.rfft(x), None
        arrays = spectrum, *map(self._spectrum, data), None if prior is None else self.asarray(prior)
        numbers = spectrum.size, x.shape[-1], float(step), float(keep), float(ridge), 1 / x.size
        if measure:
            misfit = self._total(self._sum_into("data_step", self._partial_sums(1, spectrum.size), *arrays, *numbers))
        else:
            self._over("data_step", spectrum.size, *arrays, *numbers, None)
        return self._consume(spectrum, x.shape), misfit

    # Photon counts

    def poisson_excess(self, blurred: Array, background: Scalar, counts: Array, seen: Array) -> Array:
        out, arrays = self.empty(blurred.shape), map(self.asarray, (blurred, counts, seen))
        self._over("poisson_excess", out.size, *arrays, out, out.size, *self._either(background))
        return out

    def multiplicative_step(
        self, ahead: Array, correction: Array, gain: Array, previous: Array, momentum: float
    ) -> tuple[Array, Array]:
        outputs, arrays = (self.empty(ahead.shape), self.empty(ahead.shape)), (ahead, correction, gain, previous)
        self._over("multiplicative_step", ahead.size, *map(self.asarray, arrays), *outputs, ahead.size, float(momentum))
        return outputs

    def smooth_root(self, x: Array, threshold: float, edge: float) -> Array:
        out, shape = self.empty(x.shape), (*[1] * (3 - x.ndim), *x.shape)
        self._over("smooth_root", x.size, self.asarray(x), out, *shape, float(threshold), float(edge))
        return out

    def blend(self, fields: Sequence[Array], rule: BlendRule) -> Array:
        out, padded = self.empty(fields[0].shape), (*map(self.asarray, fields), *[None] * (MOST_FIELDS - len(fields)))
        self._over("blend", out.size, *padded, out, out.size, len(rule.last_bias), *map(self.asarray, rule))
        return out

    # Wavelets

    def shrink_complex(
        self, quad: Sequence[Array], guide: Sequence[Array] | None, kind: Shrinkage,
        thresholds: Sequence[float], cuts: Sequence[float], power: float,
    ) -> list[Array]:  # fmt: skip
        out, arrays = self.empty((4, *quad[0].shape)), map(self.asarray, (*quad, *(guide or quad)))
        numbers = quad[0].size, int(kind), *map(float, (*thresholds, *cuts, power))
        self._over("shrink_complex", quad[0].size, *arrays, out, *numbers)
        return list(out)

    def _filters(self, bank: Bank) -> tuple[Array, int]:
        taps = bank.low + bank.high
        if taps not in self._taps:
            self._taps[taps] = self.asarray(taps)
        return self._taps[taps], len(bank.low)

    def _split(self, x: Array, low: Array, high: Array, bank: Bank) -> None:
        geometry = low.size, *x.shape[1:], *self._filters(bank), bank.stride, bank.dilation, bank.offset
        self._over("split", low.size, x, low, high, *geometry)

    def _merge(self, low: Array, high: Array, out: Array, bank: Bank) -> None:
        geometry = out.size, *out.shape[1:], *self._filters(bank), bank.stride, bank.dilation, bank.offset
        self._over("merge", out.size, low, high, out, *geometry)

    def shrink(self, w: Array, kind: Shrinkage, threshold: float, power: float = 1.0, guide: Array = None) -> Array:
        w, out = self.asarray(w), self.empty(w.shape)
        guide = w if guide is None else self.asarray(guide)
        self._over("shrink", w.size, w, guide, out, w.size, int(kind), float(threshold), float(power))
        return out

    def shrink_blocks(self, x: Array, rule: BlockRule, offset: Shape) -> Array:
        out, side, absent = self.empty(x.shape), len(rule.window), 3 - x.ndim
        tiles = prod(-(-n // (blocks * side - side // 2)) for n, blocks in zip(x.shape, _DCT_GROUP[x.ndim]))
        geometry = *[1] * absent, *x.shape, x.ndim, *[0] * absent, *offset, len(rule.first_bias)
        shared = 3 * 64 * _DCT_PITCH[self.dtype.itemsize]
        self._launch("shrink_blocks", tiles, shared, self.asarray(x), out, *geometry, *map(self.asarray, rule))
        return out

    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        out, side = self.empty(x.shape), _HAAR_TILE[self.dtype.itemsize]
        thresholds = *map(float, rule.thresholds), *[0.0] * (3 * MOST_HAAR_LEVELS - len(rule.thresholds))
        numbers = *x.shape, len(rule.thresholds) // 3, int(rule.kind), *thresholds
        self._launch("shrink_haar", prod(-(-n // side) for n in x.shape), 3 * (side + 29) ** 2, x, out, *numbers)
        return out

    def _update_band(
        self, push: Array, current: Array, previous: Array, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        numbers = push.size, *self._either(momentum), int(rule.kind), float(rule.thresholds[0]), float(rule.power)
        self._sum_into("update_band", penalty, push, current, previous, *numbers)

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
        self._over("lowpass_planes", x.size, x, out, x.size, *self._plane_geometry(x.shape, bank))
        return out

    def _shrink_planes(
        self, x: Array, guide: Array | None, coarse: Array | None, bank: Bank, rule: Rule, first: float | None
    ) -> Array:
        out, (*planes, height, width) = self.empty(x.shape), x.shape
        tall = self._tile_height(bank, guide is not None)
        blocks = prod(planes) * bank.dilation * -(-height // (tall * bank.dilation)) * -(-width // _TILE_WIDTH)
        geometry = *self._plane_geometry(x.shape, bank), tall, _TILE_WIDTH
        kinds = int(Shrinkage.KEEP if first is None else rule.kind), int(rule.kind)
        numbers = map(float, (first or 0.0, *rule.thresholds, rule.power))
        shared = _tile_values(bank, tall, guide is not None)
        self._launch("shrink_planes", blocks, shared, x, guide, coarse, out, *geometry, *kinds, *numbers)
        return out

    def _update_plane(
        self, push: Array, current: Array, previous: Array, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        low, geometry = self.empty(push.shape), (push.size, *self._plane_geometry(push.shape, bank))
        numbers = *self._either(momentum), int(rule.kind), *map(float, (*rule.thresholds, rule.power))
        self._sum_into("update_plane", penalty, push, low, current, previous, *geometry, *numbers)
        return low

    def _merge_plane(self, low: Array, details: Array, bank: Bank) -> Array:
        out = self.empty(low.shape)
        self._over("merge_plane", low.size, low, details, out, low.size, *self._plane_geometry(low.shape, bank))
        return out


def _blocks_for(count: int) -> int:
    return min(-(-count // THREADS), _MOST_BLOCKS)


def _tile_values(bank: Bank, height: int, guided: bool) -> int:
    """The shared memory of `shrink_planes`: four bands, and the vertical halves of the image and of the guide."""
    rows = height + len(bank.low) - 1
    return rows * (4 * (_TILE_WIDTH + bank.reach) + (4 if guided else 2) * (_TILE_WIDTH + 2 * bank.reach))


@cache
def _probe() -> None:
    """A device that answers proves neither NVRTC nor cuFFT, so use both."""
    backend = CupyBackend(np.float32)
    ones = backend.asarray(np.ones((4, 4)))
    if not np.allclose(backend.to_host(backend.filter(ones, backend.asarray(np.ones((4, 3))))), 1):
        raise RuntimeError("a trial kernel gave a wrong result")
