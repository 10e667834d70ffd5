"""Open a file beside its result, so that the same parts can be read from both, however each is laid out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from .. import io
from ..arrays.types import Shape
from ..estimation.tone import Encoding
from ..execution.source import Source
from ..io.arrays import Converted
from ..io.picture import Picture, Spacing
from ..model.field import Field
from ..model.observation import LARGEST
from ..model.tone import Tone, white_of
from ..options import Options
from ..psf.finding import Finding
from .file_layout import modelled_for, options_of, source_of, with_axes
from .files import Batch
from .pixel_sizes import pixel_sizes
from .results import FileResult
from .sink import scale_for

_PIECE_VALUES = 1 << 21  # about how many are read at once
_ALL = slice(None)


class Box(NamedTuple):
    """A part of one item."""

    channels: slice = _ALL
    z: slice = _ALL
    y: slice = _ALL
    x: slice = _ALL


class Volumes:
    """A picture as items, such as time points, each of the shape [channels, z, y, x]. Absent axes have length 1."""

    def __init__(self, picture: Picture, options: Options) -> None:
        self._source: Source = source_of(replace(picture, copied=()), replace(options, psfs=options.psfs[:1]))
        lengths = self._source.axes.shape
        letters = picture.axes
        has_colours = "S" in letters and lengths[letters.index("S")] > 1
        wanted = ("S" if has_colours else "C", *("ZYX" if options.rank > 1 else "--X"))
        self._box_axes = [letters.index(letter) if letter in letters else None for letter in wanted]
        self._item_axes = [axis for axis in range(len(letters)) if axis not in self._box_axes]
        self._item_lengths = [lengths[axis] for axis in self._item_axes]
        self.items = prod(self._item_lengths)
        self.shape: Shape = tuple(1 if axis is None else lengths[axis] for axis in self._box_axes)
        self.is_colour = has_colours and self.shape[0] == 3 and picture.values.dtype.kind == "u"

    def index(self, item: int, box: Box) -> tuple[slice, ...]:
        """The index of a box in the picture."""
        places = np.unravel_index(item, self._item_lengths) if self._item_axes else ()
        parts = {axis: slice(int(place), int(place) + 1) for axis, place in zip(self._item_axes, places)}
        for axis, part, length in zip(self._box_axes, box, self.shape):
            if axis is not None:
                parts[axis] = slice(*part.indices(length)[:2])
        return tuple(parts[axis] for axis in sorted(parts))

    def read(self, item: int, box: Box) -> np.ndarray:
        """A box in float64, with NaN for each pixel that is missing or masked."""
        index = self.index(item, box)
        values = np.array(self._source.values[index], float)
        is_bad = ~(abs(values) < LARGEST[max(self._source.values.dtype.itemsize, 4)])
        if self._source.bad is not None:
            is_bad |= np.asarray(self._source.bad[index], bool)
        values[is_bad] = np.nan
        order = [*self._item_axes, *(axis for axis in self._box_axes if axis is not None)]
        return values.transpose(order).reshape([1 if axis is None else values.shape[axis] for axis in self._box_axes])

    def pieces(self, channels: slice = _ALL, row_multiple: int = 1) -> Iterator[Box]:
        """Cover an item by boxes of whole rows that are small enough to hold."""
        count, depth, height, width = self.shape
        in_a_row = len(range(count)[channels]) * width
        rows = max(_PIECE_VALUES // (in_a_row * row_multiple), 1) * row_multiple
        slices = max(_PIECE_VALUES // (in_a_row * height), 1)
        for z, y in product(range(0, depth, slices), range(0, height, rows)):
            yield Box(channels, slice(z, z + slices), slice(y, y + rows))


@dataclass(frozen=True)
class Comparison:
    """One picture of a file and its result."""

    picture: Picture  # the input's
    before: Volumes
    after: Volumes
    options: Options  # with the PSFs that were modelled from its optics, if any were
    findings: Sequence[Finding]  # of the file, if this is its first picture and the PSFs were not simply given
    tone: Tone | None  # the curve that was undone, if it is known
    sizes: Spacing  # of its pixels

    def read(self, item: int, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """A box before and after. A pixel that is missing in either is NaN in both."""
        before = self.before.read(item, box)
        after = self.after.read(item, box)
        is_missing = np.isnan(before) | np.isnan(after)
        before[is_missing] = np.nan
        after[is_missing] = np.nan
        return before, after

    def light(self, values: np.ndarray) -> np.ndarray:
        """Stored values in linear light."""
        return values if self.tone is None else np.asarray(self.tone.light(np, values[None]))[0]

    def encoded(self, light: np.ndarray) -> np.ndarray:
        """The reverse of `light`."""
        return light if self.tone is None else np.asarray(self.tone.encoded(np, light[None]))[0]

    def name_of(self, channel: int) -> str:
        """What to call a channel; empty if it is the only one, and has no name."""
        count = self.before.shape[0]
        described = self.picture.channels
        name = f"channel {channel}" if count > 1 else ""
        if len(described) == count and described[channel].name:
            name = str(described[channel].name)
        elif self.before.is_colour:
            name = ("red", "green", "blue")[channel]
        return f"{name} (copied)".strip() if channel in self.picture.copied else name

    def psf_at(self, item: int, channel: int, z: int) -> np.ndarray | Field | None:
        """The PSF under which a slice was restored. None if it was copied, or if an earlier run found the PSF."""
        if self.picture.copied:
            if channel in self.picture.copied:
                return None
            channel = self.picture.restored_channels.index(channel)
        psfs: Sequence[np.ndarray | Field] = []
        if len(self.findings) > 1:
            axes = source_of(self.picture, self.options).axes
            index = self.before.index(item, Box(slice(channel, channel + 1), slice(z, z + 1)))
            are_shared = len(self.findings) < prod(axes.batch)
            counted = [axis for axis in axes.batch_axes if not (are_shared and axis in axes.related)]
            number = 0
            for axis in counted:
                number = number * axes.shape[axis] + index[axis].start
            psfs = self.findings[min(number, len(self.findings) - 1)].psfs
        elif self.findings:
            psfs = self.findings[0].psfs
        elif not self.options.finds_psfs:
            psfs = [psf.as_given for psf in self.options.psfs]
        return psfs[channel % len(psfs)] if psfs else None


@contextmanager
def comparing(batch: Batch, result: FileResult) -> Iterator[list[Comparison]]:
    """Open a file that was restored or skipped, and its output. There is a comparison for each picture."""
    job = result.job
    with io.reading(job.source, job.slices) as inputs, io.reading(job.target) as outputs:
        pictures, _, batch = batch.read_as(job, inputs)
        pairs = enumerate(zip(pictures, outputs.pictures))
        yield [_comparison(batch, result, picture, restored, is_first=not n) for n, (picture, restored) in pairs]


def _comparison(batch: Batch, result: FileResult, picture: Picture, restored: Picture, is_first: bool) -> Comparison:
    modelled = modelled_for(picture, batch.options, batch.optics)
    options = options_of(picture, batch.options, modelled)
    findings = result.report.findings if result.report and is_first and not result.job.frames else ()
    if modelled and not options.refine_psf:
        findings = (modelled,)
    scale = scale_for(picture, restored.values.dtype, io.format_of(result.job.target))
    if scale != 1:
        restored = replace(restored, values=Converted(restored.values, np.dtype(float), lambda values: values / scale))
    is_laid_out_alike = restored.values.shape == picture.values.shape
    restored = with_axes(restored, picture.axes if is_laid_out_alike else None, options.rank)
    before = Volumes(picture, options)
    after = Volumes(restored, options)
    if (before.items, before.shape) != (after.items, after.shape):
        raise ValueError(f"its axes {picture.axes} cannot be matched with the output's {restored.axes}")
    gamma = result.report.planes.gamma[0] if result.report else options.gamma or 1
    sizes = pixel_sizes(picture, modelled.models[0] if modelled and modelled.models else {})
    return Comparison(picture, before, after, options, findings, _tone_of(gamma, picture, before), sizes)


def _tone_of(gamma: float | str, picture: Picture, before: Volumes) -> Tone | None:
    if gamma == 1:
        return None
    white = Encoding.of(picture.values.dtype).white
    highest = white or np.fmax.reduce([np.fmax.reduce(before.read(0, box), None) for box in before.pieces()])
    return Tone.of(gamma, np.ones(1, bool), white_of(gamma, np.full(1, highest), white))
