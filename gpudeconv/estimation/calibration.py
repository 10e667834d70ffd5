"""Everything that is estimated for an image, however it is then cut up."""

from math import hypot, inf, prod
from typing import Any, NamedTuple

import numpy as np

from ..backends.batches import join, objects, select
from ..backends.protocol import Backend
from ..backends.terms import Array, flat
from ..model.snapping import rounded, snapped
from .camera import Camera, fit_camera
from .noise import SceneSpectrum, fit_noise
from .periodogram import FLAT_BLOCK, Analyser, Periodogram
from .sample import Sample, finest_detail, median_deviation, over_blocks
from .scene import STARRY, peak_statistics, peakedness

NOISE_ESTIMATORS = ("fit", "mad")
# As shares of the image's deviation. Below the first, borders and rounding outweigh any noise that was measured;
# the second keeps a stated noise within float32's reach.
_LEAST_ESTIMATED_NOISE, _LEAST_STATED_NOISE = 5e-4, 1e-5
_FAINT, _UNEVEN = 0.05, 5.0
_FEW_PIXELS = 50  # from so few, an estimate is a guess, and too low a one does the harm
_LEAST_EXPOSURE = 0.02  # of a part of an image, for it to stand for the whole


class Request(NamedTuple):
    """What was stated, and which of the costlier estimates are of use."""

    noise_std: float | str
    gain: float | str | None = None
    fitted_variance: bool = False
    scene: bool = False
    camera: bool = False  # for every plane, and not only for those that look like stars

    @property
    def fits_noise(self) -> bool:
        """Beside a gain, only the read noise is stated."""
        return self.noise_std == "fit" or self.gain is not None


class Calibration(NamedTuple):
    """Each plane's estimates, on the host. Tiles, frozen plans and Dask's workers share one by passing it."""

    noise_std: np.ndarray  # 0 for a plane of which nothing is known
    relative_noise: np.ndarray  # over the image's deviation, if it was estimated from that image; else 0
    contrast: np.ndarray  # the image's deviation over the noise's
    spectrum: SceneSpectrum
    fitted_variance: np.ndarray  # what the periodogram shows, in units of the variance that is assumed
    unexplained: np.ndarray  # from 0 to 1, how surely the fitted noise is detail too fine for the PSF to have passed
    peakedness: np.ndarray
    clutter: np.ndarray  # the deviation of the background about its local median, noise and all
    camera: Camera
    joined: np.ndarray  # whether the plane is a photograph's brightness or one of its colour differences
    settled: np.ndarray  # whether a method has run, and so settled what follows
    iterations: np.ndarray
    scene: np.ndarray
    tuning: np.ndarray  # the method's own record for each plane, or None


def negligible(deviation: np.ndarray, noise_std: np.ndarray, joined: bool) -> np.ndarray:
    """Which planes hold nothing to restore: those that are constant, and a grey picture's colour differences."""
    return deviation <= 1e-4 * _least_noise(noise_std, joined)


