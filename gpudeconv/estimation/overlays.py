"""Find what was drawn on a picture after it was blurred: a data bar, a scale bar, a time stamp, text or a logo.

Drawn things have *strokes*: straight runs of like steps between pixels, which are steeper than the blur allows. Noise,
photons, stars and hot pixels have none. Strokes are counted on the device, in the few cells that are rough in the stop
band. Only a window round those that have some is read, and `drawings` traces what is in it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy  # whose modules are slow to import, and are loaded on first use

from ..arrays.libraries import Namespace
from ..arrays.types import Array, Mask
from ..backends.calls import ToDevice, ToHost
from ..backends.peaks import shifted
from ..backends.terms import spread
from .drawings import Box, Tracing, Window, traced
from .outliers import Inspection, Inspector
from .rough_cells import RoughCells
from .stars import THRESHOLDS as STAR_THRESHOLDS


class OverlayThresholds(NamedTuple):
    """The thresholds of the search for strokes. All were set by hand, on the photographs that are kept for fitting."""

    rough: float = 3.0  # typical deviations of the residual, from which a cell is looked at
    least_step: float = 10.0  # deviations of the noise
    least_steepness: float = 0.45  # of the contrast across an edge: what one step must have under any PSF
    least_departure: float = 0.15  # of that contrast: how far a pixel at the step is from what the others predict
    sheer: float = 0.85  # of that contrast: a step with so much needs only half the departure
    run: int = 5  # pixels in a stroke. The stems of the smallest legible letters have as many
    likeness: float = 0.6  # of a stroke's highest step: what its lowest has
    fewest_strokes: int = 6  # pixels at the middle of a stroke, in a group of cells that is worth reading
    margin: int = 24  # pixels round such a group, in the first window that is read
    echo: float = 0.15  # of the largest sharp step near by: a smaller one may be JPEG's ringing
    echo_reach: int = 8  # pixels: the side of JPEG's blocks
    most_sharp: float = 0.04  # of a frame's cells: if more have sharp steps, the PSF is at fault and nothing is read
    most_sharp_cells: int = 1024  # the same for a small frame or a tile, much of which a label may fill
    hot_pixel_steps: int = 4  # sharp steps in a cell, which a hot pixel or two can make
    most_elsewhere: float = 0.5  # cells with more outside of all that was traced, for each such cell inside it


THRESHOLDS = OverlayThresholds()

_ACROSS = (-2, -1, 1, 2, 3)  # the other pixels that give the contrast of the step from a pixel to the next
_REACH = 3  # pixels from a stroke's middle that bear on it
_BAND_ROWS = 128  # of a window, that are judged at a time
_BAND_MARGIN = THRESHOLDS.echo_reach + 2 * _REACH  # rows beyond them that bear on that
_NEIGHBOURS = np.ones((3, 3), bool)


class _Steps(NamedTuple):
    """The steps from each pixel to the next along one axis."""

    is_sharp: Mask
    is_stroke: Mask  # at the middle of one
    sharpness: Array  # the departure over the contrast
    size: Array  # half of each sharp step, and elsewhere 0


class _Counts(NamedTuple):
    """How many pixels of each cell have a sharp step, and how many lie at the middle of a stroke."""

    sharp: np.ndarray
    strokes: np.ndarray


class _Inspected(NamedTuple):
    """Frames of two axes, with what is known of them."""

    inspector: Inspector
    frames: Array
    inspection: Inspection
    ignored: Mask | None  # where no step counts


def overlays_in(inspector: Inspector, frames: Array, inspection: Inspection, ignored: Mask | None) -> Mask | None:
    """Mark what is drawn on some inspected frames; None if nothing is. No step counts where it is `ignored`."""
    if frames.ndim != 3 or not (inspection.roughest > THRESHOLDS.rough).any():
        return None
    backend = inspector.backend
    inspected = _Inspected(inspector, frames, inspection, ignored)
    counts = _counts_by_cell(inspected)
    marks = None
    # Under a milder blur, a thin line of the scene may be as sharp as ink, and only evenness tells them apart.
    is_blur_plain = min(_steepest_shares(inspector.psf)) < THRESHOLDS.sheer
    is_sharp = counts.sharp > THRESHOLDS.hot_pixel_steps
    most_sharp = max(THRESHOLDS.most_sharp * is_sharp[0].size, THRESHOLDS.most_sharp_cells)
    is_read = (counts.strokes.sum((1, 2)) >= THRESHOLDS.fewest_strokes) & (is_sharp.sum((1, 2)) <= most_sharp)
    for frame in np.flatnonzero(is_read).tolist():
        tracings = [_traced(inspected, frame, box) for box in _boxes_round(counts.strokes[frame], inspector)]
        is_confined = _is_confined(tracings, is_sharp[frame], inspector.cell_side)
        for box, tracing in tracings:
            drawn = tracing.sure | tracing.likely if is_blur_plain and is_confined else tracing.sure
            if drawn.any():
                marks = backend.zeros(tuple(frames.shape)) if marks is None else marks
                marks[frame, *box] = marks[frame, *box] + backend.asarray(drawn)
    return None if marks is None else marks > 0


def _is_confined(tracings: list[tuple[Box, Tracing]], is_sharp: np.ndarray, side: int) -> bool:
    """Whether the rest of a frame fits the blur, given which cells have sharp steps. If not, the PSF is wrong."""
    is_traced = np.zeros(is_sharp.shape, bool)
    for box, tracing in tracings:
        places = zip(np.nonzero(tracing.sure | tracing.likely), box, is_sharp.shape)
        is_traced[tuple(np.minimum((at + part.start) // side, cells - 1) for at, part, cells in places)] = True
    return bool((is_sharp & ~is_traced).sum() <= THRESHOLDS.most_elsewhere * (is_sharp & is_traced).sum())


def _steps_in(xp: Namespace, values: Array, departure: Array, noise: Array, psf: np.ndarray) -> list[_Steps]:
    """Judge the steps down and across some frames. `noise` has each one's deviation."""
    return [
        _steps_along(xp, values, departure, noise, axis, max(steepness, THRESHOLDS.least_steepness))
        for axis, steepness in enumerate(_steepest_shares(psf), 1)
    ]


