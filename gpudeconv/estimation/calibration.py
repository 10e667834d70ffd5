"""Measure all that a method needs to know of an image: its noise, its scene's spectrum and kind, and its camera.

It is measured once, on a `Sample`, so that it holds however the image is then cut into tiles. A *deviation* is a
standard deviation. Planes are *joined* if they come in threes: a photograph's brightness, then its two colour
differences. *Compact light* is that of small, bright sources, such as stars and lamps.
"""

from collections.abc import Sequence
from functools import partial
from math import hypot, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import by_class, members_by_class, objects, select
from ..backends.calls import ToDevice, ToHost
from ..backends.protocol import Backend
from ..model.colour import OPPONENTS, by_item, leaders
from ..model.snapping import ramp, rounded, snapped
from ..model.tone import Tone
from .camera import Camera, fit_cameras
from .noise import NoiseFit, SceneSpectrum, fit_noise
from .noise_blocks import Blocks, step_powers
from .noise_shape import LEAST_VARIANCE, NoiseContext, NoiseShape, shaped_noise
from .periodogram import Analyser, Periodogram
from .sample import Sample, median_deviation
from .scene import Scene, peak_table

NOISE_ESTIMATORS = ("fit", "mad")


class Thresholds(NamedTuple):
    """The limits that calibration applies. All were set by hand. A *share* is a fraction of the image's deviation."""

    least_estimated_noise: float = 5e-4  # a share; below it, borders and rounding outweigh any noise that was measured
    least_stated_noise: float = 1e-5  # a share; it keeps values in units of the noise within float32's reach
    few_pixels: float = 50  # an estimate from about so few pixels is raised, since too low a one does the harm
    least_exposure: float = 0.02  # the fraction of a partial sample that must hold noise, or its plane stays unknown
    negligible: float = 1e-4  # of the brightness's noise: a fainter colour difference is only rounding
    same_variance: float = 0.01  # a fitted variance within this ratio of the assumed one needs no second fit
    least_step_energy: float = 0.2  # in variances of the noise: the floor of what is left for the scene's steps
    most_busier: float = 2.0  # in log power, by which the lines may raise or lower the patches' spectrum
    faint_misfit: float = 0.05  # a share; what a slightly wrong PSF adds to the noise stays under it
    uneven_misfit: float = 5.0  # the fitted noise over that of the quietest tenth; a sensor's stays under it


THRESHOLDS = Thresholds()


class Request(NamedTuple):
    """What the caller stated of the noise and the scene, and which of the costlier estimates the method needs."""

    noise_std: Any  # the name of an estimator, "map", or a number for all planes or for each
    gain: float | str | None = None  # the camera's, as the options have it
    fitted_variance: bool = False  # whether to fit the noise's variance even if the noise was stated
    recognise: bool = False  # whether to look for compact light
    scene: str | None = None  # its kind, if the caller named it
    noise_factor: float = 1.0  # on a noise that is estimated

    @property
    def estimator(self) -> str | None:
        """The name of the noise's estimator, or None if the noise was stated as numbers or as a map."""
        return self.noise_std if isinstance(self.noise_std, str) and self.noise_std != "map" else None

    @property
    def fits_noise(self) -> bool:
        """Whether the noise is fitted to the image. With a gain it always is: only the read noise is then stated."""
        return self.estimator == "fit" or self.gain is not None


class Calibration(NamedTuple):
    """What was measured of each plane, on the host. It holds nothing that a method chose."""

    noise_std: np.ndarray  # 0 for a plane of which nothing is known
    relative_noise: np.ndarray  # over the image's deviation, if it was estimated from that image; else 0
    contrast: np.ndarray  # the image's deviation over the noise's
    spectrum: SceneSpectrum
    noise_shape: NoiseShape
    tone: Tone
    fitted_variance: np.ndarray  # what the periodogram shows, in units of the variance that is assumed
    unexplained: np.ndarray  # from 0 to 1, how surely the fitted noise is detail too fine for the PSF to have passed
    excess: np.ndarray  # the fitted noise over that of the quiet areas
    scene: Scene
    compactness: np.ndarray  # from 0 to 1, how surely the scene holds bright, compact light
    kind: np.ndarray  # of scene, as it is reported
    camera: Camera  # of each channel, even if they are joined
    joined: np.ndarray  # whether the plane is a photograph's brightness or one of its colour differences

    @property
    def leaders(self) -> np.ndarray:
        """For each plane, the number of its brightness if it is joined, and else its own number."""
        return leaders(len(self.joined), self.joined)

    @property
    def too_sharp(self) -> np.ndarray:
        """From 0 to 1, how surely the image is sharper than the PSF allows. Compact light only seems so."""
        return self.unexplained * (1 - self.compactness)

    def of_channels(self, backend: Backend) -> "Calibration":
        """Turn the calibration of joined planes into one for their colour channels.

        Each channel gets the mean noise variance of its three planes, keeps its camera, and takes all else from the
        brightness.
        """
        noise_std = np.sqrt((self.noise_std.reshape(-1, 3) ** 2).mean(1)).repeat(3)
        of_brightness = select(backend, self, self.leaders.tolist())
        return of_brightness._replace(noise_std=noise_std, relative_noise=0 * noise_std, camera=self.camera)


