"""Choose what to show of a picture and its result, and stretch it for the eye.

A plane is shown by its middle. A stack is shown by sections through its brightest place, and by projections.
"""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..estimation.sample import NORMAL_MEDIAN
from ..model.field import Field
from ..model.psfs import focal_plane, resized, trimmed
from .comparison import Box, Comparison
from .pixel_sizes import step_ratio
from .residual import residual_of
from .resolution import Widths, resolution

_SHOWN_SIDE = 256  # pixels
_MEASURED_SIDES = {1: (1, 1, 8192), 2: (1, 768, 768), 3: (64, _SHOWN_SIDE, _SHOWN_SIDE)}  # by rank, along Z, Y and X
_MOST_CHANNELS = 6  # that are shown and measured
_LEAST_CHANGE_SQUARE = 4  # pixels a side, over which the change is averaged in all but a small image
_RESIDUAL_RANGE = 4  # in robust deviations, either way


class _Stretches(NamedTuple):
    """How values become greys. All are set by hand."""

    tails: float = 0.2  # the percentage of the pixels that is black, and white
    brightest: float = 99.99  # the percentile of the input that stands for its sources
    dark_ground: float = 0.25  # the ground is dark if the median lies under this share of the way up to that
    white_range: tuple[float, float] = (0.3, 1.3)  # on a dark ground, white lies within these shares of the way
    hard_range: tuple[float, float] = (-3, 60)  # of the hard stretch, in σ of the noise above the background
    knee: float = 2  # in σ, where it turns from linear to logarithmic
    least_noise: float = 1e-3  # what stands for the noise of a noiseless image, as a share of its range


_STRETCHES = _Stretches()


class Panel(NamedTuple):
    """One picture on the page."""

    caption: str
    greys: np.ndarray  # [1 or 3, rows, columns], from 0 to 1, with NaN where a pixel is missing
    aspect: float  # its width over its height, as it is to be drawn
    width: float = 1.0  # as a share of the room for it


class Figure(NamedTuple):
    """Panels that are laid out two to a row."""

    title: str
    panels: list[Panel]


class Preview(NamedTuple):
    """What is shown and measured of one channel, or of a photograph's three."""

    channels: range
    part: str  # which part of the image that is, in words
    widths: dict[str, Widths | None]  # by the letter of the axis
    figures: list[Figure]


class _View(NamedTuple):
    """One plane of values, [channels, rows, columns], before and after."""

    name: str  # empty for the only view of an image
    before: np.ndarray
    after: np.ndarray
    aspect: float
    width: float = 1.0


