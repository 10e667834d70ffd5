"""Measure and trim a PSF; refuse one that cannot work, and warn of one that is probably not what was meant."""

from collections.abc import Sequence

import numpy as np

from ..errors import PsfWarning, UsageError, warn

_NEGLIGIBLE = 1e-6
"""The share of the PSF's absolute sum that trimming may drop along each axis."""


def check_psf(psf: np.ndarray, suspicious: bool = True) -> None:
    """Raise or warn, naming the cause and the fix."""
    if psf.dtype.kind not in "biuf":
        raise UsageError(f"the PSF must hold real numbers, not {psf.dtype}")
    if psf.size == 0:
        raise UsageError(f"the PSF is empty: its shape is {psf.shape}")
    if not 1 <= psf.ndim <= 3:
        raise UsageError(f"the PSF must have 1, 2 or 3 axes, but its shape is {psf.shape}")
    psf = psf.astype(np.float64)
    if not np.isfinite(psf).all():
        raise UsageError("the PSF is not finite: replace its NaN and infinite values, with 0 if they are outside it")
    if abs(psf.sum()) <= 1e-6 * abs(psf).sum():
        raise UsageError("the PSF sums to 0, so it passes no light; give the image of a point source")
    psf = psf / psf.sum()
    if suspicious and (suspicion := _corner_origin(psf) or _pedestal(psf) or _off_centre(psf)):
        warn(PsfWarning(suspicion))


