"""Trace what is drawn in a window of a frame, on the host, and tell it from what only looks as sharp.

Sharp pixels that lie close together form a *figure*, such as a word. A figure may stand on, or be, a *panel*: a
rectangle of one value, such as a data bar or a scale bar. Ink is *even* if it lacks the noise of the picture, which
JPEG undoes. Clipped lamps and stars are even and sharp too, but the PSF fits inside them. Tracks and bad columns are
single thin lines, and are left to the search for outliers.
"""

from operator import or_
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy  # whose modules are slow to import, and are loaded on first use

from ..backends.peaks import nearby
from ..backends.terms import fast_length
from ..model.psfs import core_widths

Box: TypeAlias = tuple[slice, ...]


class DrawingThresholds(NamedTuple):
    """The thresholds of the tracing. All were set by hand, on drawn text and the photographs kept for fitting."""

    gap: int = 8  # pixels between the parts of one figure, at most
    stroke_share: float = 0.1  # of a figure's sharp pixels: so many lie in straight strokes
    fewest_pixels: int = 40  # sharp ones, in a figure: about two small letters
    most_figures: int = 32  # in a window; smaller ones are not traced
    line_height: int = 24  # pixels: a figure that is no higher may be a line of small text
    dense: float = 0.6  # of its box: such a line that covers so much is taken with all of it
    thin: int = 4  # pixels across a line of one or two, with the pixels that touch it
    shortest_line: int = 32  # pixels: a level line of one value that is so long is a scale bar, and no cosmic ray
    even: float = 0.3  # deviations of the noise: the scatter of ink, or of a panel, that was never recorded
    # Ink that is not even may still be drawn. It then keeps to one level, and is very sharp or very bold.
    least_level_share: float = 0.2  # of the ink at its edges: so much has about its fullest level
    very_sharp: float = 0.35  # the departure over the contrast
    sharp: float = 0.22  # the same, if it is bold
    bold: float = 30.0  # deviations of the noise, in its contrast
    tolerance: float = 0.08  # of a figure's contrast: what compression may add to a level
    panel_share: float = 0.9  # of each row and column of a panel: so much has its level, or is drawn on it
    edge_share: float = 0.75  # of a panel's outermost row or column: so much has its level
    beyond_share: float = 0.5  # of the row or column that borders on a panel: less has its level
    shortest_panel: int = 12  # pixels along a panel's longer side, which is also twice the PSF's core or more
    lit: float = 0.3  # of the PSF's peak, or of a lamp's contrast: where either ends
    flat_top: float = 0.45  # of the ink at its edges: a lamp has so much at about its fullest level
    hardest: float = 0.8  # of the contrast: a lamp's edge counts as no steeper, since the PSF may be too wide
    faintest_wing: float = 1e-3  # of the PSF's peak: no lamp is clipped all round so far out
    fit: float = 0.33  # of the PSF: so much lies within a lamp, even if the PSF is half again too wide
    lamp_share: float = 0.7  # of the edge of bright ink: if the PSF reaches more from within, it is a lamp
    letter_fill: float = 0.72  # of its box: a letter fills less, and a round lamp or a window more
    taper: float = 1.5  # a bleed trail's width at its star, over its usual width


THRESHOLDS = DrawingThresholds()

_NEIGHBOURS = np.ones((3, 3), bool)
_SIDES = np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], bool)
_TOLERANCE_SHARES = (0, 0.25, 0.5, 1)  # each is tried: a small one tells a panel from a picture of about its level
_RIM = 2  # pixels round a figure's sharp ones, which hold its antialiasing and most of JPEG's ringing


class Window(NamedTuple):
    """A box of one frame. Masks mark the pixels on both sides of a step."""

    values: np.ndarray
    sharp: np.ndarray  # at steps that are steeper than the blur allows
    strokes: np.ndarray  # at those of them that lie in straight runs
    sharpness: np.ndarray  # of the strokes' steps: the departure over the contrast; elsewhere 0
    noise: float  # the frame's typical deviation
    at_frame: np.ndarray  # [axes, 2]: whether the box begins, and ends, where the frame does


