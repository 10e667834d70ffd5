"""Everything that is estimated for an image, however it is then cut up."""

from math import hypot, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import join, objects, select
from ..backends.calls import ToDevice, ToHost
from ..backends.protocol import Backend
from ..model.colour import OPPONENTS, by_item, leaders
from ..model.snapping import ramp, rounded, snapped
from ..model.tone import Tone
from .camera import Camera, fit_camera
from .noise import Fit, SceneSpectrum, fit_noise
from .noise_blocks import Blocks, step_powers
from .noise_shape import LEAST_VARIANCE, NoiseContext, NoiseShape, shaped_noise
from .periodogram import Analyser, Periodogram
from .sample import Sample, median_deviation
from .scene import Scene, peak_table

NOISE_ESTIMATORS = ("fit", "mad")
# As shares of the image's deviation. Below the first, borders and rounding outweigh any noise that was measured;
# the second keeps a stated noise within float32's reach.
_LEAST_ESTIMATED_NOISE, _LEAST_STATED_NOISE = 5e-4, 1e-5
_FAINT, _UNEVEN = 0.05, 5.0
_COUNTED = 0.4  # a stack with twice this share of growing noise is surely fluorescence
_FEW_PIXELS = 50  # from so few, an estimate is a guess, and too low a one does the harm
_LEAST_EXPOSURE = 0.02  # of a part of an image, for it to stand for the whole


class Request(NamedTuple):
    """What was stated, and which of the costlier estimates are of use."""

    noise_std: Any  # the name of an estimator, or a number for all planes or for each
    gain: float | str | None = None
    fitted_variance: bool = False
    recognise: bool = False  # whether to look for compact light
    scene: str | None = None

    @property
    def estimator(self) -> str | None:
        return self.noise_std if isinstance(self.noise_std, str) and self.noise_std != "map" else None

    @property
    def fits_noise(self) -> bool:
        """Beside a gain, only the read noise is stated."""
        return self.estimator == "fit" or self.gain is not None


class Calibration(NamedTuple):
    """Each plane's estimates, on the host. Tiles, frozen plans and Dask's workers share one by passing it."""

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
    compactness: np.ndarray  # from 0 to 1, the share of the result that a method's sequel gives
    kind: np.ndarray  # of scene, as it is reported
    camera: Camera  # of each channel, even if they are joined
    joined: np.ndarray  # whether the plane is a photograph's brightness or one of its colour differences
    settled: np.ndarray  # whether a method has run, and so settled what follows
    iterations: np.ndarray
    tuning: np.ndarray  # the method's own record for each plane, or None

    @property
    def leaders(self) -> np.ndarray:
        """For each plane, the number of its brightness if it is joined, and else its own."""
        return leaders(len(self.joined), self.joined)

    def of_channels(self, backend: Backend) -> "Calibration":
        """For the channels of planes that are joined. Each has their mean variance, and their brightness's scene."""
        noise_std = np.sqrt((self.noise_std.reshape(-1, 3) ** 2).mean(1)).repeat(3)
        own = select(backend, self, self.leaders.tolist())
        return own._replace(noise_std=noise_std, relative_noise=0 * noise_std, camera=self.camera)


def negligible(deviation: np.ndarray, noise_std: np.ndarray, joined: bool) -> np.ndarray:
    """Which planes hold nothing to restore: those that are constant, and a grey picture's colour differences."""
    return deviation <= 1e-4 * _least_noise(noise_std, joined)


def _least_noise(noise_std: np.ndarray, joined: bool) -> np.ndarray:
    """Colour differences are as noisy as their brightness."""
    return (noise_std[::3, None] * (0, 1, 1)).ravel() if joined else 0 * noise_std


class _Statistics(NamedTuple):
    """Of a sample in units of its plane's deviation."""

    power: Array
    exposure: Array
    steps: Array
    median: Array
    blocks: Array
    summed: Array
    joins: Array  # the steps between JPEG's blocks
    peaks: Array
    stated: Array  # the mean of a map of the noise
    patches: int


class _Needs(NamedTuple):
    median: bool
    shape: bool  # of the noise
    peaks: bool
    joined: bool