def offsets(shape: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Each axis's distances from the origin, shaped to broadcast."""
    return np.ix_(*(np.arange(n) - n // 2 for n in shape))


def normalised(psf: np.ndarray) -> np.ndarray:
    return psf / psf.sum()


def resized(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Cut, or padded with zeros, about its origin."""
    whole, reaches = np.zeros(tuple(shape)), [(min(n, m) // 2, (min(n, m) + 1) // 2) for n, m in zip(psf.shape, shape)]
    source, target = (
        tuple(slice(n // 2 - before, n // 2 + after) for n, (before, after) in zip(own, reaches))
        for own in (psf.shape, shape)
    )
    whole[target] = psf[source]
    return whole


def resampled(psf: np.ndarray, axis: int, middle: float, width: float, count: int) -> np.ndarray:
    """The light in `count` pixels `width` wide about `middle`, as differences of a spline through its running sum."""
    from scipy.interpolate import CubicSpline

    edges = np.clip(middle + 0.5 + width * (np.arange(count + 1) - count / 2), 0, n := psf.shape[axis])
    running = np.cumsum(np.insert(psf, 0, 0, axis), axis)
    return np.diff(CubicSpline(np.arange(n + 1), running, axis)(edges), axis=axis)


def support(psf: np.ndarray, negligible: float = _NEGLIGIBLE) -> tuple[slice, ...]:
    """The part of a PSF that matters, cut so that its origin stays at n // 2."""
    weight, parts = abs(psf.astype(np.float64)), []
    for axis, n in enumerate(psf.shape):
        profile = _profile(weight, axis)
        dropped = np.cumsum(profile + profile[::-1])[: (n - 1) // 2]
        cut = int(np.sum(dropped <= negligible * profile.sum()))
        unpaired = n % 2 == 0 and profile[: cut + 1].sum() + profile[n - cut :].sum() <= negligible * profile.sum()
        parts.append(slice(cut + int(unpaired), n - cut))
    return tuple(parts)


def trimmed(psf: np.ndarray) -> np.ndarray:
    """A PSF as it is applied: its support, summing to 1."""
    kept = psf[support(psf)].astype(np.float64)
    return kept / kept.sum()


def is_mirror_symmetric(psf: np.ndarray) -> bool:
    """Whether the PSF is even about its origin along each axis."""
    odd = np.pad(psf.astype(np.float64), [(0, 1 - n % 2) for n in psf.shape])
    return all(abs(odd - np.flip(odd, axis)).sum() <= 1e-3 * abs(odd).sum() for axis in range(odd.ndim))


def focal_plane(psf: np.ndarray) -> int:
    """The slice that holds a 3-D PSF's peak; of several, the nearest to its origin."""
    peaks = (psf / psf.sum()).max((1, 2))
    return int(min(np.flatnonzero(peaks >= 0.999 * peaks.max()), key=lambda index: abs(index - len(psf) // 2)))


def missed_haze(psf: np.ndarray, slices: int) -> float:
    """The share of an even stack's light that comes from further away in depth than a 3-D PSF reaches.

    A PSF that is still spreading at its end, as a microscope's is, would hold about as much in each further slice.
    """
    if psf.ndim < 3:
        return 0.0
    peaks, sums, middle = psf.max((1, 2)), psf.sum((1, 2)), focal_plane(psf)
    spreading = peaks * sums[middle] < 0.7 * peaks[middle] * sums
    pairs = np.maximum(slices - abs(np.arange(len(psf)) - middle), 0)  # of the stack's slices that lie so far apart
    beyond = (spreading * sums * pairs * (pairs - 1) / 2)[[0, -1]].sum()
    return float(beyond / (beyond + sums @ pairs))


def core_widths(psf: np.ndarray) -> tuple[int, ...]:
    """Along each axis, over how many pixels a blurred step rises from 5% to 95%."""
    rises = (np.cumsum(_profile(abs(psf), axis)) / abs(psf).sum() for axis in range(psf.ndim))
    return tuple(int(np.ptp(np.searchsorted(rise, (0.05, 0.95)))) + 1 for rise in rises)


def centroid_offset(psf: np.ndarray) -> np.ndarray:
    """Where the centre of mass lies, in pixels from the origin."""
    profiles = (_profile(psf, axis) for axis in range(psf.ndim))
    return np.array([profile @ (np.arange(profile.size) - profile.size // 2) for profile in profiles]) / psf.sum()


def rim(psf: np.ndarray) -> np.ndarray:
    """The values on the outer faces of the axes that are long enough to have an inside."""
    faces = [np.take(psf, [0, -1], axis).ravel() for axis, n in enumerate(psf.shape) if n >= 5]
    return np.concatenate(faces) if faces else np.zeros(1)


def _profile(psf: np.ndarray, axis: int) -> np.ndarray:
    return psf.sum(tuple(other for other in range(psf.ndim) if other != axis))


def _corner_origin(psf: np.ndarray) -> str | None:
    peak = np.unravel_index(psf.argmax(), psf.shape)
    in_corner = max(psf.shape) >= 5 and all(index in (0, n - 1) for index, n in zip(peak, psf.shape))
    if in_corner and psf[tuple(n // 2 for n in psf.shape)] < 0.1 * psf.max():
        return (
            "the PSF's peak is in a corner, but its origin is taken to be the centre, index n // 2; "
            "if it is in FFT order, pass numpy.fft.fftshift(psf)"
        )
    return None


def _pedestal(psf: np.ndarray) -> str | None:
    edge = rim(psf)
    level, outer = (
        np.median(edge),
        np.append(edge, rim(psf[tuple(slice(1, -1) if n >= 7 else slice(None) for n in psf.shape)])),
    )
    # Real wings go on falling outwards and towards the corners, while a pedestal is as high there as elsewhere.
    flat = max(psf.shape) >= 7 and (np.ptp(np.percentile(outer, [10, 90])) < 0.15 * abs(level) or _is_noise(edge))
    if flat and abs(level) * psf.size > 0.1 and abs(level) < 0.5 * psf.max():
        return (
            f"the PSF sits on a pedestal that holds {abs(level) * psf.size:.0%} of its light; "
            "subtract the background from it"
        )
    return None


def _is_noise(values: np.ndarray) -> bool:
    """Whether values far from zero on average differ from their neighbours as much as from any other."""
    rough = values.size > 16 and np.mean(np.diff(values) ** 2) > 1.6 * values.var()
    return bool(rough and abs(values.mean()) > 0.5 * values.std())


def _off_centre(psf: np.ndarray) -> str | None:
    offset = centroid_offset(psf)
    if np.any(abs(offset) > np.maximum(0.2 * np.array(psf.shape), 2)):
        return (
            f"the PSF is far off centre, by {np.round(offset, 1).tolist()} pixels, so the result will be shifted; "
            "crop or roll it to put its centre at index n // 2"
        )
    return None