class _Statistics(NamedTuple):
    """What the device reduces a sample to, in units of its plane's deviation. What was not needed is None."""

    patches: int  # how many each plane has
    exposure: Any  # the share of their window that holds noise, being neither bad nor flat
    step_energies: Any  # the mean squared step between neighbours, in the lines and in the patches
    median: Any = None  # Donoho's estimate of the noise, for the "mad" estimator
    block_powers: Any = None  # what `Blocks` is made of, for the noise's shape
    step_powers: Any = None  # the mean squared steps, by their place in JPEG's blocks
    peaks: Any = None  # the `peak_table`, by which compact light is recognised
    stated: Any = None  # the mean of a map of the noise


class _UnderPsf(NamedTuple):
    """The statistics that are summed in bands which depend on the PSF, for the planes under one."""

    power: Any  # the patches' periodogram
    block_sums: Any  # the rest of `Blocks`, if those are needed


class _Needs(NamedTuple):
    """Which of the optional `_Statistics` the device is to compute, and whether the planes are joined."""

    median: bool
    noise_shape: bool
    peaks: bool
    joined: bool


class _Noise(NamedTuple):
    """The noise that each plane is taken to have."""

    deviation: np.ndarray  # in the image's units
    relative: np.ndarray  # as `Calibration.relative_noise`


def calibrate(
    backend: Backend, analysers: Sequence[Analyser], sample: Sample, request: Request, tone: Tone, joined: bool
) -> Calibration:
    """Measure the noise, the scene and the camera of each plane of a sample.

    The device reduces the sample to a few statistics, which are read back in one wait and fitted on the host. Only a
    camera's fit reads the patches themselves. The sample is in light, and `tone` is the curve that was undone to get
    it.

    If the sample is partial, a plane that is nearly all flat or bad in it is left unknown, for a tile to settle.
    There is an analyser for each plane's PSF, or one for all.
    """
    if sample.deviations is not None:
        request = request._replace(noise_std="map")
    statistics, under_psfs = _statistics(backend, tuple(analysers), sample, request, tone, joined)
    if not request.estimator:  # from here on, a stated noise is a number for each plane, in light
        slope = slope_at(tone, sample.level, joined)
        request = request._replace(
            noise_std=request.noise_std * slope if sample.deviations is None else statistics.stated
        )

    def fitted(
        analyser: Analyser, statistics: _Statistics, sample: Sample, request: Request, tone: Tone
    ) -> Calibration:
        return _fitted(backend, analyser, statistics, under_psfs[analyser], sample, request, tone, joined)

    calibration = by_class(backend, analysers, fitted, statistics, sample, request, tone)
    noise_std = calibration.noise_std[calibration.leaders]
    needs_camera = (noise_std > 0) & ((request.gain is not None) | (calibration.compactness > 0))
    return calibration._replace(camera=_cameras(backend, sample, request, noise_std, needs_camera, joined))