def calibrate(
    backend: Backend, analyser: Analyser, sample: Sample, request: Request, tone: Tone, joined: bool
) -> Calibration:
    """Reduce a sample on the device, read it once, and fit all its planes. It is in light, and `tone` led there.

    Of a partial sample, a plane that is nearly all flat or bad is left unknown, for a tile to settle.
    """
    varies, deviation = sample.deviation > 0, np.where(sample.deviation > 0, sample.deviation, 1.0)
    request = request if sample.deviations is None else request._replace(noise_std="map")
    # A tone curve makes even a stated noise grow with the light.
    shaped = request.fits_noise or (sample.deviations is None and bool(tone.is_curved.any()))
    needs = _Needs(request.estimator == "mad", shaped, request.recognise, joined)
    on_device = sample._replace(level=None, deviation=ToDevice(deviation))  # type: ignore[arg-type]
    found: _Statistics = backend.replay(_reduced, backend, analyser, on_device, tone.sent, needs)
    if sample.deviations is not None:
        request = request._replace(noise_std=found.stated)
    elif not request.estimator:
        request = request._replace(noise_std=request.noise_std * slope_at(tone, sample.level, joined))
    data = analyser.periodogram(found.power, found.exposure, found.patches)
    varies &= (found.exposure >= _LEAST_EXPOSURE) | (not sample.partial)

    fitted, nothing = request.fits_noise, np.zeros(len(varies))
    scene, first = Scene(*[nothing] * 6), leaders(len(varies), joined)
    if request.recognise:
        scene = Scene.of(found.peaks, (deviation * slope_at(tone, sample.level, joined))[first])
    stated: Any = request.noise_std
    fit = fit_noise(backend, data, varies & (fitted or request.fitted_variance))
    white = fit.variance
    facts = NoiseContext(deviation, fitted, joined, decoded=tone.is_curved, starry=scene.starriness)
    blocks = Blocks.of(found.blocks, found.summed) if shaped else None
    variance, shape, quiet = shaped_noise(backend, analyser.blocks, data, blocks, found.joins, fit, facts)
    if fitted or request.estimator:
        share = (np.sqrt(variance) if fitted else snapped(found.median)) * hypot(1, _FEW_PIXELS / prod(sample.shape))
        share = np.maximum(share, _LEAST_ESTIMATED_NOISE)
        relative = np.maximum(share, snapped(_least_noise(share * deviation * varies, joined) / deviation))
        noise_std = relative * deviation
    else:
        least = np.where(stated > 0, _LEAST_STATED_NOISE, _LEAST_ESTIMATED_NOISE)
        relative = least * (stated < _LEAST_STATED_NOISE * deviation)
        noise_std = np.where(relative > 0, relative * deviation, stated)
    varies &= ~negligible(sample.deviation, noise_std * varies, joined)
    assumed, contrast = (noise_std / deviation) ** 2, snapped(deviation / noise_std)
    reusable = fitted & (abs(white - assumed) <= 0.01 * assumed)
    spectrum = _spectrum(backend, data, fit, varies & ~reusable, assumed, found.steps)
    shape = shape._replace(growth=shape.growth / deviation * (fitted | tone.is_curved), level=sample.level)
    shape = shape if sample.deviations is None else shape._replace(growth=nothing, least=nothing + LEAST_VARIANCE)
    # The camera's fit is surer of how noise grows, but costs too much for every photograph.
    is_stack, counts, known = len(sample.shape) == 3, request.gain is not None, varies[first]
    leaning = counts or request.scene is not None
    compactness = scene.compactness((1 - shape.least) * (shape.growth > 0) * ~tone.is_curved).clip(leaning)
    wanted = known & (counts | request.recognise & (is_stack | (compactness > 0)))
    camera = _cameras(backend, sample, request, noise_std[first], wanted, joined)
    counted = is_stack * ramp(camera.growing[first] / _COUNTED - 1)
    compactness = np.maximum(compactness, counted) * request.recognise * known
    kind = scene.kinds(noise_std[first], counted > 0.5, counts)
    return Calibration(
        noise_std=noise_std * varies,
        relative_noise=relative,
        contrast=contrast,
        spectrum=spectrum.holding(contrast, sample.shape),
        noise_shape=shape,
        tone=tone,
        fitted_variance=snapped(np.maximum(white, _LEAST_ESTIMATED_NOISE**2) / assumed),
        unexplained=_unexplained(np.sqrt(variance) * fitted, quiet, joined),
        excess=np.sqrt(variance) * fitted / np.maximum(quiet, 1e-9),
        scene=scene,
        compactness=compactness,
        kind=kind if request.recognise and not request.scene else objects([request.scene] * len(kind)),
        camera=camera,
        joined=np.full(len(varies), joined),
        settled=nothing.astype(bool),
        iterations=nothing.astype(int),
        tuning=objects([None] * len(varies)),
    )


