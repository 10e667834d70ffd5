"""Point spread functions from a few numbers. Each sums to 1 and has its origin at index ``n // 2``."""

from collections.abc import Sequence
from functools import reduce
from math import ceil, cos, radians, sin
from numbers import Integral

import numpy as np

from ..arrays.types import Shape
from ..errors import UsageError
from ..model.psfs import normalised, offsets

Size = int | Sequence[int]

_MOST_VALUES = 1 << 26  # in a model's array
_LEAST_NUMBER = 1e-30  # far below any length in any unit; the square of a much smaller one underflows

# How far a model's array reaches where no size is given. Set by hand.
_GAUSSIAN_REACH = 4  # deviations
_MTF_REACH = 12  # pixels
_MOFFAT_LIGHT_OVER_LOST = 200  # it holds all but one part in so many of the light,
_MOFFAT_LONGEST_REACH = 12  # but reaches at most so many widths


def gaussian(std: float | Sequence[float], size: Size | None = None, *, ndim: int | None = None) -> np.ndarray:
    """A Gaussian, sampled at pixel centres.

    Parameters
    ----------
    std : float or sequence of float
        The standard deviation in pixels, or one for each axis.
    size : int or sequence of int, optional
        The sides of the array. By default it reaches four deviations from the centre.
    ndim : int, optional
        The number of axes, where neither argument is a sequence; 2 by default.

    Examples
    --------
    >>> gaussian(1.6).shape, gaussian((2.0, 1.0, 1.0)).shape
    ((15, 15), (17, 9, 9))
    """
    deviations = per_axis("std", std, ndim or _rank(std, size))
    shape = shape_of(size, [_GAUSSIAN_REACH * deviation for deviation in deviations])
    profiles = [np.exp(-0.5 * (places / deviation) ** 2) for places, deviation in zip(offsets(shape), deviations)]
    return normalised(reduce(np.multiply, profiles))


def box(size: Size, *, ndim: int | None = None) -> np.ndarray:
    """A uniform blur over `size` pixels, or over one size for each axis.

    Examples
    --------
    >>> box(2, ndim=1)
    array([0.5, 0.5])
    """
    rank = ndim or _rank(size)
    return normalised(np.ones(shape_of(size, [0.0] * rank)))


def disk(radius: float, size: Size | None = None) -> np.ndarray:
    """Defocus: a 2-D disk of `radius` pixels, whose rim is weighted by how far each pixel lies inside.

    Examples
    --------
    >>> disk(4).shape
    (9, 9)
    """
    radius = positive("radius", radius)
    rows, columns = offsets(shape_of(size, [radius - 0.5] * 2))
    return normalised(np.clip(radius + 0.5 - np.hypot(rows, columns), 0, 1))


def motion(length: float, angle: float = 0.0, size: Size | None = None) -> np.ndarray:
    """Steady motion along a line in 2-D.

    Parameters
    ----------
    length : float
        The distance travelled, in pixels.
    angle : float
        Degrees anticlockwise from the horizontal, with row 0 at the top.
    size : int or sequence of int, optional
        The sides of the array; by default the smallest square that holds the line.

    Examples
    --------
    >>> motion(5)[2].round(2)
    array([0.2, 0.2, 0.2, 0.2, 0.2])
    """
    length = positive("length", length)
    if not np.isfinite(angle):
        raise UsageError(f"angle must be a finite number of degrees, not {angle!r}")
    rows, columns = offsets(shape_of(size, [(length - 1) / 2] * 2))
    along = columns * cos(radians(angle)) - rows * sin(radians(angle))
    across = columns * sin(radians(angle)) + rows * cos(radians(angle))
    return normalised(np.clip((length + 1) / 2 - abs(along), 0, 1) * np.clip(1 - abs(across), 0, 1))