def _fitted(
    backend: Backend,
    analyser: Analyser,
    statistics: _Statistics,
    under_psf: _UnderPsf,
    sample: Sample,
    request: Request,
    tone: Tone,
    joined: bool,
) -> Calibration:
    """The host's part of `calibrate`, for the planes under one PSF. It reads no pixels, and so fits no camera."""
    no_camera: Any = None
    deviation = _unit_of(sample)
    slope = slope_at(tone, sample.level, joined)
    brightness = leaders(len(deviation), joined)  # for each plane, the number of its brightness, or else its own
    varies = sample.deviation > 0  # the planes that can be measured; the others are left unknown
    if sample.partial:
        varies &= statistics.exposure >= THRESHOLDS.least_exposure
    scene = Scene(*np.zeros((len(Scene._fields), len(varies))))
    if request.recognise:
        scene = Scene.of(statistics.peaks, (deviation * slope)[brightness])

    # The noise: its level, and how it varies with light and frequency.
    periodogram = analyser.periodogram(under_psf.power, statistics.exposure, statistics.patches)
    fit = fit_noise(backend, periodogram, varies & (request.fits_noise or request.fitted_variance))
    context = NoiseContext(deviation, request.fits_noise, joined, decoded=tone.is_curved, starry=scene.starriness)
    blocks = None if statistics.block_powers is None else Blocks.of(statistics.block_powers, under_psf.block_sums)
    shaped = partial(shaped_noise, backend, analyser.blocks, periodogram, blocks, statistics.step_powers)
    as_fitted = shaped(fit, context)
    compactness = _compactness(sample, request, scene, as_fitted.shape.growing, tone)[brightness]
    usual_variance = _without_local_error(fit.variance, as_fitted.quiet, scene.clutter / deviation, compactness)
    as_used = as_fitted if usual_variance is fit.variance else shaped(fit._replace(variance=usual_variance), context)
    shape = as_used.shape
    if request.fits_noise or request.estimator:
        share = np.sqrt(as_used.variance) if request.fits_noise else snapped(statistics.median)
        share = request.noise_factor * share
        if sample.least_noise is not None:
            share = np.maximum(share, snapped(sample.least_noise / deviation))
        noise = _estimated_noise(share, deviation, varies, prod(sample.shape), joined)
    else:
        noise = _stated_noise(request.noise_std, deviation)
    varies &= ~negligible(sample.deviation, noise.deviation * varies, joined)

    # The scene, given that noise. The variance that is assumed is in units of the plane's own.
    assumed = (noise.deviation / deviation) ** 2
    contrast = snapped(deviation / noise.deviation)
    is_as_fitted = request.fits_noise & (abs(fit.variance - assumed) <= THRESHOLDS.same_variance * assumed)
    spectrum = _spectrum(backend, periodogram, fit, varies & ~is_as_fitted, assumed, statistics.step_energies)
    shape = _shape_in_light(shape, sample, deviation, request.fits_noise | tone.is_curved)
    compactness = compactness * varies[brightness]
    fitted_share = np.sqrt(as_fitted.variance) * request.fits_noise
    excess = fitted_share / np.maximum(as_fitted.quiet, 1e-9)
    return Calibration(
        noise_std=noise.deviation * varies,
        relative_noise=noise.relative,
        contrast=contrast,
        spectrum=spectrum.with_floor(contrast, sample.shape),
        noise_shape=shape,
        tone=tone,
        fitted_variance=snapped(np.maximum(fit.variance, THRESHOLDS.least_estimated_noise**2) / assumed),
        unexplained=_unexplained(fitted_share, excess)[brightness],
        excess=excess,
        scene=scene,
        compactness=compactness,
        kind=_kinds(sample, request, scene, compactness, noise.deviation[brightness]),
        camera=no_camera,
        joined=np.full(len(varies), joined),
    )


def negligible(deviation: np.ndarray, noise_std: np.ndarray, joined: bool) -> np.ndarray:
    """Which planes hold nothing to restore: those that are constant, and a grey picture's colour differences."""
    return deviation <= THRESHOLDS.negligible * _least_noise(noise_std, joined)


def slope_at(tone: Tone, level: np.ndarray, joined: bool) -> np.ndarray:
    """The tone curve's slope at each plane's mean light, which is the factor from encoded noise to noise in light."""
    if not tone.is_curved.any():
        return np.ones(len(level))
    if joined:
        level = np.repeat(level[::3] / 3**0.5, 3)
    return np.where(tone.is_curved, snapped(tone.slope(np, tone.encoded(np, level))), 1.0)


# On the device


def _unit_of(sample: Sample) -> np.ndarray:
    """The unit of each plane's statistics: its deviation, or 1 if it is constant."""
    return np.where(sample.deviation > 0, sample.deviation, 1.0)


def _statistics(
    backend: Backend, analysers: tuple[Analyser, ...], sample: Sample, request: Request, tone: Tone, joined: bool
) -> tuple[_Statistics, dict[Analyser, _UnderPsf]]:
    """Decide which statistics the request needs, have the device compute them, and read them back."""
    # A tone curve makes even a stated noise grow with the light.
    noise_shape = request.fits_noise or (sample.deviations is None and bool(tone.is_curved.any()))
    needs = _Needs(request.estimator == "mad", noise_shape, request.recognise, joined)
    no_level: Any = None  # a host array cannot go into a replay
    sent = sample._replace(level=no_level, highest=no_level, least_noise=None, deviation=ToDevice(_unit_of(sample)))
    return backend.replay(_reduced, backend, analysers, sent, tone.sent, needs)