def slope_at(tone: Tone, level: np.ndarray, joined: bool) -> np.ndarray:
    """The tone curve's, at each plane's mean light."""
    if not tone.is_curved.any():
        return np.ones(len(level))
    level = np.repeat(level[::3] / 3**0.5, 3) if joined else level
    return np.where(tone.is_curved, snapped(tone.slope(np, tone.encoded(np, level))), 1.0)


def _reduced(backend: Backend, analyser: Analyser, sample: Sample, tone: Tone | None, needs: _Needs) -> _Statistics:
    """A map of the noise stands for the mean of its good pixels."""
    weights, scaling, peaks, stated = sample.weights, (-sample.mean, 1 / sample.deviation), None, None
    patches, lines = (backend.rescale(own, *scaling) for own in (sample.patches, sample.lines))
    if needs.peaks:
        peaks = peak_table(backend, sample.patches, weights, patches, sample.deviation, tone, needs.joined)
    if sample.misfit is not None:
        patches = backend.combine(1.0, patches, -scaling[1], sample.misfit)
    if sample.deviations is not None:
        good = 1 + 0 * sample.deviations if weights is None else weights
        stated = backend.dot(sample.deviations, good) / backend.xp.clip(backend.total(good), 1e-9, None)
    median = median_deviation(backend, patches) if needs.median else None
    exposure, steps = analyser.exposure(analyser.varied(patches), weights), analyser.step_energies(patches, lines)
    shapes = (*analyser.blocks.reduce(backend, patches, weights), step_powers(backend, lines)) if needs.shape else ()
    found = analyser.power(patches), exposure, steps, median, *(shapes or [None] * 3), peaks, stated
    read = (
        own if own is None else ToHost(own, whole=name == "blocks") for name, own in zip(_Statistics._fields, found)
    )
    return _Statistics._make([*read, patches.shape[1]])


def _spectrum(
    backend: Backend, data: Periodogram, fit: Fit, stale: Array, variance: Array, steps: Array
) -> SceneSpectrum:
    """Fitted again where the noise is not what was fitted, and raised by how much busier the whole image is than its
    windowed patches, which favour its middle."""
    curve = fit.curve
    if stale.any():
        curve = np.where(stale[:, None], fit_noise(backend, data, stale, variance, start=fit.parameters).curve, curve)
    whole, windowed = np.maximum(steps.T - 2 * variance, 0.2 * variance)
    level, slope, curvature = curve.T
    return SceneSpectrum(level + rounded(np.clip(np.log(whole / windowed), -2, 2), 32), slope, curvature, None, None)


def _unexplained(share: np.ndarray, quiet: np.ndarray, joined: bool) -> np.ndarray:
    """A sensor's noise is in the quietest tenth of the image too, and what a slightly wrong PSF adds to it is faint."""
    unevenness = share / np.maximum(quiet, 1e-9)
    return rounded(ramp(np.minimum(share / _FAINT, unevenness / _UNEVEN) - 1), 8)[leaders(len(share), joined)]


def _cameras(
    backend: Backend, sample: Sample, request: Request, noise_std: np.ndarray, wanted: np.ndarray, joined: bool
) -> Camera:
    """Only photon counts and compact light need this fit, which takes the patches themselves to the host."""
    cameras = np.zeros((len(Camera._fields), len(wanted)))
    cameras[0] = 1
    if planes := np.flatnonzero(wanted).tolist():
        good = backend.replay(_good_pixels, backend, sample.patches, sample.weights)[planes]
        good = np.einsum("oc,io...->ic...", OPPONENTS, by_item(good)).reshape(good.shape) if joined else good
        for plane, own in zip(planes, good):
            read_noise = None if request.estimator else float(np.broadcast_to(request.noise_std, len(wanted))[plane])
            cameras[:, plane] = fit_camera(own, float(noise_std[plane]), request.gain, read_noise)
    return Camera(*cameras)


def _good_pixels(backend: Backend, patches: Array, weights: Array | None) -> ToHost:
    return ToHost(patches if weights is None else backend.xp.where(weights > 0.5, patches, np.nan))


def completed(backend: Backend, known: Calibration | None, own: Calibration) -> Calibration:
    """What is known of each plane, or else its own estimates."""
    if known is None:
        return own
    planes = np.arange(len(own.noise_std))
    return select(backend, join(backend, [known, own]), (planes + len(planes) * (known.noise_std == 0)).tolist())
