"""The `numba` backend's wavelet operations: the kernel calls that `FusedBackend` asks for, and documents."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from ...arrays.types import Array, Shape
from ..fused import Band, FusedBackend, is_haar
from ..terms import Bank, Frame, Rule, Scalar, Shrinkage
from . import filter_bank, haar, haar_stacks, planes, shrinkage
from .batching import Kernel
from .runner import Runner, chunks_of, numbers_for


class Wavelets(FusedBackend, Runner):
    """Filter banks and shrinkage on the CPU."""

    # Whole bands

    def shrink(
        self, w: Array, kind: Shrinkage, threshold: Array, power: float = 1.0, guide: Array | None = None
    ) -> Array:
        arrays = w, w if guide is None else guide
        return self._map(shrinkage.shrink, arrays, numbers_for(w, threshold), int(kind), float(power))

    def shrink_complex(self, quad: Sequence[Array], guide: Sequence[Array] | None, rule: Rule) -> list[Array]:
        out = [self.empty(band.shape) for band in quad]
        like = out[0]
        arrays = tuple(map(self._rows, quad)), tuple(map(self._rows, guide or quad)), tuple(map(self._rows, out))
        settings = int(rule.kind), numbers_for(like, *rule.thresholds), float(rule.power)
        self._run(shrinkage.shrink_complex, like, chunks_of(like), *arrays, *settings, cost=2)
        return out

    def _update_band(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, rule: Rule, penalty: Array
    ) -> None:
        arrays = push, current, previous.array
        numbers = numbers_for(push, momentum, *rule.thresholds)
        self._run_chunks(shrinkage.update, arrays, penalty, previous.start, numbers, int(rule.kind), float(rule.power))

    def _partial_sums(self, kernels: int, like: Array) -> Array:
        most_tasks = max(chunks_of(like), prod(like.shape[1:-1]))  # a task is a chunk or a row
        return np.zeros((kernels, len(like), most_tasks))

    def _total(self, partial_sums: Array) -> Array:
        return self.asarray(sum(partial_sums.sum(2)))

    # One axis at a time

    def _split(self, x: Array, low: Band, high: Band, shape: Shape, bank: Bank) -> None:
        _, length, inner = shape
        kernel = filter_bank.split_rows if inner == 1 else filter_bank.split_columns
        self._along_axis(kernel, x, low, high, shape, bank, length // bank.stride)

    def _merge(self, low: Band, high: Band, out: Array, shape: Shape, bank: Bank) -> None:
        _, length, inner = shape
        kernel = filter_bank.merge_rows if inner == 1 else filter_bank.merge_columns
        self._along_axis(kernel, out, low, high, shape, bank, length)

    def _along_axis(
        self, kernel: Kernel, x: Array, low: Band, high: Band, shape: Shape, bank: Bank, written_length: int
    ) -> None:
        """Run a kernel of `filter_bank` between `x` and its two bands. Its result has `written_length` on the axis."""
        outer, length, inner = shape
        taps = _taps(bank, self.dtype)
        filters = taps, bank.stride, bank.dilation, bank.offset
        bands = self._rows(low.array), low.start, self._rows(high.array), high.start
        if inner == 1:
            scratch = 2 * length + 4 * filter_bank.row_margin.py_func(taps, bank.dilation, bank.offset)
            self._run(kernel, x, outer, self._rows(x), bands, length, filters, cost=0.5, scratch=scratch)
        else:
            tasks = outer * written_length * -(-inner // filter_bank.RUN)
            self._run(kernel, x, tasks, self._rows(x), bands, length, inner, filters, cost=0.5)

    # The last two axes at once

    def _fuses(self, bank: Bank) -> bool:
        return bank.offset == 0

    def _by_rows(self, kernel: Kernel, like: Array, bank: Bank, arrays: tuple[Array | None, ...], *others: Any) -> None:
        """Run a kernel of `planes`, which takes the arrays, the others, and then the plane's size and the filters."""
        height, width = like.shape[-2:]
        taps = _taps(bank, self.dtype)
        arguments = *map(self._rows, arrays), *others, height, width, taps, bank.dilation
        scratch = planes.scratch_size(width, taps, bank.dilation)
        self._run(kernel, like, prod(like.shape[1:-1]), *arguments, cost=1, scratch=scratch)

    def _lowpass_planes(self, x: Array, bank: Bank) -> Array:
        out = self.empty(x.shape)
        self._by_rows(planes.lowpass, x, bank, (x, out))
        return out

    def _shrink_planes(self, x: Array, guide: Array | None, coarse: Array | None, bank: Bank, rule: Rule) -> Array:
        out = self.empty(x.shape)
        if len(rule.thresholds) == 4:
            lowpass_kind = rule.kind
            thresholds = numbers_for(x, *rule.thresholds)
        else:
            lowpass_kind = Shrinkage.KEEP
            thresholds = numbers_for(x, 0.0, *rule.thresholds)
        settings = int(lowpass_kind), int(rule.kind), thresholds, float(rule.power)
        self._by_rows(planes.shrink, x, bank, (x, guide, coarse, out), *settings)
        return out

    def _update_plane(
        self, push: Array, current: Array, previous: Band, momentum: Scalar, bank: Bank, rule: Rule, penalty: Array
    ) -> Array:
        low = self.empty(push.shape)
        arrays = push, low, current, previous.array
        settings = numbers_for(push, momentum, *rule.thresholds), int(rule.kind), float(rule.power)
        self._by_rows(planes.update, push, bank, arrays, penalty, previous.start, *settings)
        return low

    def _merge_plane(self, low: Band, details: Band, shape: Shape, bank: Bank) -> Array:
        out = self.empty(shape)
        self._by_rows(planes.merge, out, bank, (low.array, details.array, out), (low.start, details.start))
        return out

    def _shrink_haar(self, x: Array, rule: Rule) -> Array:
        out = self.empty(x.shape)
        _, height, width = x.shape
        tiles = -(-height // haar.TILE_ROWS) * -(-width // haar.TILE_COLUMNS)
        arguments = self._rows(x), self._rows(out), height, width, int(rule.kind), numbers_for(x, *rule.thresholds)
        self._run(haar.shrink, x, tiles, *arguments, cost=2, scratch=haar.SCRATCH)
        return out

    # All three axes at once

    def _shrink_from(self, level: int, x: Array, frame: Frame, rule: Rule, guide: Array | None) -> Array:
        if not (frame.rank == 3 and is_haar(frame) and not frame.decimated and rule.kind in haar_stacks.RULES):
            return super()._shrink_from(level, x, frame, rule, guide)
        gap = frame.banks[level].dilation
        coarse = None
        if level + 1 < len(frame.banks):
            coarse_guide = None if guide is None else self._lowpass_stacks(guide, gap)
            coarse = self._shrink_from(level + 1, self._lowpass_stacks(x, gap), frame, rule, coarse_guide)
        out = self.empty(x.shape)
        shape = x.shape[1:]
        depth, _, _ = shape
        images = tuple(map(self._rows, (x, x if guide is None else guide, coarse, out)))
        thresholds = numbers_for(x, *rule.of(frame.of_level(level)).thresholds)
        arguments = images, int(rule.kind), thresholds, shape, gap, haar_stacks.chained_slices(depth, gap)
        self._run(haar_stacks.shrink, x, depth, *arguments, cost=2, scratch=haar_stacks.scratch_size(shape, gap))
        return out

    def _lowpass_stacks(self, x: Array, gap: int) -> Array:
        out = self.empty(x.shape)
        shape = x.shape[1:]
        arguments = self._rows(x), self._rows(out), shape, gap
        scratch = haar_stacks.scratch_size(shape, gap)
        self._run(haar_stacks.lowpass, x, prod(shape[:-1]), *arguments, cost=0.5, scratch=scratch)
        return out


@lru_cache(maxsize=256)
def _taps(bank: Bank, dtype: np.dtype) -> np.ndarray:
    """The low-pass filter and then the high-pass one, in one array."""
    return np.array(bank.low + bank.high, dtype)