def _reduced(
    backend: Backend, analysers: tuple[Analyser, ...], sample: Sample, tone: Tone | None, needs: _Needs
) -> tuple[_Statistics, dict[Analyser, _UnderPsf]]:
    """Reduce a sample to its statistics, on the device, after scaling each plane to mean 0 and deviation 1."""
    first = analysers[0]  # serves for all that does not depend on the PSF
    weights = sample.weights
    shift = -sample.mean
    scale = 1 / sample.deviation
    patches = backend.rescale(sample.patches, shift, scale)
    lines = backend.rescale(sample.lines, shift, scale)
    optional = {}
    if needs.peaks:
        peaks = peak_table(backend, sample.patches, weights, patches, sample.deviation, tone, needs.joined)
        optional["peaks"] = ToHost(peaks)
    if sample.misfit is not None:
        patches = backend.combine(1.0, patches, -scale, sample.misfit)
    if sample.deviations is not None:  # a map of the noise stands for the mean of its good pixels
        good = 1 + 0 * sample.deviations if weights is None else weights
        count = backend.xp.clip(backend.total(good), 1e-9, None)
        optional["stated"] = ToHost(backend.dot(sample.deviations, good) / count)
    if needs.median:
        optional["median"] = ToHost(median_deviation(backend, patches))
    blocks = first.blocks.measure(backend, patches, weights) if needs.noise_shape else None
    if blocks is not None:
        optional["block_powers"] = ToHost(blocks.powers, whole=True)
        optional["step_powers"] = ToHost(step_powers(backend, lines))
    spectra = first.spectra(patches)
    under_psfs = {}
    for analyser, planes in members_by_class(analysers).items():
        chosen = planes if len(analysers) > 1 else range(len(spectra))
        block_sums = (
            None if blocks is None else ToHost(analyser.blocks.summed(backend, select(backend, blocks, chosen)))
        )
        under_psfs[analyser] = _UnderPsf(ToHost(analyser.power(select(backend, spectra, chosen))), block_sums)
    statistics = _Statistics(
        patches=patches.shape[1],
        exposure=ToHost(first.exposure(first.varied(patches), weights)),
        step_energies=ToHost(first.step_energies(patches, lines)),
        **optional,
    )
    return statistics, under_psfs


# The noise and the spectrum


def _least_noise(noise_std: np.ndarray, joined: bool) -> np.ndarray:
    """The least noise that each plane is taken to have: its brightness's for a colour difference, and else 0."""
    return (noise_std[::3, None] * (0, 1, 1)).ravel() if joined else 0 * noise_std


def _estimated_noise(share: np.ndarray, deviation: np.ndarray, varies: np.ndarray, pixels: int, joined: bool) -> _Noise:
    """The noise of each plane, from the `share` of its deviation that was measured as noise.

    The share is raised if the plane has few `pixels`, and never falls below the least that can be trusted.
    """
    share = np.maximum(share * hypot(1, THRESHOLDS.few_pixels / pixels), THRESHOLDS.least_estimated_noise)
    relative = np.maximum(share, snapped(_least_noise(share * deviation * varies, joined) / deviation))
    return _Noise(relative * deviation, relative)


def _without_local_error(
    variance: np.ndarray, quiet: np.ndarray, clutter: np.ndarray, compactness: np.ndarray
) -> np.ndarray:
    """The fitted variance without the part that lies only round compact sources; the same array if there is none.

    The fit counts a PSF's error as noise, as suits a photograph, which has edges everywhere. But that error grows with
    the detail that it acts on. So in most of the frame it cannot exceed the `clutter`, which holds the noise too.
    """
    usual = snapped(np.maximum(quiet, clutter) ** 2)
    is_local = (variance > usual) & (compactness > 0)
    if not is_local.any():
        return variance
    return variance * np.where(is_local, usual / variance, 1.0) ** compactness


def _stated_noise(stated: np.ndarray, deviation: np.ndarray) -> _Noise:
    """The noise of each plane as it was stated, except that 0, or next to it, is raised to a share of the deviation.

    Methods work in units of the noise, so it must be well above 0.
    """
    least = np.where(stated > 0, THRESHOLDS.least_stated_noise, THRESHOLDS.least_estimated_noise)
    relative = np.where(stated < THRESHOLDS.least_stated_noise * deviation, least, 0.0)
    return _Noise(np.where(relative > 0, relative * deviation, stated), relative)