def _steepest_shares(psf: np.ndarray) -> list[float]:
    """Down and across: how much of an edge's contrast the blur may put into one step, under a PSF that is too wide."""
    return [float(psf.sum(across).max() / psf.sum()) * STAR_THRESHOLDS.too_wide for across in (1, 0)]


def _steps_along(xp: Namespace, values: Array, departure: Array, noise: Array, axis: int, steepness: float) -> _Steps:
    """Judge the steps along one axis, where a sharp one has the share `steepness` of the contrast."""
    step = shifted(xp, values, axis, 1) / 2 - values / 2  # halves cannot overflow
    lowest, highest = _extremes(xp, values, axis, _ACROSS)
    contrast = highest / 2 - lowest / 2
    del lowest, highest
    departure = abs(departure) / 2
    departure = xp.minimum(xp.maximum(departure, shifted(xp, departure, axis, 1)), contrast)
    sharpness = departure / xp.clip(contrast, 1e-30, None)
    is_steep = abs(step) > xp.maximum(steepness * contrast, spread(THRESHOLDS.least_step / 2 * noise, values))
    is_sheer = (abs(step) > THRESHOLDS.sheer * contrast) & (sharpness > THRESHOLDS.least_departure / 2)
    is_sharp = is_steep & (is_sheer | (sharpness > THRESHOLDS.least_departure))

    del contrast, departure
    step = xp.where(is_sharp, step, 0)
    half_run = THRESHOLDS.run // 2
    lowest, highest = _extremes(xp, step, 3 - axis, [offset for offset in range(-half_run, half_run + 1) if offset])
    is_stroke = (lowest > THRESHOLDS.likeness * abs(highest)) | (highest < -THRESHOLDS.likeness * abs(lowest))
    return _Steps(is_sharp, is_stroke, sharpness, abs(step))


def _extremes(xp: Namespace, values: Array, axis: int, offsets: Iterable[int]) -> tuple[Array, Array]:
    """The lowest and the highest of each pixel and those at some offsets along an axis."""
    lowest = highest = values
    for offset in offsets:
        other = shifted(xp, values, axis, offset)
        lowest = xp.minimum(lowest, other)
        highest = xp.maximum(highest, other)
    return lowest, highest


def _counts_by_cell(inspected: _Inspected) -> _Counts:
    """Count the steps in the rough cells, on the device. The other cells get zeros."""
    inspector, frames, inspection, ignored = inspected
    backend = inspector.backend
    is_rough = inspection.roughness > THRESHOLDS.rough
    cells = RoughCells.of(backend, is_rough, inspector.shape, inspector.cell_side, _REACH)
    planes = frames, inspection.residual, ignored
    patches = [None if array is None else cells.patches_of(backend, array) for array in planes]
    factor = backend.take(inspection.rule.factor, cells.frames, 0)
    counts = backend.replay(_counted, inspector, *patches, factor, ToDevice(inspection.noise[cells.frames]))
    return _Counts(*map(cells.by_cell, counts))


