"""Estimate once, from a sample of a whole image, what all of its tiles will share."""

from math import prod

import numpy as np

from ..backends.exchange import host_copy
from ..backends.numpy_backend import NumpyBackend
from ..backends.terms import Shape
from ..engine import prepared
from ..observation import colour
from ..observation.periodogram import as_patches, line_places, live_share, patch_places
from ..observation.psf_checks import trimmed
from ..observation.survey import Calibration, Sample, Survey
from ..restorer import Findings
from ..settings import Settings
from .blocks import Block
from .tiles import Tile

_LEAST_LIVE_SHARE = 0.02
_MOST_LINE_PIXELS = 1 << 21


def sample_places(shape: Shape) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The indices of the patches that a whole image would be judged by, and of its lines."""
    lines = line_places(shape)
    length = min(shape[-1], _MOST_LINE_PIXELS // prod(map(len, lines)))
    pieces = np.linspace(0, shape[-1] - length // 16, 16).astype(np.intp)[:, None] + np.arange(length // 16)
    return [along.ravel() for along in patch_places(shape)], [
        *lines,
        np.arange(length) if length == shape[-1] else pieces.ravel(),
    ]


def _with_nan(block: Block) -> np.ndarray:
    values = block.values.astype(np.float64)
    return np.where(np.isfinite(values) & (True if block.bad is None else ~block.bad), values, np.nan)


def findings_from(settings: Settings, shape: Shape, mosaic: Block, lines: Block) -> Findings:
    """A plane whose sample is nearly all flat or bad is left open, for the first tile to settle."""
    patches, rows = _with_nan(mosaic), _with_nan(lines)
    joined = settings.may_join(len(rows)) and colour.looks_like_photograph(list(rows))
    joined = joined and colour.can_share_bad_pixels(
        np.isnan(rows).any(0).mean(), [np.isnan(row).mean() for row in rows]
    )
    if joined:
        patches, rows = (np.einsum("ij,j...->i...", colour.OPPONENTS, values) for values in (patches, rows))
    planes: list[Calibration | None] = []
    for channel, (own_patches, own_rows) in enumerate(zip(patches, rows)):
        least_noise = planes[0].noise_std if joined and planes and planes[0] else 0.0
        psf = trimmed(host_copy(settings.psfs[channel % len(settings.psfs)]))
        planes.append(_calibration(psf, shape, own_patches, own_rows, settings, least_noise))
    return Findings(joined, planes)


def _calibration(
    psf: np.ndarray, shape: Shape, mosaic: np.ndarray, lines: np.ndarray, settings: Settings, least_noise: float
) -> Calibration | None:
    patches, good = as_patches(mosaic, patch_places(shape)), lines[np.isfinite(lines)]
    seen = np.isfinite(patches)
    for patch in patches:
        plane, _ = prepared(NumpyBackend(np.float64), patch, None)
        patch[...] = plane.image if plane else 0
    if good.size == 0 or good.std() <= 1e-4 * least_noise or live_share(patches, seen) < _LEAST_LIVE_SHARE:
        return None
    sample = Sample(patches, None if seen.all() else seen, lines)
    return Survey(
        psf, shape, float(good.std()), lambda: sample, settings.noise_std, least_noise, settings.gain
    ).frozen()


def typical_tile(tiles: list[Tile], places: list[np.ndarray], lines: Block) -> int:
    """The tile that is about as busy as the image's live parts. What a method chooses there holds for all."""
    steps = np.diff(_with_nan(lines)[0], append=np.nan) ** 2
    energies = np.zeros(len(tiles))
    for number, tile in enumerate(tiles):
        inside = steps[np.ix_(*((span.core.start <= at) & (at < span.core.stop) for span, at in zip(tile, places)))]
        energies[number] = np.nansum(inside) / max(inside.size, 1)
    return int(abs(energies - energies.sum() / max(np.count_nonzero(energies), 1)).argmin())
