"""Crops of the middle of a file's first image: before, after, what is left unexplained, and a PSF that was found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve
from scipy.signal import fftconvolve

from .. import io
from ..estimation.tone import Encoding
from ..execution.source import Source
from ..model.axes import Axes
from ..model.field import Field
from ..model.psfs import focal_plane, resized, trimmed
from ..model.tone import Tone, white_of
from ..options import Options
from ..psf.finding import Finding
from .file_layout import pictures_in, source_of, with_axes
from .files import Batch
from .results import FileResult

_SIDES = 1, 256, 256  # of a crop, in pixels
_MOST_MARGINS = 24, 256, 256  # that are read round it, for the blur of the result
_STRETCH = 0.2, 99.8  # the percentiles of the result that are black and white
_RESIDUAL_RANGE = 4  # in robust deviations, either way
_DEVIATIONS_IN_A_MEDIAN = 1.4826  # of the magnitude of Gaussian noise


class _Crop(NamedTuple):
    """Up to three channels of the middle of an image."""

    values: np.ndarray  # with the margins
    margins: np.ndarray
    psfs: list[np.ndarray]  # that apply there


def previews_of(batch: Batch, result: FileResult) -> dict[str, np.ndarray]:
    """By their captions. Each is channels of values from 0 to 1."""
    options = batch.options
    findings = result.report.findings if result.report else ()
    if batch.optics and findings:
        options = options.with_found(findings[0].psfs)
    job = result.job
    with io.reading(job.source, job.slices) as inputs, io.reading(job.target) as outputs:
        picture = pictures_in(inputs, batch.axes, options.rank, io.format_of(job.target))[0]
        restored = outputs.pictures[0]
        is_laid_out_alike = restored.values.shape == picture.values.shape
        restored = with_axes(restored, picture.axes if is_laid_out_alike else None, options.rank)
        before = _crop_of(source_of(picture, options), options, findings)
        after = _crop_of(source_of(restored, options), options, findings)
    is_valid = np.isfinite(before.values) & np.isfinite(after.values)
    if not is_valid.any():
        raise ValueError("the middle of the image has no valid pixel")

    def shown(values: np.ndarray) -> np.ndarray:
        inner = np.where(is_valid, values, np.nan)[:, *(slice(margin, -margin) for margin in after.margins)]
        return inner.reshape(len(inner), -1, inner.shape[-1])

    black, white = np.nanpercentile(shown(after.values), _STRETCH)
    crops = {"Before": before, "After": after}
    previews = {name: (shown(crop.values) - black) / ((white - black) or 1) for name, crop in crops.items()}
    if findings or not options.finds_psfs:  # the PSF of a file that was skipped is not known
        gamma = result.report.planes.gamma[0] if result.report else options.gamma or 1
        tone = _tone_of(gamma, before.values[is_valid].max(), picture.values.dtype)
        residual = shown(_residual(before.values, after, is_valid, tone, options.target_psf))
        limit = _RESIDUAL_RANGE * _DEVIATIONS_IN_A_MEDIAN * float(np.nanmedian(abs(residual))) or 1.0
        previews[f"Residual, ±{limit:.3g}"] = 0.5 + residual / (2 * limit)
    if findings and findings[0].psfs:
        root = _root_of(after.psfs[0])
        previews[f"The PSF's root, {root.shape[1]} pixels wide"] = root[None]
    return previews


def _crop_of(source: Source, options: Options, findings: Sequence[Finding]) -> _Crop:
    axes = source.axes
    psfs = _psfs_in_the_middle(options, findings, axes)
    reach = np.max([psf.shape for psf in psfs], 0) // 2 + 1
    margins = np.minimum(reach, _MOST_MARGINS[-axes.rank :])
    pixels = []
    for length, most, margin in zip(axes.restored, _SIDES[-axes.rank :], margins):
        side = min(length, most)
        start = (length - side) // 2
        pixels.append(np.arange(start - margin, start + side + margin).clip(0, length - 1))
    middle_item = tuple(slice(n // 2, n // 2 + 1) for n in axes.batch)
    return _Crop(np.asarray(source.block(middle_item, pixels).values[0, :3], float), margins, psfs)


def _psfs_in_the_middle(options: Options, findings: Sequence[Finding], axes: Axes) -> list[np.ndarray]:
    psfs: Sequence[np.ndarray | Field] = () if options.finds_psfs else [psf.as_given for psf in options.psfs]
    if findings:
        item = int(np.ravel_multi_index([n // 2 for n in axes.batch], axes.batch)) if axes.batch else 0
        psfs = findings[min(item, len(findings) - 1)].psfs
    middle = [n / 2 for n in axes.restored]
    return [trimmed(psf.at(middle) if isinstance(psf, Field) else psf) for psf in psfs or [np.ones((1,) * axes.rank)]]


def _tone_of(gamma: float | str, highest: float, dtype: np.dtype) -> Tone | None:
    if gamma == 1:
        return None
    return Tone.of(gamma, np.ones(1, bool), white_of(gamma, np.full(1, highest), Encoding.of(dtype).white))


def _residual(
    before: np.ndarray, after: _Crop, is_valid: np.ndarray, tone: Tone | None, target_psf: np.ndarray | None
) -> np.ndarray:
    """The input less the blurred result. Under a target PSF, both sides then have its blur."""
    restored = np.where(is_valid, after.values, np.median(after.values[is_valid]))
    light = restored if tone is None else np.asarray(tone.light(np, restored))
    residuals = []
    for channel, plane in enumerate(before):
        psf = after.psfs[channel % len(after.psfs)]
        frame = tuple(slice(side // 2, side // 2 + n) for side, n in zip(psf.shape, plane.shape))
        blurred = fftconvolve(light[channel], psf, "full")[frame]
        if tone is not None:
            blurred = tone.encoded(np, blurred[None])[0]
        recorded = plane if target_psf is None else convolve(plane, target_psf, mode="nearest")
        residuals.append(recorded - blurred)
    return np.array(residuals)


def _root_of(psf: np.ndarray) -> np.ndarray:
    """The square root of its sharpest plane, which shows its wings, padded to a square."""
    plane = np.atleast_2d(psf[focal_plane(psf)] if psf.ndim == 3 else psf)
    if len(plane) > 1:
        plane = resized(plane, (max(plane.shape),) * 2)
    return np.sqrt(plane.clip(0) / plane.max())