def _counted(
    inspector: Inspector, values: Array, residual: Array, ignored: Mask | None, factor: Array, noise: Array
) -> list[ToHost]:
    """The fields of `_Counts` for the cells in some patches. `factor` turns their residual into the departure."""
    backend = inspector.backend
    down, across = _steps_in(backend.xp, values, backend.rescale(residual, 0.0, factor), noise, inspector.psf)
    kinds = [down.is_sharp | across.is_sharp, down.is_stroke | across.is_stroke]
    if ignored is not None:
        kinds = [kind & ~ignored for kind in kinds]
    return [ToHost(backend.count(kind[:, _REACH:-_REACH, _REACH:-_REACH])) for kind in kinds]


def _boxes_round(strokes: np.ndarray, inspector: Inspector) -> list[Box]:
    """A box of pixels round each group of cells that has enough strokes."""
    side = inspector.cell_side
    near = scipy.ndimage.binary_dilation(strokes > 0, _NEIGHBOURS, -(-THRESHOLDS.margin // side))
    groups, _ = scipy.ndimage.label(near, _NEIGHBOURS)
    counts = np.bincount(groups.ravel(), strokes.ravel())[1:]
    return [
        tuple(
            slice(side * cells.start, side * cells.stop if cells.stop < count else length)
            for cells, count, length in zip(box, strokes.shape, inspector.shape)
        )
        for box, enough in zip(scipy.ndimage.find_objects(groups), counts >= THRESHOLDS.fewest_strokes)
        if enough
    ]


def _traced(inspected: _Inspected, frame: int, box: Box) -> tuple[Box, Tracing]:
    """Trace a box of one frame. It grows for as long as a panel may reach beyond it."""
    while True:
        window = _read(inspected, frame, box)
        tracing = traced(window, inspected.inspector.psf)
        if not tracing.goes_on.any():
            return box, tracing
        sides = zip(box, tracing.goes_on.tolist(), window.values.shape, inspected.inspector.shape)
        box = tuple(
            slice(max(part.start - before * size, 0), min(part.stop + after * size, length))
            for part, (before, after), size, length in sides
        )


def _read(inspected: _Inspected, frame: int, box: Box) -> Window:
    """Bring a box of one frame to the host, and judge its steps. It may be the whole frame, so that goes in bands."""
    inspector, _, inspection, _ = inspected
    rows, columns = box
    bands = []
    for top in range(rows.start, rows.stop, _BAND_ROWS):
        above = min(top - rows.start, _BAND_MARGIN)
        with_margin = slice(top - above, min(top + _BAND_ROWS + _BAND_MARGIN, rows.stop))
        judged = _judged(inspected, frame, (with_margin, columns))
        bands.append([image[above : above + _BAND_ROWS] for image in judged])
    values, sharp, strokes, sharpness = map(np.concatenate, zip(*bands))
    at_frame = [(part.start == 0, part.stop == length) for part, length in zip(box, inspector.shape)]
    return Window(values, sharp, strokes, sharpness, float(inspection.noise[frame]), np.array(at_frame))


def _judged(inspected: _Inspected, frame: int, box: Box) -> list[np.ndarray]:
    """The images of a `Window` for a box of one frame: its values, sharp steps, strokes and sharpness."""
    inspector, frames, inspection, ignored = inspected
    backend = inspector.backend
    one = slice(frame, frame + 1)
    departure = inspection.residual[one, *box] * inspection.rule.factor[one, None, None]
    counted = backend.zeros((1, 1, 1)) if ignored is None else backend.asarray(ignored[one, *box])
    values, departure, is_ignored = backend.read(frames[one, *box], departure, counted)

    sharp = np.zeros(values.shape[1:], bool)
    strokes = np.zeros_like(sharp)
    sharpness = np.zeros(sharp.shape, values.dtype)
    by_axis = _steps_in(np, values, departure, inspection.noise[one], inspector.psf)
    largest_near = np.maximum(*(np.asarray(steps.size) for steps in by_axis))
    largest_near = scipy.ndimage.maximum_filter(largest_near, 2 * THRESHOLDS.echo_reach + 1)
    for axis, steps in enumerate(by_axis):
        is_sharp = ((steps.size > THRESHOLDS.echo * largest_near) & (is_ignored == 0))[0]
        np.moveaxis(is_sharp, axis, 0)[-1] = False  # the last pixel has no next one
        run_shape = (1, THRESHOLDS.run) if axis == 0 else (THRESHOLDS.run, 1)
        in_stroke = scipy.ndimage.binary_dilation(steps.is_stroke[0] & is_sharp, np.ones(run_shape, bool))
        sharp |= is_sharp | np.roll(is_sharp, 1, axis)
        strokes |= in_stroke | np.roll(in_stroke, 1, axis)
        sharpness = np.maximum(sharpness, steps.sharpness[0] * in_stroke)
    return [values[0], sharp, strokes, sharpness]