def moffat(fwhm: float, beta: float = 2.5, size: Size | None = None) -> np.ndarray:
    """Seeing: the 2-D profile (1 + r²/α²)^-β, sampled at pixel centres.

    Parameters
    ----------
    fwhm : float
        The full width at half maximum, in pixels.
    beta : float
        How fast the wings fall; above 1. Large values tend to a Gaussian.
    size : int or sequence of int, optional
        The sides of the array. By default it holds 99.5% of the light, or reaches 12 widths if that is less.

    Examples
    --------
    >>> psf = moffat(4, size=9)
    >>> float((psf[4, 2] / psf[4, 4]).round(6))
    0.5
    """
    fwhm = positive("fwhm", fwhm)
    beta = positive("beta", beta)
    if beta <= 1:
        raise UsageError(f"beta must be above 1, or the profile holds infinite light, not {beta:g}")
    alpha = fwhm / (2 * np.sqrt(2 ** (1 / beta) - 1))
    # The share of the light beyond a radius r is (1 + r²/α²)^(1 - β). The limit on the exponent prevents an overflow.
    exponent = min(np.log(_MOFFAT_LIGHT_OVER_LOST) / (beta - 1), 50)
    reach = min(alpha * np.sqrt(np.expm1(exponent)), _MOFFAT_LONGEST_REACH * fwhm)
    rows, columns = offsets(shape_of(size, [reach] * 2))
    return normalised((1 + (rows**2 + columns**2) / alpha**2) ** -beta)


def mtf(at_nyquist: float | Sequence[float], size: Size | None = None) -> np.ndarray:
    """A sensor's blur, from its modulation transfer at the Nyquist frequency, as satellites' data sheets state it.

    The transfer function is a Gaussian, ``at_nyquist ** (4 * f**2)`` for f in cycles a pixel. That is sampled, and not
    the PSF, whose samples would pass twice as much at Nyquist. So the PSF may have small negative values.

    Parameters
    ----------
    at_nyquist : float or sequence of float
        Between 0 and 1: for both axes, or down the columns and then along the rows.
    size : int or sequence of int, optional
        The sides of the array, which must be odd; 25 by default.

    Examples
    --------
    >>> psf = mtf((0.25, 0.2))
    >>> float(abs(psf.sum(0) @ (-1.0) ** np.arange(25)).round(6))
    0.2
    """
    transfers = per_axis("at_nyquist", at_nyquist, _rank(at_nyquist, size))
    if max(transfers) > 1:
        raise UsageError(f"at_nyquist must be a share of 1, such as 0.2 for 20%, not {at_nyquist!r}")
    shape = shape_of(size, [_MTF_REACH] * len(transfers))
    if any(side < 3 or side % 2 == 0 for side in shape):
        raise UsageError(f"size must be odd and at least 3, not {size!r}")
    profiles = []
    for transfer, side in zip(transfers, shape):
        period = np.fft.fftshift(np.fft.irfft(transfer ** np.linspace(0, 1, side // 2 + 1) ** 2))
        profiles.append(np.r_[period[0] / 2, period[1:], period[0] / 2])
    return normalised(reduce(np.multiply.outer, profiles))


def positive(name: str, value: float) -> float:
    """Check that the argument of that name is one positive finite number."""
    return per_axis(name, value, 1)[0]


def per_axis(name: str, value: float | Sequence[float], ndim: int) -> list[float]:
    """Check that the argument of that name gives a positive finite number for each of 1 to 3 axes, and list them."""
    if not 1 <= ndim <= 3:
        raise UsageError(f"a PSF has 1, 2 or 3 axes, not {ndim}")
    try:
        values = np.broadcast_to(np.asarray(value, float), ndim)
    except (TypeError, ValueError):
        wanted = "a number" if ndim == 1 else f"a number, or one for each of {ndim} axes"
        raise UsageError(f"{name} must be {wanted}, not {value!r}") from None
    if not np.all(np.isfinite(values) & (values > 0)):
        raise UsageError(f"{name} must be positive and finite, not {value!r}")
    if values.min() < _LEAST_NUMBER:
        raise UsageError(f"{name} is too small to compute with: {value!r}")
    return values.tolist()


def shape_of(size: Size | None, reaches: Sequence[float]) -> Shape:
    """The sides that `size` asks for, or else odd ones that go `reaches` pixels from the centre."""
    sides = [2 * max(ceil(reach), 0) + 1 for reach in reaches] if size is None else per_axis("size", size, len(reaches))
    if any(not isinstance(side, Integral) and side % 1 for side in sides):
        raise UsageError(f"size must be a whole number of pixels, not {size!r}")
    if np.prod(sides, dtype=float) > _MOST_VALUES:
        raise UsageError(
            f"a PSF of shape {tuple(map(int, sides))} is too large; "
            f"sizes are in pixels, and a model may have {_MOST_VALUES:,}"
        )
    return tuple(map(int, sides))


def _rank(*arguments: float | Sequence[float] | None) -> int:
    """The length of the first argument that is a sequence, or 2 if none is."""
    for argument in arguments:
        values = np.asarray(argument)
        if values.ndim:
            return len(values)
    return 2
