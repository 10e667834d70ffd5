"""Read windows of a compressed or scattered TIFF series, decoding only the strips or tiles that they touch."""

from __future__ import annotations

from collections import OrderedDict
from itertools import product
from math import prod

import numpy as np
import tifffile

from .arrays import BEST_RATIO_OF_ANY_CODEC, Window, as_window, divide_up, require_plausible, shape_of
from .picture import FileError, Index

_CACHED_BYTES = 1 << 25  # of decoded segments; set by hand


class Segments:
    """The pixels of a series, read by segments: a segment is a strip or a tile.

    Any series is its pages in order. tifffile gives each page five axes: planes of samples, depth, rows, columns and
    interleaved samples. The segments form a grid over the first four, and each holds all of the fifth.
    """

    def __init__(self, series: tifffile.TiffPageSeries) -> None:
        keyframe = series.keyframe
        self.shape = tuple(series.shape)
        self.dtype = np.dtype(series.dtype)
        self._pages = series.pages
        self._page_shape = keyframe.shaped
        if len(self._pages) * prod(self._page_shape) != prod(self.shape):
            raise FileError(f"it is truncated: it has {len(self._pages)} pages, too few for its shape {self.shape}")

        if keyframe.is_tiled:
            self._segment_shape = (1, keyframe.tiledepth, keyframe.tilelength, keyframe.tilewidth)
        else:
            self._segment_shape = (1, 1, keyframe.rowsperstrip, keyframe.imagewidth)
        *divided_shape, interleaved_samples = self._page_shape
        self._grid_shape = tuple(map(divide_up, divided_shape, self._segment_shape))
        segment_count = len(keyframe.dataoffsets)
        if segment_count < prod(self._grid_shape):
            raise FileError(
                f"its header claims a size of {keyframe.shape}, but it holds only {segment_count} pieces of that"
            )
        segment_bytes = prod(self._segment_shape) * interleaved_samples * self.dtype.itemsize
        require_plausible(segment_bytes, keyframe.parent.filehandle.size, BEST_RATIO_OF_ANY_CODEC)

        # Leaving out axes of length 1, the series's last axes are the page's, and those before them count the pages.
        page_axes = [axis for axis, length in enumerate(self._page_shape) if length > 1]
        series_axes = [axis for axis, length in enumerate(self.shape) if length > 1]
        outer_count = len(series_axes) - len(page_axes)
        inner_axes = series_axes[outer_count:]
        if [self.shape[axis] for axis in inner_axes] != [self._page_shape[axis] for axis in page_axes]:
            raise FileError(f"its shape {self.shape} does not end in that of its pages, {keyframe.shape}")
        self._outer_axes = series_axes[:outer_count]
        self._series_axis_of = dict(zip(page_axes, inner_axes))
        self._cache: OrderedDict[tuple[int, int], np.ndarray] = OrderedDict()  # by the numbers of page and segment

    def __getitem__(self, index: Index) -> np.ndarray:
        window, selected_shape = as_window(index, self.shape)
        page_window = tuple(
            window[self._series_axis_of[axis]] if axis in self._series_axis_of else slice(0, 1)
            for axis in range(len(self._page_shape))
        )
        page_numbers = self._pages_in(window)
        values = np.empty((len(page_numbers), *shape_of(page_window)), self.dtype)
        for target, page_number in zip(values, page_numbers):
            self._fill(target, page_number, page_window)
        return values.reshape(selected_shape)

    def _pages_in(self, window: Window) -> list[int]:
        """Number the pages that a window of the series touches, in order."""
        if not self._outer_axes:
            return [0]
        outer_shape = [self.shape[axis] for axis in self._outer_axes]
        ranges = [range(window[axis].start, window[axis].stop) for axis in self._outer_axes]
        return [int(np.ravel_multi_index(place, outer_shape)) for place in product(*ranges)]

    def _fill(self, target: np.ndarray, page_number: int, page_window: Window) -> None:
        """Copy a window of one page into `target`, a segment at a time."""
        *spans, samples = page_window
        touched = [
            range(span.start // side, divide_up(span.stop, side)) for span, side in zip(spans, self._segment_shape)
        ]
        for place in product(*touched):
            in_segment = []
            in_target = []
            for position, span, side in zip(place, spans, self._segment_shape):
                origin = position * side
                start = max(span.start, origin)
                stop = min(span.stop, origin + side)
                in_segment.append(slice(start - origin, stop - origin))
                in_target.append(slice(start - span.start, stop - span.start))
            segment = self._segment(page_number, int(np.ravel_multi_index(place, self._grid_shape)))
            target[tuple(in_target)] = segment[np.newaxis][(*in_segment, samples)]

    def _segment(self, page_number: int, segment_number: int) -> np.ndarray:
        """Return a segment from the cache, or decode it and drop the oldest ones to make room."""
        key = page_number, segment_number
        if key not in self._cache:
            segment = self._decode(page_number, segment_number)
            self._cache[key] = segment
            while len(self._cache) > 1 and len(self._cache) * segment.nbytes > _CACHED_BYTES:
                self._cache.popitem(last=False)
        return self._cache[key]

    def _decode(self, page_number: int, segment_number: int) -> np.ndarray:
        """Read a segment as [depth, row, column, sample]. One that the file leaves out is filled with nodata."""
        page = self._pages[page_number]
        if page is None:
            raise FileError(f"its page {page_number} is missing")
        offset = page.dataoffsets[segment_number]
        size = page.databytecounts[segment_number]
        handle = page.parent.filehandle
        with open(handle.path, "rb") as file:  # the page may be in another file of a set
            file.seek(offset)
            data = file.read(min(size, handle.size))
        if len(data) < size:
            raise FileError("it is truncated")
        keyframe = page.keyframe
        segment, _, shape = keyframe.decode(
            data or None, segment_number, jpegtables=page.jpegtables, jpegheader=keyframe.jpegheader
        )
        return np.full(shape, keyframe.nodata, self.dtype) if segment is None else segment