def _least_noise(noise_std: np.ndarray, joined: bool) -> np.ndarray:
    """Colour differences are as noisy as their brightness."""
    planes = np.arange(len(noise_std))
    return noise_std[planes // 3 * 3] * (planes % 3 > 0) if joined else 0 * noise_std


class _Statistics(NamedTuple):
    """Of a sample in units of its plane's deviation."""

    power: Array
    exposure: Array
    steps: Array
    quiet: Array
    median: Array


def calibrate(backend: Backend, analyser: Analyser, sample: Sample, request: Request, joined: bool) -> Calibration:
    """Reduce a sample on the device, read it once, and fit all its planes.

    Of a partial sample, a plane that is nearly all flat or bad is left unknown, for a tile to settle.
    """
    varies, deviation = sample.deviation > 0, np.where(sample.deviation > 0, sample.deviation, 1.0)
    scaling = -sample.mean, backend.asarray(1 / deviation)
    patches, lines = (backend.rescale(own, *scaling) for own in (sample.patches, sample.lines))
    peaks = peak_statistics(backend, patches, sample.weights) if request.scene else ()
    read = backend.read(*_reduced(backend, analyser, patches, lines, sample.weights, request), *peaks)
    found, data = _Statistics(*read[:5]), analyser.periodogram(read[0], read[1], patches.shape[1])
    varies &= (found.exposure >= _LEAST_EXPOSURE) | (not sample.partial)

    fitted = request.fits_noise
    variance, curve = fit_noise(data, varies & (fitted or request.fitted_variance))
    if fitted or request.noise_std == "mad":
        share = (np.sqrt(variance) if fitted else snapped(found.median)) * hypot(1, _FEW_PIXELS / prod(sample.shape))
        share = np.maximum(share, _LEAST_ESTIMATED_NOISE)
        relative = np.maximum(share, snapped(_least_noise(share * deviation * varies, joined) / deviation))
        noise_std = relative * deviation
    else:
        least = _LEAST_STATED_NOISE if request.noise_std else _LEAST_ESTIMATED_NOISE
        relative = least * (float(request.noise_std) < _LEAST_STATED_NOISE * deviation)
        noise_std = np.where(relative > 0, relative * deviation, request.noise_std)
    varies &= ~negligible(sample.deviation, noise_std * varies, joined)
    assumed, contrast, nothing = (noise_std / deviation) ** 2, snapped(deviation / noise_std), np.zeros(len(varies))
    reusable = fitted & np.isclose(variance, assumed, rtol=0.01, atol=0)
    peaked, clutter = peakedness(*read[5:]) if request.scene else (nothing, nothing)
    return Calibration(
        noise_std=noise_std * varies,
        relative_noise=relative,
        contrast=contrast,
        spectrum=_spectrum(data, curve, varies & ~reusable, assumed, found.steps).holding(contrast, sample.shape),
        fitted_variance=snapped(np.maximum(variance, _LEAST_ESTIMATED_NOISE**2) / assumed),
        unexplained=_unexplained(np.sqrt(variance) * fitted, found.quiet),
        peakedness=peaked,
        clutter=clutter * deviation,
        camera=_cameras(backend, sample, request, noise_std, varies & ((peaked > STARRY) | request.camera)),
        joined=np.full(len(varies), joined),
        settled=nothing.astype(bool),
        iterations=nothing.astype(int),
        scene=objects([None] * len(varies)),
        tuning=objects([None] * len(varies)),
    )


def _reduced(
    backend: Backend, analyser: Analyser, patches: Array, lines: Array, weights: Array | None, request: Request
) -> _Statistics:
    xp, side, nothing = backend.xp, FLAT_BLOCK[patches.ndim - 2], backend.zeros((len(patches),))
    varied, quiet = analyser.varied(patches), nothing[:, None] - 1
    if request.fits_noise and min(patches.shape[2:]) > side:  # each block's finest power, or -1 if it holds no noise
        detail, factor = finest_detail(patches)
        powers = over_blocks(xp.sum, detail * detail, side) / (factor**2 * side ** (patches.ndim - 2))
        whole = tuple(map(slice, powers.shape))
        live = varied[whole] if weights is None else varied[whole] * over_blocks(xp.amin, weights, side)[whole]
        quiet = flat(xp.where(live > 0.5, powers, -1))
    median = median_deviation(backend, patches) if request.noise_std == "mad" else nothing
    exposure, steps = analyser.exposure(varied, weights), analyser.step_energies(patches, lines)
    return _Statistics(analyser.power(patches), exposure, steps, quiet, median)


def _spectrum(data: Periodogram, curve: Array, stale: Array, variance: Array, steps: Array) -> SceneSpectrum:
    """Fitted again where the noise is not what was fitted, and raised by how much busier the whole image is than its
    windowed patches, which favour its middle."""
    if stale.any():
        curve = np.where(stale[:, None], fit_noise(data, stale, variance)[1], curve)
    whole, windowed = np.maximum(steps.T - 2 * variance, 0.2 * variance)
    level, slope, curvature = curve.T
    return SceneSpectrum(level + rounded(np.clip(np.log(whole / windowed), -2, 2), 32), slope, curvature, None, None)


def _unexplained(share: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """A sensor's noise is in the quietest tenth of the image too, and what a slightly wrong PSF adds to it is faint."""
    count, ordered = (powers >= 0).sum(1, keepdims=True), np.sort(np.where(powers < 0, inf, powers))
    quiet = np.sqrt(np.take_along_axis(ordered, count // 10, 1)[:, 0])
    unevenness = share / np.maximum(quiet, 1e-9)
    return np.round(8 * np.clip(np.minimum(share / _FAINT, unevenness / _UNEVEN) - 1, 0, 1)) / 8


def _cameras(backend: Backend, sample: Sample, request: Request, noise_std: np.ndarray, wanted: np.ndarray) -> Camera:
    """Only photon counts and stars need this fit, which takes the patches themselves to the host."""
    cameras: list[Any] = [Camera(1.0, 0.0, 0.0, False, 0.0)] * len(wanted)
    if planes := np.flatnonzero(wanted).tolist():
        patches, weights = select(backend, (sample.patches, sample.weights), planes)
        (good,) = backend.read(patches if weights is None else backend.xp.where(weights > 0.5, patches, np.nan))
        read_noise = None if isinstance(request.noise_std, str) else request.noise_std
        for plane, own in zip(planes, good):
            cameras[plane] = fit_camera(own, float(noise_std[plane]), request.gain, read_noise)
    return Camera(*map(np.array, zip(*cameras)))


def completed(backend: Backend, known: Calibration | None, own: Calibration) -> Calibration:
    """What is known of each plane, or else its own estimates."""
    if known is None:
        return own
    planes = np.arange(len(own.noise_std))
    return select(backend, join(backend, [known, own]), (planes + len(planes) * (known.noise_std == 0)).tolist())
