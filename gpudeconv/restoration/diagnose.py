"""Why a result may be poor, and the words for it."""

from enum import IntEnum
from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.types import Array, Shape
from ..backends.batches import select
from ..backends.protocol import Backend
from ..backends.terms import along
from ..errors import ModelWarning, PsfWarning
from ..estimation.sample import NORMAL_MEDIAN

_SIDE = {1: 2048, 2: 160, 3: 16}  # of the part that is examined, beside the PSF's
_NOISIER = 2.0  # a residual of so many times the assumed noise
_RISING = 1.5  # no scene's spectrum has such a slope
_FALLING = -2.5  # and above this one it may be of points, whose gradients come back reversed anyway
# A measured PSF's small errors raise the noise estimate too, but leave no ringing.
_EXCESS, _RINGING = 2.2, 0.33
SEAM = 8.0


class Trouble(IntEnum):
    """Of several, only the highest is reported, since it is likely to be the cause of the others."""

    NONE = 0
    MISFIT = 1
    CUT_PSF = 2
    THIN_STACK = 3
    MANY_OUTLIERS = 4
    NOISE_TOO_LOW = 5
    NOT_PERIODIC = 6
    PSF_TOO_WIDE = 7
    SWAMPED = 8
    TOO_LARGE = 9
    NOT_FINITE = 10


_MESSAGES = {
    Trouble.MISFIT: "the image does not fit this PSF, and the result may ring: the PSF is probably too wide, turned or "
    "of another shape. Check it, or raise strength",
    Trouble.CUT_PSF: "the PSF is cut off in depth, so the haze from further away stays; use one with up to twice "
    "as many slices as the stack, and wide enough for their light",
    Trouble.THIN_STACK: "the stack has too few slices to restore in depth, so only the blur of the PSF's focal plane "
    "was removed",
    Trouble.MANY_OUTLIERS: "over 3% of the pixels are sharper than this PSF allows, and were left out. If they are "
    "real, use a narrower PSF, or turn outliers off",
    Trouble.NOISE_TOO_LOW: "the image holds far more noise than was stated or frozen, and the result amplifies it; "
    "leave the noise to be estimated",
    Trouble.NOT_PERIODIC: "the image's opposite borders do not join, so the result rings there; use the open boundary",
    Trouble.PSF_TOO_WIDE: "the image has finer detail than this PSF could have passed, so the PSF is probably too "
    "wide; that detail is left as it is. Try a narrower PSF, or state the noise",
    Trouble.SWAMPED: "the blur has zeros, or nearly, so its plain inverse is mostly noise; use an alpha above 0",
    Trouble.TOO_LARGE: "some values are too large to compute with, and are left as they are; mask or rescale them",
    Trouble.NOT_FINITE: "the restoration diverged, so the image is left as it is; check the PSF, or try another method",
}


def warning_for(troubles: np.ndarray) -> Warning | None:
    """The one warning for all of an image's planes."""
    if (worst := Trouble(troubles.max())) == Trouble.NONE:
        return None
    return (PsfWarning if worst == Trouble.PSF_TOO_WIDE else ModelWarning)(_MESSAGES[worst])


class Signs(NamedTuple):
    """What makes a plane worth a closer look. The noises are deviations, in light."""

    assumed_noise: np.ndarray  # 0 unless one number was stated or frozen for it
    rough_noise: np.ndarray  # from the stop band, into which a scene can leak
    excess: np.ndarray  # the estimated noise over that of the quiet areas, or 0 if it was stated
    slope: np.ndarray  # of the scene's spectrum


def seams(backend: Backend, image: Array, deviation: Array, widths: Shape) -> Array:
    """For a periodic blur: the squared step across the frame's edge over those beside it, along its worst axis."""
    xp, worst = backend.xp, backend.zeros((len(image),))
    scale = 1 / xp.clip(deviation, 1e-30, None)
    for axis, width in enumerate(widths, 1):
        if width > 2 and image.shape[axis] > 8 and prod(image.shape[1:]) > 8 * image.shape[axis]:
            pairs = (image[along(axis, a)] - image[along(axis, b)] for a, b in ((0, -1), (1, 0), (-1, -2)))
            seam, *others = (backend.average(backend.rescale(step, 0.0, scale) ** 2) for step in pairs)
            worst = xp.maximum(worst, seam / (sum(others) + 1e-10))
    return worst


def examined(backend: Backend, psfs: list[np.ndarray], image: Array, restored: Array, signs: Signs) -> np.ndarray:
    """Each plane's trouble, from the middles of those that are suspect."""
    trouble = ((signs.slope > _RISING) & (signs.excess > 0)) * Trouble.MISFIT.value
    noisy = (signs.rough_noise > _NOISIER * signs.assumed_noise) & (signs.assumed_noise > 0)
    misfit = (signs.excess > _EXCESS) & (signs.slope < _FALLING)
    if not (planes := (noisy | misfit).nonzero()[0].tolist()):
        return trouble
    sides = np.max([psf.shape for psf in psfs], 0) + _SIDE[image.ndim - 1]
    middle = (
        slice(None),
        *(slice(max(n - side, 0) // 2, (n + side) // 2) for n, side in zip(image.shape[1:], sides.tolist())),
    )
    for plane, seen, sharp in zip(planes, *backend.read(*select(backend, (image[middle], restored[middle]), planes))):
        if noisy[plane] and _residual(seen, sharp, psfs[plane % len(psfs)]) > _NOISIER * signs.assumed_noise[plane]:
            trouble[plane] = Trouble.NOISE_TOO_LOW
        elif misfit[plane] and _ringing(sharp) > _RINGING:
            trouble[plane] = Trouble.MISFIT
    return trouble


def _residual(seen: np.ndarray, sharp: np.ndarray, psf: np.ndarray) -> float:
    """Its deviation, by the median, where the PSF lies wholly inside."""
    if any(n < side + 4 for n, side in zip(seen.shape, psf.shape)):
        return 0.0
    axes = tuple(range(psf.ndim))
    blurred = np.fft.irfftn(np.fft.rfftn(sharp) * np.fft.rfftn(psf, sharp.shape, axes), sharp.shape, axes)
    inner = seen[tuple(slice((side - 1) // 2, n - side // 2) for n, side in zip(seen.shape, psf.shape))]
    return float(np.median(abs(inner - blurred[tuple(slice(side - 1, None) for side in psf.shape)]))) / NORMAL_MEDIAN


def _ringing(sharp: np.ndarray) -> float:
    """How strongly the gradient comes back reversed, at any distance."""
    if min(sharp.shape) < 8:
        return 0.0
    axes, gradients = tuple(range(sharp.ndim)), (np.gradient(sharp, axis=axis) for axis in range(sharp.ndim))
    correlation = np.fft.irfftn(sum(abs(np.fft.rfftn(own - own.mean())) ** 2 for own in gradients), sharp.shape, axes)
    return float(-correlation.min() / (correlation.max() + 1e-300))