def _shape_in_light(shape: NoiseShape, sample: Sample, deviation: np.ndarray, may_grow: np.ndarray) -> NoiseShape:
    """Convert the noise's growth with the light from units of the deviation to the image's units.

    The growth is 0 unless the plane's noise `may_grow`. It is 0 under a map of the noise too, which already holds it.
    """
    if sample.deviations is not None:
        count = len(deviation)
        return shape._replace(growth=np.zeros(count), least=np.full(count, LEAST_VARIANCE), level=sample.level)
    return shape._replace(growth=shape.growth / deviation * may_grow, level=sample.level)


def _spectrum(
    backend: Backend,
    periodogram: Periodogram,
    fit: NoiseFit,
    stale: np.ndarray,
    variance: np.ndarray,
    steps: np.ndarray,
) -> SceneSpectrum:
    """The scene's spectrum, given the noise `variance` that is assumed.

    Planes whose fit had another variance are `stale`, and are fitted again. The windowed patches favour the image's
    middle, so the level is then corrected by how much busier the whole image's lines are. `steps` has the mean squared
    step between neighbours, in the lines and in the patches.
    """
    curve = fit.curve
    if stale.any():
        refitted = fit_noise(backend, periodogram, stale, variance, start=fit.parameters)
        curve = np.where(stale[:, None], refitted.curve, curve)
    in_lines, in_patches = np.maximum(steps.T - 2 * variance, THRESHOLDS.least_step_energy * variance)
    busier = np.clip(np.log(in_lines / in_patches), -THRESHOLDS.most_busier, THRESHOLDS.most_busier)
    level, slope, curvature = curve.T
    no_floor: Any = None  # `SceneSpectrum.with_floor` gives it one
    return SceneSpectrum(level + rounded(busier, 32), slope, curvature, no_floor, no_floor)


def _unexplained(share: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """From 0 to 1, how surely the fitted noise is really detail that is too fine for the PSF to have passed.

    It must be strong, as a `share` of the deviation, since what a slightly wrong PSF adds to the noise is faint. And it
    must be far in `excess` of the noise in the quietest tenth of the image, since a sensor's noise is there too.
    """
    return rounded(ramp(np.minimum(share / THRESHOLDS.faint_misfit, excess / THRESHOLDS.uneven_misfit) - 1), 8)


# The kind of scene


def _compactness(sample: Sample, request: Request, scene: Scene, growing: np.ndarray, tone: Tone) -> np.ndarray:
    """From 0 to 1, how much each plane takes from the pass for compact light.

    A gain or a named scene shows that it is no photograph. Under a tone curve it most likely is one, whatever
    its noise and its highlights. `growing` is the share of the camera's noise that grows with the light.
    """
    if not request.recognise or request.gain is not None or request.scene is not None:
        return np.full(len(growing), float(request.recognise))
    height = np.maximum(sample.highest - sample.level, 0) / np.where(sample.deviation > 0, sample.deviation, np.inf)
    return np.maximum(scene.compactness(), scene.countedness(growing, height) * ~tone.is_curved)


def _kinds(sample: Sample, request: Request, scene: Scene, compactness: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The name of each plane's kind of scene. `noise` is its deviation."""
    if request.scene or not request.recognise:
        return objects([request.scene] * len(noise))
    return scene.kinds(noise, compactness, is_stack=len(sample.shape) == 3, has_gain=request.gain is not None)


def _cameras(
    backend: Backend, sample: Sample, request: Request, noise_std: np.ndarray, wanted: np.ndarray, joined: bool
) -> Camera:
    """Fit the camera of each channel that is `wanted`. The others get a gain of 1, and 0 for all else.

    This is costly, since it takes the patches to the host. Joined planes are turned back into channels first.
    """
    cameras = Camera(*np.zeros((len(Camera._fields), len(wanted))))._replace(gain=np.ones(len(wanted)))
    planes = np.flatnonzero(wanted).tolist()
    if not planes:
        return cameras
    pixels = backend.replay(_good_pixels, backend, sample.patches, sample.weights)[planes]
    if joined:
        pixels = np.einsum("oc,io...->ic...", OPPONENTS, by_item(pixels)).reshape(pixels.shape)
    table = np.array(cameras)
    read_noise = None if request.estimator else np.broadcast_to(request.noise_std, len(wanted))[planes].astype(float)
    table[:, planes] = fit_cameras(pixels, noise_std[planes], request.gain, read_noise)
    return Camera(*table)


def _good_pixels(backend: Backend, patches: Array, weights: Array | None) -> ToHost:
    """The patches for the host, with NaN in place of each bad pixel."""
    return ToHost(patches if weights is None else backend.xp.where(weights > 0.5, patches, np.nan))