def previews_of(comparison: Comparison) -> Iterator[Preview]:
    """Previews of the middle item's first channels."""
    volumes = comparison.before
    count = min(volumes.shape[0], _MOST_CHANNELS)
    for channels in [range(3)] if volumes.is_colour else (range(first, first + 1) for first in range(count)):
        yield _Previewer(comparison, volumes.items // 2, channels).preview()


class _Previewer:
    """Makes the preview of some channels of one item."""

    def __init__(self, comparison: Comparison, item: int, channels: range) -> None:
        self._comparison = comparison
        self._item = item
        self._channels = channels
        self._shape = comparison.before.shape[1:]
        depth, height, _ = self._shape
        self._rank = 3 if depth > 1 else 2 if height > 1 else 1
        self._steps = {letter: step_ratio(comparison.sizes, letter, "X") or 1.0 for letter in "ZYX"}

    def preview(self) -> Preview:
        projections = self._projections() if self._rank == 3 else []
        centre = self._brightest_in(projections) if projections else [n // 2 for n in self._shape]
        measured = self._box_about(centre, _MEASURED_SIDES[self._rank])
        shown = self._box_about(centre, (_MEASURED_SIDES[3][0], _SHOWN_SIDE, _SHOWN_SIDE))
        before, after = self._comparison.read(self._item, measured)
        widths = self._widths(before, after)
        if projections:
            z, views = self._sections(before, after, shown)
        else:
            z = 0
            before, after = self._comparison.read(self._item, shown)
            views = [self._view("", before[:, 0], after[:, 0], "YX")]
        figures = []
        if np.isfinite(views[0].before).any():
            figures = [*_stretched(views, projections), *self._checks(shown._replace(z=slice(z, z + 1)), views[0])]
        if self._rank == 2 and any(finding.is_guess for finding in self._comparison.findings):
            figures.append(self._where_changed())
        return Preview(self._channels, self._described(shown), widths, figures)

    def _box_about(self, centre: list[int], sides: tuple[int, int, int]) -> Box:
        parts = []
        for middle, most, length in zip(centre, sides, self._shape):
            side = min(most, length)
            start = min(max(middle - side // 2, 0), length - side)
            parts.append(slice(start, start + side))
        return Box(slice(self._channels.start, self._channels.stop), *parts)

    def _described(self, box: Box) -> str:
        """Where a box lies, if it is not the whole image. Everything is counted from 0."""
        items = self._comparison.before.items
        words = [f"image {self._item} of {items}"] if items > 1 else []
        for name, part, length in zip(("slices", "rows", "columns"), box[1:], self._shape):
            if part.stop - part.start < length:
                words.append(f"{name} {part.start} to {part.stop - 1} of {length}")
        return ", ".join(words)

    def _widths(self, before: np.ndarray, after: np.ndarray) -> dict[str, Widths | None]:
        """The resolution of the channels' mean light."""
        lights = (self._comparison.light(values).mean(0) for values in (before, after))
        images = (light.reshape(light.shape[-self._rank :]) for light in lights)
        return dict(zip("ZYX"[-self._rank :], resolution(*images)))

    def _view(self, name: str, before: np.ndarray, after: np.ndarray, letters: str) -> _View:
        """A view whose rows and columns run along the axes with these letters."""
        height, width = (n * self._steps[letter] for n, letter in zip(before.shape[1:], letters))
        return _View(name, before, after, width / height)

    def _projections(self) -> list[_View]:
        """The maxima of the whole stack along Z and along Y, with as many rows and columns merged as need be."""
        depth, height, width = self._shape
        step = self._merged
        rows = ceil(height / step)
        columns = ceil(width / step)
        from_above = np.full((2, len(self._channels), rows, columns), np.nan)
        from_the_side = np.full((2, len(self._channels), depth, columns), np.nan)
        for box in self._comparison.before.pieces(slice(self._channels.start, self._channels.stop), step):
            pair = np.array(self._comparison.read(self._item, box))  # [2, channels, z, y, x]
            for axis in (3, 4):
                pair = np.fmax.reduceat(pair, np.arange(0, pair.shape[axis], step), axis)
            covered = from_above[:, :, box.y.start // step :][:, :, : pair.shape[3]]
            np.fmax(covered, np.fmax.reduce(pair, 2), out=covered)
            covered = from_the_side[:, :, box.z]
            np.fmax(covered, np.fmax.reduce(pair, 3), out=covered)
        return [
            _View("along z", from_above[0], from_above[1], width / (height * self._steps["Y"])),
            _View("along y", from_the_side[0], from_the_side[1], width / (depth * self._steps["Z"])),
        ]

    @property
    def _merged(self) -> int:
        """How many rows, and columns, make one of a projection."""
        return ceil(max(self._shape[1:]) / (1.5 * _SHOWN_SIDE))

    def _brightest_in(self, projections: list[_View]) -> list[int]:
        from_above, from_the_side = projections
        row, column = _brightest(from_above.before, from_above.after)
        [z] = _brightest(from_the_side.before[:, :, column], from_the_side.after[:, :, column])
        return [z, row * self._merged, column * self._merged]

    def _sections(self, before: np.ndarray, after: np.ndarray, box: Box) -> tuple[int, list[_View]]:
        """The three planes through the brightest place in a box, with the number of its slice."""
        z, y, x = _brightest(before, after)
        xy = self._view(f"xy at z = {box.z.start + z}", before[:, z], after[:, z], "YX")
        xz = self._view(f"xz at y = {box.y.start + y}", before[:, :, y], after[:, :, y], "ZX")
        yz = self._view(f"yz at x = {box.x.start + x}", before[..., x], after[..., x], "ZY")
        x_share = min(xy.aspect, 1)  # so that all three have one scale
        y_share = min(1 / xy.aspect, 1)
        return box.z.start + z, [xy._replace(width=x_share), xz._replace(width=x_share), yz._replace(width=y_share)]

    def _where_changed(self) -> Figure:
        """The whole plane in small, beside the mean size of the change in each of its squares."""
        _, height, width = self._shape
        step = max(ceil(max(height, width) / _SHOWN_SIDE), min(_LEAST_CHANGE_SQUARE, max(height, width) // 64), 1)
        strips = []
        for box in self._comparison.before.pieces(slice(self._channels.start, self._channels.stop), step):
            before, after = self._comparison.read(self._item, box)
            pair = np.array([before.mean(0)[0], abs(after - before).mean(0)[0]])
            sums = np.array([np.nan_to_num(pair), np.isfinite(pair)])
            for axis in (2, 3):
                sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], step), axis)
            strips.append(sums[0] / np.where(sums[1] > 0, sums[1], np.nan))
        image, change = np.concatenate(strips, 1)
        black, white = np.nanpercentile(image, [_STRETCHES.tails, 100 - _STRETCHES.tails])
        most = np.nanmax(change)
        aspect = width / (height * self._steps["Y"])
        panels = [
            Panel("The whole input", (image[None] - black) / ((white - black) or 1), aspect),
            Panel(f"The change, from none in black to {most:.3g}", np.sqrt(change[None] / (most or 1)), aspect),
        ]
        return Figure("Where it was changed", panels)

    def _checks(self, box: Box, view: _View) -> Iterator[Figure]:
        """The residual in one slice, and the PSF if it was not simply given."""
        comparison = self._comparison
        residuals = []
        for channel in self._channels:
            psf = comparison.psf_at(self._item, channel, box.z.start)
            if psf is None:
                return
            of_channel = box._replace(channels=slice(channel, channel + 1))
            residuals.append(residual_of(comparison, self._item, of_channel, psf))
        residual = np.array(residuals)
        limit = _RESIDUAL_RANGE * _deviation(residual) or 1.0
        panels = [Panel(f"Residual, ±{limit:.3g}", 0.5 + residual / (2 * limit), view.aspect, view.width)]
        if comparison.findings and psf is not None:
            middle = [(part.start + part.stop) / 2 for part in box[1:]][-comparison.options.rank :]
            root = _root_of(psf.at(middle) if isinstance(psf, Field) else psf)
            panels.append(Panel(f"The PSF's root, {root.shape[1]} pixels wide", root[None], 1.0))
        yield Figure(", ".join(filter(None, ["Left unexplained", view.name])), panels)


def _brightest(before: np.ndarray, after: np.ndarray) -> list[int]:
    """The place that is brightest both before and after, and so is neither a hot pixel nor an artefact.

    Channels come first. Places near the borders count for less, since sections there show only half of an object.
    """
    dimmer = np.minimum(before, after).mean(0)
    heights = ndimage.uniform_filter(np.nan_to_num(dimmer - np.fmin.reduce(dimmer, None)), 3)
    for places, length in zip(np.indices(heights.shape, sparse=True), heights.shape):
        heights *= np.sin(np.pi * (places + 0.5) / length)
    return list(map(int, np.unravel_index(heights.argmax(), heights.shape)))


def _deviation(values: np.ndarray) -> float:
    """The σ of values about zero: from their median, or from their mean square if most of them are zero."""
    magnitudes = abs(values[np.isfinite(values)])
    if not magnitudes.size:
        return 0.0
    return float(np.median(magnitudes) / NORMAL_MEDIAN or np.sqrt(np.mean(magnitudes**2)))


def _stretched(views: list[_View], projections: list[_View]) -> Iterator[Figure]:
    """The figures of some views. Within each, before and after have the same greys."""
    black, white, is_dark = _linear_range(views)
    title = "Sections" if projections else "Linear stretch"
    yield _figure(f"{title}, from {black:.4g} to {white:.4g}", views, black, white)
    if is_dark:
        background, noise = _ground_of(views[0].before, white - black)
        lowest, highest = (background + noise * sigmas for sigmas in _STRETCHES.hard_range)
        highest = min(highest, white)

        def curve(values: np.ndarray | float) -> np.ndarray:
            return np.arcsinh((values - background) / (_STRETCHES.knee * noise))

        curved = [view._replace(before=curve(view.before), after=curve(view.after)) for view in views]
        title = f"Hard stretch, from {lowest:.4g} to {highest:.4g}"
        yield _figure(title, curved, float(curve(lowest)), float(curve(highest)))
    if projections:
        black, white, _ = _linear_range(projections)
        title = f"Maximum projections of the whole stack, from {black:.4g} to {white:.4g}"
        yield _figure(title, projections, black, white)


def _linear_range(views: list[_View]) -> tuple[float, float, bool]:
    """The values that are to be black and white, and whether the light lies on a dark ground."""
    before = np.concatenate([view.before.ravel() for view in views])
    after = np.concatenate([view.after.ravel() for view in views])
    black, white = np.nanpercentile(after, [_STRETCHES.tails, 100 - _STRETCHES.tails])
    darkest, median, brightest = np.nanpercentile(before, [_STRETCHES.tails, 50, _STRETCHES.brightest])
    is_dark = median - darkest < _STRETCHES.dark_ground * (brightest - darkest)
    if is_dark:
        white = np.clip(white, *(darkest + share * (brightest - darkest) for share in _STRETCHES.white_range))
    return min(black, darkest), white, bool(is_dark)


def _ground_of(plane: np.ndarray, span: float) -> tuple[float, float]:
    """The level of a plane's background, and the σ of its noise."""
    noise = _deviation(np.diff(plane, axis=-1)) / np.sqrt(2)
    return float(np.nanpercentile(plane, 25)), max(noise, _STRETCHES.least_noise * span)


def _figure(title: str, views: list[_View], black: float, white: float) -> Figure:
    panels = []
    for view in views:
        for when, values in (("Before", view.before), ("After", view.after)):
            caption = ", ".join(filter(None, [when, view.name]))
            panels.append(Panel(caption, (values - black) / ((white - black) or 1), view.aspect, view.width))
    return Figure(title, panels)


def _root_of(psf: np.ndarray) -> np.ndarray:
    """The square root of its sharpest plane, which shows its wings, padded to a square."""
    plane = np.atleast_2d(trimmed(psf[focal_plane(psf)] if psf.ndim == 3 else psf))
    if len(plane) > 1:
        plane = resized(plane, (max(plane.shape),) * 2)
    return np.sqrt(plane.clip(0) / plane.max())
