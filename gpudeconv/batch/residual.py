"""What a result leaves unexplained in a part of one slice: the input, less the result blurred again."""

from itertools import product

import numpy as np
from scipy.signal import fftconvolve

from ..model.field import Field, as_applied, hat_weights, unchecked
from ..model.psfs import support
from .comparison import Box, Comparison

_NEGLIGIBLE = 1e-4  # the share of a PSF's light that may be cut off along each axis


def residual_of(comparison: Comparison, item: int, box: Box, psf: np.ndarray | Field) -> np.ndarray:
    """The residual in a box of one channel and one slice, as [y, x] and in the stored units.

    Under a target PSF, both sides then have its blur.
    """
    target = comparison.options.target_psf
    before, _ = comparison.read(item, box)
    is_missing = np.isnan(before[0, 0])
    recorded = before[0, 0] if target is None else _blurred(comparison, item, box, target, is_result=False)
    return np.where(is_missing, np.nan, recorded - _blurred(comparison, item, box, psf, is_result=True))


def _blurred(comparison: Comparison, item: int, box: Box, psf: np.ndarray | Field, is_result: bool) -> np.ndarray:
    """A box of the result or the input, blurred in linear light. Past the frame, its border is taken to go on.

    The slices that shine on the box are read one at a time.
    """
    volumes = comparison.after if is_result else comparison.before
    _, depth, height, width = volumes.shape
    field = _in_three_axes(psf)
    psf_depth, psf_height, psf_width = field.psfs.shape[3:]
    rows = _sources(box.y, psf_height)
    columns = _sources(box.x, psf_width)
    row_weights = hat_weights(field.positions[1], rows)
    column_weights = hat_weights(field.positions[2], columns)
    nodes = list(product(np.flatnonzero(row_weights.any(1)), np.flatnonzero(column_weights.any(1))))
    rows = rows.clip(0, height - 1)
    columns = columns.clip(0, width - 1)
    window = box._replace(y=slice(rows[0], rows[-1] + 1), x=slice(columns[0], columns[-1] + 1))

    source_slices = (box.z.start + psf_depth // 2 - np.arange(psf_depth)).clip(0, depth - 1)
    blurred = np.zeros((box.y.stop - box.y.start, box.x.stop - box.x.start))
    for z in np.unique(source_slices).tolist():
        light = _filled(comparison.light(volumes.read(item, window._replace(z=slice(z, z + 1)))[0, 0]))
        light = light[np.ix_(rows - rows[0], columns - columns[0])]
        in_depth = hat_weights(field.positions[0], z)
        for row, column in nodes:
            kernel = np.einsum("n,nzyx->yx", in_depth, field.psfs[:, row, column][:, source_slices == z])
            blurred += fftconvolve(light * np.outer(row_weights[row], column_weights[column]), kernel, "valid")
    return comparison.encoded(blurred)


def _in_three_axes(psf: np.ndarray | Field) -> Field:
    """Any PSF or field, as a field with nodes and PSFs along Z, Y and X."""
    if isinstance(psf, Field):
        field = as_applied(psf)
    else:
        kernel = psf[support(psf, _NEGLIGIBLE)]
        field = unchecked((kernel / kernel.sum()).reshape((1,) * psf.ndim + kernel.shape), [np.zeros(1)] * psf.ndim)
    rank = len(field.positions)
    absent = (1,) * (3 - rank)
    psfs = field.psfs.reshape(*absent, *field.psfs.shape[:rank], *absent, *field.psfs.shape[rank:])
    return unchecked(psfs, [*np.zeros((3 - rank, 1)), *field.positions])


def _sources(part: slice, psf_side: int) -> np.ndarray:
    """The places along an axis whose light reaches a part of it."""
    return np.arange(part.start - (psf_side - 1) // 2, part.stop + psf_side // 2)


def _filled(plane: np.ndarray) -> np.ndarray:
    """With the median in place of each missing pixel."""
    is_valid = np.isfinite(plane)
    return np.where(is_valid, plane, np.median(plane[is_valid]) if is_valid.any() else 0)
