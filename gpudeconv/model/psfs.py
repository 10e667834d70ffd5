"""Check, trim and measure a PSF on the host. Its origin is at index n // 2 of each axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import PsfWarning, UsageError, warn

_NEGLIGIBLE = 1e-6  # the share of the PSF's absolute sum that trimming may drop along each axis
_LEAST_NET_LIGHT = 1e-6  # of its absolute sum: a PSF whose sum is no more than this passes no light
_ASYMMETRY = 1e-3  # of its absolute sum, by which a symmetric PSF may differ from its mirror image
_TIED_PEAK = 0.999  # of the highest: a slice whose peak reaches this is as well in focus
_SPREADING = 0.7  # a slice is out of focus if its peak over its sum is under this share of the focal slice's
_FASTEST_FADING = 2  # the power of the distance from the focus, by which the light through a pinhole falls
_LEAST_SIDE_WITH_RIM = 5  # pixels
_SHARP_CORES = 3  # core widths of a stack's plane of focus, that hold its sharp part; set on generated stacks
_HAZE_DIVISOR = 3  # its haze needs so many times less room than its width; likewise
_LEAST_FREQUENCIES = 32  # along an axis, at which a transfer function is measured


# Cutting and resampling


def offsets(shape: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Each axis's distances from the origin, shaped to broadcast."""
    return np.ix_(*(np.arange(n) - n // 2 for n in shape))


def normalised(psf: np.ndarray) -> np.ndarray:
    """The PSF scaled to sum to 1."""
    return psf / psf.sum()


def resized(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The PSF cut, or padded with zeros, about its origin, in float64."""
    common = [min(old, new) for old, new in zip(psf.shape, shape)]
    result = np.zeros(tuple(shape))
    result[about_origin(shape, common)] = psf[about_origin(psf.shape, common)]
    return result


def about_origin(shape: Sequence[int], sides: Sequence[int]) -> tuple[slice, ...]:
    """The index of the box with these sides that has the same origin as an array of this shape."""
    return tuple(slice(n // 2 - side // 2, n // 2 + (side + 1) // 2) for n, side in zip(shape, sides))


def resampled(psf: np.ndarray, axis: int, middle: float, width: float, count: int) -> np.ndarray:
    """The PSF on `count` new pixels along one axis, each `width` old ones wide, and centred on the index `middle`.

    Their values are the differences of a spline through the running sum, so the light is kept.
    """
    from scipy.interpolate import CubicSpline

    n = psf.shape[axis]
    edges = np.clip(middle + 0.5 + width * (np.arange(count + 1) - count / 2), 0, n)
    running_sum = np.cumsum(np.insert(psf, 0, 0, axis), axis)
    return np.diff(CubicSpline(np.arange(n + 1), running_sum, axis)(edges), axis=axis)


def support(psf: np.ndarray, negligible: float = _NEGLIGIBLE) -> tuple[slice, ...]:
    """The index of the part of a PSF that matters, cut so that its origin stays at n // 2.

    Along each axis it drops no more than the share `negligible` of the absolute sum.
    """
    magnitudes = abs(psf.astype(np.float64))
    parts = []
    for axis, n in enumerate(psf.shape):
        profile = _profile(magnitudes, axis)
        allowed = negligible * profile.sum()
        dropped_from_both_ends = np.cumsum(profile + profile[::-1])[: (n - 1) // 2]
        start = int(np.sum(dropped_from_both_ends <= allowed))
        stop = n - start
        # An even length has one more pixel before its origin than after it, which can go alone.
        if n % 2 == 0 and profile[: start + 1].sum() + profile[stop:].sum() <= allowed:
            start += 1
        parts.append(slice(start, stop))
    return tuple(parts)


def trimmed(psf: np.ndarray) -> np.ndarray:
    """A PSF as it is applied: its support, in float64 and summing to 1."""
    return normalised(psf[support(psf)].astype(np.float64))


# Measuring


def is_mirror_symmetric(psf: np.ndarray) -> bool:
    """Whether the PSF is even about its origin along each axis."""
    centred = np.pad(psf.astype(np.float64), [(0, 1 - n % 2) for n in psf.shape])
    allowed = _ASYMMETRY * abs(centred).sum()
    return all(abs(centred - np.flip(centred, axis)).sum() <= allowed for axis in range(centred.ndim))


def focal_plane(psf: np.ndarray) -> int:
    """The slice that holds a 3-D PSF's peak; of several, the nearest to its origin."""
    peaks = normalised(psf).max((1, 2))
    in_focus = np.flatnonzero(peaks >= _TIED_PEAK * peaks.max())
    return int(min(in_focus, key=lambda index: abs(index - len(psf) // 2)))


def missed_haze(psf: np.ndarray, slices: int) -> float:
    """The share of an evenly lit stack's light that comes from further away in depth than a 3-D PSF reaches.

    A PSF that is still spreading at its end, as a microscope's is, would hold light in each further slice. That goes on
    falling as it does in the PSF's outer half: not at all in widefield, and with the distance squared behind a pinhole.
    """
    if psf.ndim < 3:
        return 0.0
    peaks = psf.max((1, 2))
    sums = psf.sum((1, 2))
    focus = focal_plane(psf)
    is_spreading = peaks * sums[focus] < _SPREADING * peaks[focus] * sums
    missed = 0.0
    for end in (0, len(psf) - 1):
        reach = abs(end - focus)
        if is_spreading[end] and sums[end] > 0:
            fading = np.log2(np.clip(sums[(end + focus) // 2] / sums[end], 1, 2**_FASTEST_FADING))
            distances = np.arange(reach + 1, slices)
            missed += sums[end] * (reach / distances) ** fading @ (slices - distances)
    # For each of the PSF's slices, how many pairs of the stack's slices lie as far apart as it lies from the focus.
    pairs = np.maximum(slices - abs(np.arange(len(psf)) - focus), 0)
    return float(missed / (missed + sums @ pairs))


def core_widths(psf: np.ndarray) -> tuple[int, ...]:
    """Along each axis, over how many pixels a blurred step rises from 5% to 95%."""
    magnitudes = abs(psf)
    widths = []
    for axis in range(psf.ndim):
        rise = np.cumsum(_profile(magnitudes, axis)) / magnitudes.sum()
        widths.append(int(np.ptp(np.searchsorted(rise, (0.05, 0.95)))) + 1)
    return tuple(widths)


def sides_at_borders(psf: np.ndarray) -> tuple[int, ...]:
    """The sides that the gap between opposite borders must allow for.

    Far from its sharp core, a widefield PSF holds only smooth haze, of which the two borders can share the room.
    """
    if psf.ndim < 3:
        return psf.shape
    depth, *sides = psf.shape
    cores = core_widths(psf[focal_plane(psf)])
    return depth, *(min(side, max(side // _HAZE_DIVISOR, _SHARP_CORES * core)) for side, core in zip(sides, cores))


def transfer_envelopes(psf: np.ndarray) -> list[np.ndarray]:
    """For each axis, the most that the PSF passes of any wave that is at least so fine along it.

    Each runs from the frequency 0 to the Nyquist frequency, in even steps.
    """
    envelopes = []
    for axis, n in enumerate(psf.shape):
        others = tuple(other for other in range(psf.ndim) if other != axis)
        lengths = [*(psf.shape[other] for other in others), 2 * max(n, _LEAST_FREQUENCIES)]
        transfer = abs(np.fft.rfftn(np.float32(psf), lengths, (*others, axis))).max(others)
        envelopes.append(np.maximum.accumulate(transfer[::-1])[::-1])
    return envelopes


def centroid_offset(psf: np.ndarray) -> np.ndarray:
    """Where the centre of mass lies, in pixels from the origin."""
    moments = [_profile(psf, axis) @ (np.arange(n) - n // 2) for axis, n in enumerate(psf.shape)]
    return np.array(moments) / psf.sum()


def rim(psf: np.ndarray) -> np.ndarray:
    """The values on the outer faces of the axes that are long enough to have an inside; a single 0 if none is."""
    faces = [np.take(psf, [0, -1], axis).ravel() for axis, n in enumerate(psf.shape) if n >= _LEAST_SIDE_WITH_RIM]
    return np.concatenate(faces) if faces else np.zeros(1)


def _profile(psf: np.ndarray, axis: int) -> np.ndarray:
    """The sum over all the other axes."""
    return psf.sum(tuple(other for other in range(psf.ndim) if other != axis))


# Checking


class _Suspicions(NamedTuple):
    """When a PSF is probably not what was meant. All are set by hand."""

    # Its origin is in a corner
    corner_side: int = 5  # pixels that its longest axis needs for the test
    dark_centre: float = 0.1  # of the peak, which its centre stays under

    # It sits on a pedestal
    pedestal_side: int = 7  # pixels that an axis needs for a second ring of them to count as outskirts
    flat_spread: float = 0.15  # of the rim's level, within which the outskirts' 10th and 90th percentiles lie
    pedestal_light: float = 0.1  # the least share of the light that a pedestal holds
    pedestal_height: float = 0.5  # of the peak; a higher rim belongs to a box

    # Its rim is noise about a pedestal
    noise_values: int = 16  # the test needs more than so many
    noise_roughness: float = 1.6  # the least mean squared difference of neighbours over the variance; white noise has 2
    noise_mean: float = 0.5  # the least distance of their mean from 0, in deviations

    # It is off centre, by more than both of these
    offset_share: float = 0.2  # of its side
    offset_pixels: float = 2


_SUSPICIONS = _Suspicions()


def check_psf(psf: np.ndarray, suspicious: bool = True) -> None:
    """Refuse a PSF that cannot work, and if `suspicious`, warn of one that is probably not what was meant."""
    if psf.dtype.kind not in "biuf":
        raise UsageError(f"the PSF must hold real numbers, not {psf.dtype}")
    if psf.size == 0:
        raise UsageError(f"the PSF is empty: its shape is {psf.shape}")
    if not 1 <= psf.ndim <= 3:
        raise UsageError(f"the PSF must have 1, 2 or 3 axes, but its shape is {psf.shape}")
    psf = psf.astype(np.float64)
    if not np.isfinite(psf).all():
        raise UsageError("the PSF is not finite: replace its NaN and infinite values, with 0 if they are outside it")
    if abs(psf.sum()) <= _LEAST_NET_LIGHT * abs(psf).sum():
        raise UsageError("the PSF sums to 0, so it passes no light; give the image of a point source")
    if suspicious:
        psf = normalised(psf)
        message = _corner_warning(psf) or _pedestal_warning(psf) or _off_centre_warning(psf)
        if message:
            warn(PsfWarning(message))


def _corner_warning(psf: np.ndarray) -> str | None:
    """What to say if the PSF seems to be in the FFT's order."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    peaks_in_corner = all(index in (0, n - 1) for index, n in zip(peak, psf.shape))
    has_dark_centre = psf[tuple(n // 2 for n in psf.shape)] < _SUSPICIONS.dark_centre * psf.max()
    if max(psf.shape) >= _SUSPICIONS.corner_side and peaks_in_corner and has_dark_centre:
        return (
            "the PSF's peak is in a corner, but its origin is taken to be the centre, index n // 2; "
            "if it is in FFT order, pass numpy.fft.fftshift(psf)"
        )
    return None


def _pedestal_warning(psf: np.ndarray) -> str | None:
    """What to say if a normalised PSF seems to have kept its background.

    Real wings go on falling outwards and towards the corners, while a pedestal is as high there as elsewhere.
    """
    if max(psf.shape) < _SUSPICIONS.pedestal_side:
        return None
    edge = rim(psf)
    level = abs(np.median(edge))
    without_edge = psf[tuple(slice(1, -1) if n >= _SUSPICIONS.pedestal_side else slice(None) for n in psf.shape)]
    outskirts = np.append(edge, rim(without_edge))
    is_flat = np.ptp(np.percentile(outskirts, [10, 90])) < _SUSPICIONS.flat_spread * level or _is_offset_noise(edge)
    light = level * psf.size
    if is_flat and light > _SUSPICIONS.pedestal_light and level < _SUSPICIONS.pedestal_height * psf.max():
        return f"the PSF sits on a pedestal that holds {light:.0%} of its light; subtract the background from it"
    return None


def _is_offset_noise(values: np.ndarray) -> bool:
    """Whether values are far from zero on average, and differ from their neighbours as much as from any other."""
    if values.size <= _SUSPICIONS.noise_values:
        return False
    is_rough = np.mean(np.diff(values) ** 2) > _SUSPICIONS.noise_roughness * values.var()
    return bool(is_rough and abs(values.mean()) > _SUSPICIONS.noise_mean * values.std())


def _off_centre_warning(psf: np.ndarray) -> str | None:
    """What to say if the PSF's centre of mass is far from its origin."""
    offset = centroid_offset(psf)
    allowed = np.maximum(_SUSPICIONS.offset_share * np.array(psf.shape), _SUSPICIONS.offset_pixels)
    if np.any(abs(offset) > allowed):
        return (
            f"the PSF is far off centre, by {np.round(offset, 1).tolist()} pixels, so the result will be shifted; "
            "crop or roll it to put its centre at index n // 2"
        )
    return None