class Tracing(NamedTuple):
    """What is drawn in a window."""

    sure: np.ndarray  # marks what is even
    likely: np.ndarray  # marks what is only very sharp, and might be so because the PSF is far too wide
    goes_on: np.ndarray  # [axes, 2]: whether a panel reaches a side of the window that is not the frame's


class _Figure(NamedTuple):
    """A group of sharp pixels."""

    box: Box  # round them
    sharp: np.ndarray  # marks them in the whole window
    dark: float  # the usual value on the lower side of its strokes
    bright: float  # and on the higher side
    is_clear: bool  # whether it is very sharp, or sharp and bold

    @property
    def tolerance(self) -> float:
        return THRESHOLDS.tolerance * (self.bright - self.dark)


class _Panel(NamedTuple):
    """A rectangle of one level."""

    box: Box
    is_even: bool
    goes_on: np.ndarray  # as in `Tracing`


class _Ink(NamedTuple):
    """The side of a figure's steps that stands out from its surroundings."""

    near: Box  # a box round the figure
    marks: np.ndarray  # within that box
    is_bright: bool
    is_even: bool = False
    level_share: float = 0.0  # of the ink at its edges: how much has about its fullest level


def traced(window: Window, psf: np.ndarray) -> Tracing:
    """Mark the panels and the ink in a window, with a rim."""
    tracing = Tracing(np.zeros_like(window.sharp), np.zeros_like(window.sharp), np.zeros((2, 2), bool))
    for figure in _figures(window):
        if tracing.sure[figure.sharp].all():
            continue
        ink = _ink_of(window, figure)
        if ink.is_bright and _is_trail(window, figure):
            continue
        levels = [figure.dark] if ink.is_bright and _has_corners(psf) else [figure.dark, figure.bright]
        panels = [panel for level in levels if (panel := _panel(window, figure, level, psf))]
        for panel in panels:
            tracing.goes_on[panel.goes_on] = True
        panels = [panel for panel in panels if not panel.goes_on.any()]
        if not panels and not _is_drawn(window, figure, ink, psf):
            continue
        # Clipped highlights are as even as white ink, so that counts only where the rest of the picture fits the blur.
        is_even = any(panel.is_even for panel in panels) or (ink.is_even and not ink.is_bright)
        marks = tracing.sure if is_even else tracing.likely
        marks[ink.near] |= _covered(window, figure, ink)
        for panel in panels:
            marks[panel.box] = True
    return tracing


def _grown(mask: np.ndarray, reach: int) -> np.ndarray:
    """The dilation by a square. On booleans this is many times quicker than SciPy's filter."""
    for _ in range(reach):
        mask = np.asarray(nearby(np, or_, mask, (0, 1)))
    return mask


def _widened(box: Box, reach: int) -> Box:
    return tuple(slice(max(part.start - reach, 0), part.stop + reach) for part in box)


