"""Read windows of a compressed or scattered TIFF series, decoding only the strips or tiles that they touch."""

from collections import OrderedDict
from itertools import product
from math import prod
from typing import Any

import numpy as np

from .arrays import as_slices, require_plausible
from .picture import FileError, Index

_CACHED_BYTES = 1 << 25
_BEST_RATIO = 1 << 17


class Segments:
    def __init__(self, series: Any) -> None:
        self._pages, self._key = series.pages, series.keyframe
        key = self._key
        self.shape, self.dtype = tuple(series.shape), np.dtype(series.dtype)
        # Any series is its pages in order, each of them (planes of samples, depth, rows, columns, samples).
        self._full = (len(self._pages), *key.shaped)
        if prod(self._full) != prod(self.shape):
            raise FileError(f"it is truncated: it has {len(self._pages)} pages, too few for its shape {self.shape}")
        self._segment = (
            (key.tiledepth, key.tilelength, key.tilewidth) if key.is_tiled else (1, key.rowsperstrip, key.imagewidth)
        )
        self._grid = (key.shaped[0], *(-(-n // side) for n, side in zip(key.shaped[1:4], self._segment)))
        if len(key.dataoffsets) < prod(self._grid):
            raise FileError(
                f"its header claims a size of {key.shape}, but it holds only {len(key.dataoffsets)} pieces of that"
            )
        require_plausible(
            prod(self._segment) * key.shaped[4] * self.dtype.itemsize, key.parent.filehandle.size, _BEST_RATIO
        )
        self._in_page = [axis for axis, n in enumerate(key.shaped) if n > 1]
        long_axes = [axis for axis, n in enumerate(self.shape) if n > 1]
        self._own = long_axes[len(long_axes) - len(self._in_page) :]
        if [self.shape[axis] for axis in self._own] != [key.shaped[axis] for axis in self._in_page]:
            raise FileError(f"its shape {self.shape} does not end in that of its pages, {key.shape}")
        self._leading = long_axes[: len(long_axes) - len(self._in_page)]
        self._cache: OrderedDict[tuple[int, int], np.ndarray] = OrderedDict()

    def __getitem__(self, index: Index) -> np.ndarray:
        parts, shape = as_slices(index, self.shape)
        window = [slice(0, 1)] * 5
        for axis, own in zip(self._in_page, self._own):
            window[axis] = parts[own]
        places = list(product(*(range(parts[axis].start, parts[axis].stop) for axis in self._leading)))
        out = np.empty((len(places), *(part.stop - part.start for part in window)), self.dtype)
        for target, place in zip(out, places):
            page = int(np.ravel_multi_index(place, [self.shape[axis] for axis in self._leading])) if place else 0
            self._fill(target, page, window)
        return out.reshape(shape)

    def _fill(self, out: np.ndarray, page: int, window: list[slice]) -> None:
        sides = (1, *self._segment)
        for place in product(*(range(part.start // side, -(-part.stop // side)) for part, side in zip(window, sides))):
            starts = [i * side for i, side in zip(place, sides)]
            spans = [(max(p.start, start), min(p.stop, start + side)) for p, start, side in zip(window, starts, sides)]
            segment = self._decoded(page, int(np.ravel_multi_index(place, self._grid)))
            inside = tuple(slice(low - start, high - start) for (low, high), start in zip(spans, starts))
            out[tuple(slice(low - p.start, high - p.start) for (low, high), p in zip(spans, window))] = segment[None][
                (*inside, window[4])
            ]

    def _decoded(self, number: int, index: int) -> np.ndarray:
        if (number, index) not in self._cache:
            if (page := self._pages[number]) is None:
                raise FileError(f"its page {number} is missing")
            offset, count, key = page.dataoffsets[index], page.databytecounts[index], page.keyframe
            with open(page.parent.filehandle.path, "rb") as file:  # the page may be in a companion file
                file.seek(offset)
                data = file.read(min(count, page.parent.filehandle.size))
            if len(data) < count:
                raise FileError("it is truncated")
            segment, _, shape = key.decode(data or None, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader)
            self._cache[number, index] = np.full(shape, key.nodata, self.dtype) if segment is None else segment
            while len(self._cache) > 1 and len(self._cache) * self._cache[number, index].nbytes > _CACHED_BYTES:
                self._cache.popitem(last=False)
        return self._cache[number, index]