def _figures(window: Window) -> list[_Figure]:
    """The groups of sharp pixels that are large enough, and that have enough strokes; the largest first."""
    groups, _ = scipy.ndimage.label(_grown(window.sharp, THRESHOLDS.gap // 2), _NEIGHBOURS)
    groups = groups * window.sharp
    sizes = np.bincount(groups.ravel())[1:]
    in_strokes = np.bincount(groups.ravel(), window.strokes.ravel())[1:]
    is_figure = (sizes >= THRESHOLDS.fewest_pixels) & (in_strokes >= THRESHOLDS.stroke_share * sizes)
    boxes = scipy.ndimage.find_objects(groups)
    figures = []
    for index in sorted(np.flatnonzero(is_figure), key=lambda index: -sizes[index])[: THRESHOLDS.most_figures]:
        sharp = groups == index + 1
        near = _widened(boxes[index], 1)
        at_strokes = (sharp & window.strokes)[near]
        extremes = (
            scipy.ndimage.minimum_filter(window.values[near], 3),
            scipy.ndimage.maximum_filter(window.values[near], 3),
        )
        dark, bright = (float(np.median(extreme[at_strokes])) for extreme in extremes)
        sharpness = window.sharpness[near][at_strokes]
        is_bold = bright - dark > THRESHOLDS.bold * window.noise
        is_clear = np.median(sharpness[sharpness > 0]) > (THRESHOLDS.sharp if is_bold else THRESHOLDS.very_sharp)
        figures.append(_Figure(boxes[index], sharp, dark, bright, bool(is_clear)))
    return figures


def _covered(window: Window, figure: _Figure, ink: _Ink) -> np.ndarray:
    """In the box round a figure: its sharp pixels and their rim, and the small or flat areas that those enclose."""
    values = window.values[ink.near]
    covered = _grown(figure.sharp[ink.near], _RIM)
    (box,) = scipy.ndimage.find_objects(covered.astype(int))
    if len(covered[box]) <= THRESHOLDS.line_height and covered[box].mean() > THRESHOLDS.dense:
        covered[box] = True  # some letters of a word may not stand out from the picture
    if ink.is_even:  # along a smear, the edges of ink are no sharper than the scene's
        flats, _ = scipy.ndimage.label(ink.marks & (values == np.median(values[ink.marks & covered])))
        covered |= _grown((flats > 0) & np.isin(flats, flats[covered]) & ~np.isin(flats, _border_of(flats)), 1)
    holes, _ = scipy.ndimage.label(scipy.ndimage.binary_fill_holes(covered) & ~covered)
    for number, box in enumerate(scipy.ndimage.find_objects(holes), 1):
        hole = holes[box] == number
        if hole.sum() < THRESHOLDS.fewest_pixels or np.ptp(values[box][hole]) <= 2 * figure.tolerance:
            covered[box] |= hole
    return covered


def _border_of(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def _is_even(window: Window, values: np.ndarray) -> bool:
    """Whether most of the values are the same, to well within the noise."""
    return bool(np.median(abs(values - np.median(values))) <= THRESHOLDS.even * window.noise)


# Panels


def _panel(window: Window, figure: _Figure, level: float, psf: np.ndarray) -> _Panel | None:
    """The largest rectangle of about this level that holds a figure, or that the figure is an edge of; or None."""
    values = window.values
    near = values[_widened(figure.box, 2 * _RIM)]
    alike = near[abs(near - level) <= figure.tolerance]
    if not alike.size:
        return None
    other_level = figure.dark + figure.bright - level
    is_written_on = _grown(window.sharp, _RIM) | _grown(abs(values - other_level) <= figure.tolerance, 1)
    off_level = abs(values - np.median(alike))
    shortest = max(THRESHOLDS.shortest_panel, 2 * max(core_widths(psf)))
    fits = is_written_on | (off_level <= figure.tolerance)
    panels = []
    for share in _TOLERANCE_SHARES:
        has_level = off_level <= share * figure.tolerance
        box = _rectangle(has_level, fits if share else has_level | is_written_on, figure.box)
        if box is None or min(values[box].shape) <= THRESHOLDS.thin - 2 or max(values[box].shape) < shortest:
            continue
        is_even = _is_even(window, values[box][has_level[box]])
        at_side = np.array([(part.start == 0, part.stop == length) for part, length in zip(box, values.shape)])
        is_whole_frame = (at_side & window.at_frame).all()
        corners = off_level[box][np.ix_([0, -1], [0, -1])]
        is_square = (corners <= 2 * figure.tolerance) | at_side[0][:, None] | at_side[1]
        is_rectangle = is_square.all() and _ends_straight(has_level, box, at_side)
        if is_rectangle and not is_whole_frame and (is_even or figure.is_clear):
            panels.append(_Panel(box, is_even, at_side & ~window.at_frame))
    return max(panels, key=lambda panel: values[panel.box].size, default=None)


def _has_corners(psf: np.ndarray) -> bool:
    """Whether the PSF is itself a rectangle, as a level smear is. A clipped window then stays one."""
    lit = psf > THRESHOLDS.faintest_wing * psf.max()
    return bool(lit[np.ix_(lit.any(1), lit.any(0))].all() and np.median(psf[lit]) > THRESHOLDS.lit * psf.max())


def _rectangle(has_level: np.ndarray, fits: np.ndarray, start: Box) -> Box | None:
    """Grow a box over the rows and columns that a panel `fits`, and end it in ones that mostly have its level."""
    box = list(start)
    height, width = has_level[start].shape
    for axis in (0, 1, 0) if height <= width else (1, 0, 1):
        band = [slice(None), slice(None)]
        band[1 - axis] = box[1 - axis]
        runs, _ = scipy.ndimage.label(_share_along(fits[tuple(band)], 1 - axis) >= THRESHOLDS.panel_share)
        is_plain = (_share_along(has_level[tuple(band)], 1 - axis) >= THRESHOLDS.beyond_share) & (runs > 0)
        near = _widened(tuple(box), _RIM)[axis]
        if not is_plain[near].any():
            return None
        run = np.bincount(runs[near][is_plain[near]]).argmax()
        first, last = np.flatnonzero(is_plain & (runs == run))[[0, -1]].tolist()
        box[axis] = slice(first, last + 1)
    return tuple(box)


def _share_along(mask: np.ndarray, axis: int) -> np.ndarray:
    """The mean of booleans. They are summed as small integers, which is far quicker than NumPy's mean."""
    return mask.view(np.uint8).sum(axis, np.uint32) / mask.shape[axis]


def _ends_straight(has_level: np.ndarray, box: Box, at_side: np.ndarray) -> bool:
    """Whether the outermost lines of a box have its level, and the lines beyond them mostly have not."""
    for axis, part in enumerate(box):
        lines = np.moveaxis(has_level, axis, 0)[:, box[1 - axis]]
        for last, beyond, is_at_side in zip((part.start, part.stop - 1), (part.start - 1, part.stop), at_side[axis]):
            if is_at_side:
                continue
            if lines[beyond].mean() >= THRESHOLDS.beyond_share or lines[last].mean() < THRESHOLDS.edge_share:
                return False
    return True


# Ink without a panel


def _ink_of(window: Window, figure: _Figure) -> _Ink:
    """The pixels that join up with a figure's steps on their bright side, or their dark one if the ground is bright."""
    near = _widened(figure.box, THRESHOLDS.gap // 2)
    values = window.values[near]
    sharp = figure.sharp[near]
    middle = (figure.dark + figure.bright) / 2
    is_bright = bool(np.median(_border_of(values)) < middle)
    parts, _ = scipy.ndimage.label(values > middle if is_bright else values < middle, _NEIGHBOURS)
    marks = np.isin(parts, parts[sharp]) & (parts > 0)
    at_edge = values[marks & _grown(sharp, 1)]
    if not (marks & sharp).any():
        return _Ink(near, marks, is_bright)
    fullest = np.quantile(at_edge, 0.9 if is_bright else 0.1)
    level_share = float(np.mean(abs(at_edge - fullest) <= figure.tolerance))
    return _Ink(near, marks, is_bright, _is_even(window, at_edge), level_share)


def _is_drawn(window: Window, figure: _Figure, ink: _Ink, psf: np.ndarray) -> bool:
    """Whether a figure that has no panel may have been drawn, and is no lamp or track."""
    sharp = figure.sharp[ink.near]
    if not ink.is_even and not (figure.is_clear and ink.level_share > THRESHOLDS.least_level_share):
        return False
    if not _is_wide(sharp):
        height, width = figure.sharp[figure.box].shape
        is_scale_bar = height <= 2 * THRESHOLDS.thin and THRESHOLDS.shortest_line <= width < window.values.shape[1]
        if not is_scale_bar or not (ink.is_even or height > THRESHOLDS.thin + 1):
            return False
    if not ink.is_bright or ink.level_share < THRESHOLDS.flat_top:
        return True
    holes = scipy.ndimage.binary_fill_holes(ink.marks) & ~ink.marks
    if _is_writing(ink.marks, psf) or _is_writing(holes, psf):
        return True
    return not _is_lamp(window.values[ink.near], ink.marks, sharp, psf)


def _is_writing(ink: np.ndarray, psf: np.ndarray) -> bool:
    """Whether two hollow or branching shapes, which are unlike the PSF, stand side by side on one line."""
    blobs, _ = scipy.ndimage.label(ink, _NEIGHBOURS)
    is_like_the_psf = _is_like_the_psf(blobs, psf > THRESHOLDS.faintest_wing * psf.max())
    lines = [
        (box[0].start, box[0].stop)
        for number, box in enumerate(scipy.ndimage.find_objects(blobs), 1)
        if not is_like_the_psf[number] and (blobs[box] == number).mean() < THRESHOLDS.letter_fill
    ]
    offsets = abs(np.reshape(lines, (-1, 1, 2)) - np.reshape(lines, (1, -1, 2))).max(2, initial=0)
    return int((offsets <= 1).sum()) > len(lines)


def _is_wide(sharp: np.ndarray) -> bool:
    """Whether some pixels spread further across their longest axis than a thin, straight line's do."""
    narrowest = np.linalg.eigvalsh(np.cov(np.nonzero(sharp)))[0]
    return bool(12 * narrowest > THRESHOLDS.thin**2 * 2)


def _is_lamp(values: np.ndarray, ink: np.ndarray, sharp: np.ndarray, psf: np.ndarray) -> bool:
    """Whether copies of the PSF that lie within some bright ink's light reach most of its sharp edge."""
    lowest = scipy.ndimage.minimum_filter(values, 2 * _RIM + 1)
    contrast = np.maximum(scipy.ndimage.maximum_filter(values, 2 * _RIM + 1) - lowest, 1e-30)
    lit = ink | (_grown(ink, _RIM) & (values - lowest > THRESHOLDS.lit * contrast))
    darkest_beside = scipy.ndimage.minimum_filter(values, footprint=_SIDES)
    at_edge = ink & sharp
    usual_hardness, hardest = np.quantile((values - darkest_beside)[at_edge] / contrast[at_edge], (0.5, 0.9))
    if _edge_level(psf, usual_hardness) < THRESHOLDS.faintest_wing:
        return False
    footprint = psf >= psf.max() * min(_edge_level(psf, min(hardest, THRESHOLDS.hardest)), THRESHOLDS.lit)
    grid = [fast_length(side + reach, 2) for side, reach in zip(ink.shape, psf.shape)]
    spectrum = scipy.fft.rfft2(footprint, grid)
    shares = scipy.fft.irfft2(scipy.fft.rfft2(lit, grid) * spectrum.conj(), grid) / footprint.sum()
    copies = scipy.fft.irfft2(scipy.fft.rfft2(shares > THRESHOLDS.fit) * spectrum, grid)[: ink.shape[0], : ink.shape[1]]
    return bool((copies[at_edge] > 0.5).mean() > THRESHOLDS.lamp_share)


def _edge_level(psf: np.ndarray, hardness: float) -> float:
    """The highest share of its peak from which the PSF falls by the share `hardness` in one step.

    A smooth PSF falls so fast only far out, so a lamp with hard edges is large and very bright.
    """
    falls = scipy.ndimage.minimum_filter(psf, footprint=_SIDES, mode="constant") <= (1 - hardness) * psf
    return float(psf[falls].max(initial=0) / psf.max())


def _is_like_the_psf(blobs: np.ndarray, footprint: np.ndarray) -> np.ndarray:
    """For each label, whether its blob is no larger than the PSF's footprint, and fills its box nearly as well."""
    sides = [np.ptp(places) + 1 for places in np.nonzero(footprint)]
    fill = footprint.sum() / np.prod(sides)
    is_like = [False]
    for number, box in enumerate(scipy.ndimage.find_objects(blobs), 1):
        blob = blobs[box] == number
        is_small = all(length <= side + _RIM for length, side in zip(blob.shape, sides))
        is_like.append(is_small and blob.mean() > THRESHOLDS.lamp_share * fill)
    return np.array(is_like)


def _is_trail(window: Window, figure: _Figure) -> bool:
    """Whether a figure is part of one long, bright shape that is widest near its middle: a star whose charge bled."""
    shapes, _ = scipy.ndimage.label(window.values > figure.bright - figure.tolerance, _NEIGHBOURS)
    touched = np.setdiff1d(shapes[figure.sharp], 0)
    if len(touched) != 1:
        return False
    shape = shapes == touched[0]
    widths = max((shape.sum(axis)[shape.any(axis)] for axis in (0, 1)), key=len)
    quarter = len(widths) // 4
    widest = widths[quarter : len(widths) - quarter].max()
    return bool(widest == widths.max() and len(widths) > 2 * widest and widest > THRESHOLDS.taper * np.median(widths))
